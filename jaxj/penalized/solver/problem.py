"""The penalized likelihood, as a function to minimize."""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj._arrays import add_up, namespace
from jaxj.linalg.banded import Band
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.penalties.interface import Penalty, Scalar, Vector
from jaxj.special.integrals import (
    J,
    first_derivatives,
    rough_second_derivatives,
    second_derivatives,
)

MAX_BLOCK = 3200
_MAX_BAND_ENTRIES = 2**25


class Layout(NamedTuple):
    """Where the terms of the Hessian go in its band."""

    band: Band
    cells: Int[Any, "simplices d+1 d+1"]
    penalty: Int[Any, "terms k k"]

    @classmethod
    def of(cls, mapping: Mapping, cells: Any, penalty: Penalty) -> "Layout | None":
        """None if the band is too wide to factor."""
        topology = mapping.topology
        couplings = penalty.couplings()
        if namespace(mapping) is np:
            band = Band.fitted(topology.rank, [cells, couplings])
        else:
            band = Band.even(topology.rank, penalty.bandwidth(topology.bandwidth))
        if band.entries > _MAX_BAND_ENTRIES or max(band.sizes) > MAX_BLOCK:
            return None
        return cls(band, band.positions(cells), band.positions(couplings))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimize ∫ exp φ − Σ w_v φ_v + λ R(φ), where φ is the log-density of whitened data.

    A vertex with a twin across a periodic seam is unused here: the twin stands for both. If
    `is_rough`, the Hessian of the integral is a cheaper stand-in, for NumPy arrays only.
    """

    cells: Int[Any, "simplices d+1"]
    sizes: Float[Any, " simplices"]  # |D_j|, whitened
    vertex_weights: Vector
    unused: Bool[Any, " vertices"]
    penalty: Penalty
    smoothing: Scalar
    layout: Layout | None
    is_rough: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def on(
        cls,
        mapping: Mapping,
        shift: Scalar,
        corner_weights: Float[Any, "simplices d+1"],
        penalty: Penalty,
        smoothing: Scalar,
    ) -> "Problem":
        xp = namespace(mapping)
        twins = mapping.topology.twins
        cells = twins[mapping.simplices]
        sizes = xp.exp(mapping.log_determinants() - shift)
        weights = add_up(corner_weights, cells, len(twins))
        unused = add_up(xp.ones_like(corner_weights), cells, len(twins)) == 0
        layout = Layout.of(mapping, cells, penalty)
        return cls(cells, sizes, weights, unused, penalty, smoothing, layout)

    @property
    def xp(self) -> ModuleType:
        return namespace(self.sizes)

    def sum_at_vertices(self, amounts: Float[Any, "simplices d+1"]) -> Vector:
        return add_up(amounts, self.cells, len(self.unused))

    def mass(self, values: Vector) -> Scalar:
        return (self.sizes * J(values[self.cells])).sum()

    def loss(self, values: Vector) -> Scalar:
        return self.mass(values) + self._loss_less_mass(values)

    def loss_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        masses = self.sum_at_vertices(self.sizes[:, None] * first_derivatives(values[self.cells]))
        gradient = masses - self.vertex_weights + self.smoothing * self.penalty.gradient(values)
        return masses.sum() + self._loss_less_mass(values), gradient

    def pair_masses(self, values: Vector) -> Float[Any, "simplices d+1 d+1"]:
        """The Hessian of `mass`, as one term for each simplex."""
        corners = values[self.cells]
        if self.is_rough:
            masses = self.sizes[:, None] * first_derivatives(corners)
            return np.ascontiguousarray(rough_second_derivatives(masses))
        return self.sizes[:, None, None] * second_derivatives(corners)

    def _loss_less_mass(self, values: Vector) -> Scalar:
        return self.smoothing * self.penalty.value(values) - (self.vertex_weights * values).sum()

    def with_smoothing(self, smoothing: Scalar) -> "Problem":
        return dataclasses.replace(self, smoothing=smoothing)

    def with_softness(self, softness: Scalar) -> "Problem":
        return dataclasses.replace(self, penalty=self.penalty.softened(softness))
