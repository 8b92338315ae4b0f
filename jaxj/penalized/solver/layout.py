"""Where the terms of a problem's Hessian go: in a sparse pattern on the host, or else in a band."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend import memory
from jaxj.linalg.banded import Band
from jaxj.linalg.multifrontal import Pattern
from jaxj.mesh.chart import Chart
from jaxj.penalized.likelihood.interface import Matrix
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.penalties.hinges import HingePenalty
from jaxj.penalized.penalties.interface import Penalty, Scalar, Stiffness

MAX_BLOCK = 3200
_MAX_BAND_ENTRIES = 2**25

# What a fit and its band hold at their peak, as `benchmarks.detail` measures it.
_BYTES_PER_PAIR = 260  # of corners of a simplex, in all the arrays that grow with the mesh
_BYTES_PER_DENSE_ENTRY = 200  # for censored rows, which tie every pair of vertices together
_FACTORS = 3  # the last step's, the next one's, and that of the local weights or the prior
_FRONTS = 4  # of the largest size


class Layout(NamedTuple):
    """A penalty's place is its terms' positions in a band, or else the sparse map to its matrix.

    For a likelihood that is not local every pair of vertices is stored, at the positions `pairs`.
    """

    storage: Band | Pattern
    simplices: Int[Any, "simplices corners corners"]
    penalty: Any
    pairs: Int[Any, "1 vertices vertices"] | None

    @classmethod
    def of(
        cls,
        storage: Band | Pattern,
        simplices: Int[Any, "simplices corners"],
        penalty: Penalty,
        is_local: bool,
    ) -> "Layout":
        positions = storage.positions(simplices)
        pairs = None if is_local else storage.positions(np.arange(len(storage.rank))[None])
        if isinstance(storage, Band):
            return cls(storage, positions, storage.positions(penalty.couplings()), pairs)
        assert isinstance(penalty, HingePenalty)
        return cls(storage, positions, storage.squares(*penalty.stencils), pairs)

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

    def stored(self, dense: Matrix) -> Float[Any, " entries"]:
        assert self.pairs is not None
        if isinstance(self.storage, Band):
            return self.storage.assemble(dense[None], self.pairs)
        entries = np.empty(self.storage.entries)
        entries[self.pairs[0]] = dense
        return entries


def band_for(rank: Int[Any, " vertices"], bandwidth: int) -> Band | None:
    """None if it is too wide to factor."""
    band = Band.of(rank, bandwidth)
    return band if band.entries <= _MAX_BAND_ENTRIES and band.size <= MAX_BLOCK else None


def pattern_for(
    chart: Chart, is_local: bool = True, rank: Int[np.ndarray, " vertices"] | None = None
) -> Pattern:
    """For any penalty on the hinges of a concrete mesh. Raises an error if memory is too short.

    It is dense unless the likelihood `is_local`.
    """
    topology = chart.topology
    work = f"A fit on this mesh of {len(topology.rank):,} vertices"
    remedy = "Use a coarser mesh, or let fit build one that is fine only where the data need it."
    arrays = _BYTES_PER_PAIR * chart.simplices.size * (chart.dim + 1)
    memory.require(arrays, work, remedy)
    if not is_local:
        count = len(topology.rank)
        memory.require(arrays + _BYTES_PER_DENSE_ENTRY * count**2, work, remedy)
        return Pattern([np.arange(count)[None]], chart.local(), topology.rank)
    simplices = topology.twins[chart.simplices]
    apexes = simplices.ravel()[topology.hinges]  # a hinge's only pair that shares no simplex
    pattern = Pattern([simplices, apexes], chart.local(), rank)
    factors = _FACTORS * pattern.factor_entries + _FRONTS * pattern.largest_front
    memory.require(arrays + 8 * factors, work, remedy)
    return pattern
