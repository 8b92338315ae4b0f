"""Refusing at once any work that is past a stated size.

The limit is fixed, since no portable call knows how much memory a container has left.
"""

MOST_BYTES = 16e9


class TooLarge(ValueError):
    """The work is past the limit."""


def require(needed: float, work: str, remedy: str) -> None:
    """Raises an error if so many bytes are too many."""
    if needed > MOST_BYTES:
        raise TooLarge(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory or more, and the limit is "
            f"{MOST_BYTES / 1e9:g} GB. {remedy}"
        )
