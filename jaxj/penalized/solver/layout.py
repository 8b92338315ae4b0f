"""Where the terms of a problem's Hessian go: in a sparse pattern on the host, or else in a band."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj import _memory
from jaxj.linalg.banded import Band
from jaxj.linalg.multifrontal import Pattern
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.penalties.hinges import HingePenalty
from jaxj.penalized.penalties.interface import Penalty, Scalar, Stiffness

MAX_BLOCK = 3200
_MAX_BAND_ENTRIES = 2**25

# What a fit and its band hold at their peak, as `benchmarks.detail` measures it.
_BYTES_PER_PAIR = 260  # of corners of a simplex, in all the arrays that grow with the mesh
_FACTORS = 3  # the last step's, the next one's, and that of the local weights or the prior
_FRONTS = 4  # of the largest size


class Layout(NamedTuple):
    """A penalty's place is its terms' positions in a band, or else the sparse map to its matrix."""

    storage: Band | Pattern
    simplices: Int[Any, "simplices corners corners"]
    penalty: Any

    @classmethod
    def of(
        cls, storage: Band | Pattern, simplices: Int[Any, "simplices corners"], penalty: Penalty
    ) -> "Layout":
        positions = storage.positions(simplices)
        if isinstance(storage, Band):
            return cls(storage, positions, storage.positions(penalty.couplings()))
        assert isinstance(penalty, HingePenalty)
        return cls(storage, positions, storage.squares(*penalty.stencils))

    def matrix(
        self, masses: PerSimplex, smoothing: Scalar, stiffness: Stiffness
    ) -> Float[Any, " entries"]:
        if isinstance(self.storage, Band):
            penalty = self.storage.assemble(stiffness.terms(), self.penalty)
        else:
            penalty = self.penalty @ stiffness.per_hinge
        if stiffness.on_simplices is not None:
            masses = masses + smoothing * stiffness.on_simplices
        return self.storage.assemble(masses, self.simplices) + smoothing * penalty


def band_for(rank: Int[Any, " vertices"], bandwidth: int) -> Band | None:
    """None if it is too wide to factor."""
    band = Band.of(rank, bandwidth)
    return band if band.entries <= _MAX_BAND_ENTRIES and band.size <= MAX_BLOCK else None


def pattern_for(mapping: Mapping, rank: Int[np.ndarray, " vertices"] | None = None) -> Pattern:
    """For any penalty on the hinges of a concrete mesh. Raises an error if memory is too short."""
    topology = mapping.topology
    work = f"A fit on this mesh of {len(topology.rank):,} vertices"
    remedy = "Use a coarser mesh, or let fit build one that is fine only where the data need it."
    arrays = _BYTES_PER_PAIR * mapping.simplices.size * (mapping.dim + 1)
    _memory.require(arrays, work, remedy)
    simplices = topology.twins[mapping.simplices]
    apexes = simplices.ravel()[topology.hinges]  # a hinge's only pair that shares no simplex
    pattern = Pattern([simplices, apexes], len(topology.rank), rank)
    factors = _FACTORS * pattern.factor_entries + _FRONTS * pattern.largest_front
    _memory.require(arrays + 8 * factors, work, remedy)
    return pattern
