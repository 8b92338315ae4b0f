"""The sizes of a mesh's interior facets, and the roughness of ψ across them."""

from typing import Any, NamedTuple

from jaxtyping import Float

from jaxj.backend.arrays import dot, matmul, namespace
from jaxj.mesh.chart import Chart
from jaxj.mesh.integrals import Values

PerHinge = Float[Any, " hinges"]


def facet_normals(chart: Chart, to_local: Float[Any, "d d"]) -> Float[Any, "hinges d"]:
    """In the coordinates that a matrix takes to local ones. Each is as long as one over the apex's
    height above its facet."""
    gradients = chart.gradients().reshape(-1, chart.space_dim)[chart.topology.hinges[:, 1]]
    return matmul(gradients, to_local.T)


class HingeSizes(NamedTuple):
    """Of each interior facet F."""

    area_over_height: PerHinge  # so |F| times the jump in slope is this times the bend
    volumes: PerHinge  # of F's two simplices together
    shares: PerHinge | float  # of F's weight, which the pairs at a junction divide

    @classmethod
    def of(cls, chart: Chart, to_local: Float[Any, "d d"], log_unit: Any) -> "HingeSizes":
        """In those coordinates, whose unit cube has the volume exp(`log_unit`) in the user's."""
        xp = namespace(chart)
        near, far = (chart.topology.hinges // (chart.dim + 1)).T
        normals = facet_normals(chart, to_local)
        volumes = xp.exp(chart.log_volumes() - log_unit)
        area_over_height = chart.dim * volumes[far] * dot(normals, normals)
        return cls(area_over_height, volumes[near] + volumes[far], chart.hinge_shares())

    def curvature_weights(self) -> PerHinge:
        """Of the squared bends."""
        return self.shares * self.area_over_height**2 / self.volumes

    def variation_weights(self) -> PerHinge:
        """Of the absolute bends."""
        return self.shares * self.area_over_height


def roughness(chart: Chart, values: Values) -> Float[Any, "..."]:
    weights = HingeSizes.of(chart, chart.frame.whitening, 0).curvature_weights()
    stencils = chart.stencils()
    stencils = stencils._replace(weights=stencils.weights.astype(values.dtype))
    bends = stencils.bends(values) if values.ndim == 1 else stencils.bends_of_each(values)
    return matmul(bends**2, weights.astype(values.dtype)) / 2
