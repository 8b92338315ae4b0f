"""Pictures of densities. Needs matplotlib."""

from jaxj._extras import requires

with requires("plot", "jaxj.plot"):
    import matplotlib.pyplot  # noqa: F401

from jaxj.plot.conditional import plot_conditional
from jaxj.plot.corner import plot_corner
from jaxj.plot.density import plot_density

__all__ = ["plot_conditional", "plot_corner", "plot_density"]
