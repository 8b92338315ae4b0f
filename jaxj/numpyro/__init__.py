"""jaxj's laws as NumPyro distributions. Needs NumPyro."""

from jaxj._extras import requires

with requires("numpyro", "jaxj.numpyro"):
    import numpyro.distributions  # noqa: F401

from jaxj.numpyro.distributions import to_numpyro

__all__ = ["to_numpyro"]
