"""What a table's columns are, and reading later tables in the same terms."""

from jaxj.space.space import Space

__all__ = ["Space"]
