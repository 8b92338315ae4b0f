"""Where the terms of a problem's Hessian go: in a sparse pattern on the host, or else in a band."""

import weakref
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.backend import memory
from jaxj.linalg.banded import Band
from jaxj.linalg.multifrontal import Pattern
from jaxj.mesh.chart import Chart
from jaxj.mesh.topology import Topology
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.likelihood.terms import Landmarks
from jaxj.penalized.penalties.interface import Scalar, Stiffness

MAX_BLOCK = 3200
_MAX_BAND_ENTRIES = 2**25

# What a fit and its band hold at their peak, as `benchmarks.detail` measures it.
_BYTES_PER_PAIR = 260  # of corners of a simplex, in all the arrays that grow with the mesh
_FACTORS = 3  # the last step's, the next one's, and that of the local weights or the prior
_FRONTS = 4  # of the largest size

# The last plain pattern, while its mesh lives. A fit's evidence and its bands ask for it again.
_LAST: weakref.WeakKeyDictionary[Topology, Pattern] = weakref.WeakKeyDictionary()


class Layout(NamedTuple):
    """A penalty's place is its terms' positions in a band, or else the sparse map to its matrix.

    Every pair of any landmarks is stored too, at the positions `pairs`.
    """

    storage: Band | Pattern
    simplices: Int[Any, "simplices corners corners"]
    penalty: Any
    pairs: Int[Any, "1 landmarks landmarks"] | None

    @classmethod
    def of(
        cls,
        storage: Band | Pattern,
        simplices: Int[Any, "simplices corners"],
        penalty: Any,
        landmarks: Landmarks | None,
    ) -> "Layout":
        positions = storage.positions(simplices)
        pairs = landmarks and storage.positions(landmarks.vertices[None])
        if isinstance(storage, Band):
            return cls(storage, positions, storage.positions(penalty.couplings()), pairs)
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


def band_for(rank: Int[Any, " vertices"], bandwidth: int) -> Band | None:
    """None if it is too wide to factor."""
    band = Band.of(rank, bandwidth)
    return band if band.entries <= _MAX_BAND_ENTRIES and band.size <= MAX_BLOCK else None


def pattern_for(
    chart: Chart, landmarks: Landmarks | None, rank: Int[np.ndarray, " vertices"] | None = None
) -> Pattern:
    """For any penalty on the hinges of a concrete mesh. Raises an error if it is too large."""
    topology = chart.topology
    work = f"A fit on this mesh of {len(topology.rank):,} vertices"
    remedy = "Use a coarser mesh, or let fit build one that is fine only where the data need it."
    arrays = _BYTES_PER_PAIR * chart.simplices.size * (chart.dim + 1)
    memory.require(arrays, work, remedy)
    is_plain = landmarks is None and rank is None
    pattern = _LAST.get(topology) if is_plain else None
    _LAST.clear()
    if pattern is None:
        simplices = topology.twins[chart.simplices]
        apexes = simplices.ravel()[topology.hinges]  # a hinge's only pair that shares no simplex
        dense = landmarks and landmarks.vertices
        pattern = Pattern([simplices, apexes], chart.local(), rank, dense)
    factors = _FACTORS * pattern.factor_entries + _FRONTS * pattern.largest_front
    memory.require(arrays + 8 * factors, work, remedy)
    if is_plain:
        _LAST[topology] = pattern
    return pattern
