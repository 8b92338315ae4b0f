"""What a `Fit` keeps as its `penalty`, so that the fit can be repeated."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import ArrayLike, is_traced
from jaxj.backend.fixed import Fixed
from jaxj.density.tail import Tail
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart
from jaxj.penalized.likelihood.incomplete import Incomplete
from jaxj.penalized.likelihood.observations import Rounding
from jaxj.penalized.penalties.interface import Penalty, PenaltySpec, Scalar, Vector, WhitenedMesh
from jaxj.recording.cells import Cells


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FittedPenalty(PenaltySpec):
    """A penalty as one fit used it.

    Attributes:
        penalty: That penalty. Its value depends on nothing else here.
        vertices: Those of the mesh that it belongs to, or None if it suits any.
        smoothing: The smoothing that was chosen for it, or None if one was given.
        solution: ψ at the optimum, from which a solver can start, if the smoothing was chosen.
        rounding: The cells of the fit's likelihood. Ties cannot be read from traced rows, so a
            traced fit looks its rows up here. A row that is not found is exact.
        censored: The term of any censored rows, whose information a posterior needs.
        log_likelihood: The one that was maximized: of exp ψ alone, with rows in their cells.
        tail: That of a default fit. A fit that is given this penalty gets it too.
    """

    penalty: Penalty
    vertices: Float[Any, "vertices d"] | None
    smoothing: Scalar | None
    solution: Vector | None
    rounding: Rounding | None
    censored: Incomplete | None
    log_likelihood: Scalar
    tail: Fixed[Tail] | None = None

    @classmethod
    def of(
        cls,
        chart: Chart,
        penalty: Penalty,
        smoothing: Scalar | None,
        solution: Vector,
        rounding: Rounding | None,
        censored: Incomplete | None,
        log_likelihood: Scalar,
    ) -> "FittedPenalty":
        if not penalty.runs_in_numpy:  # a user's own function suits any mesh
            return cls(penalty.detached(), None, smoothing, None, rounding, None, log_likelihood)
        start = None if smoothing is None else solution
        return cls(
            penalty, chart.shape.vertices, smoothing, start, rounding, censored, log_likelihood
        )

    @property
    def runs_in_numpy(self) -> bool:
        return self.penalty.runs_in_numpy

    @property
    def newton_steps(self) -> int:
        return self.penalty.newton_steps

    @property
    def own_smoothing(self) -> Scalar | None:
        return self.smoothing

    @property
    def earlier_cells(self) -> Cells | None:
        return self.rounding and self.rounding.cells

    @property
    def earlier_tail(self) -> Tail | None:
        return None if self.tail is None else self.tail.content

    def for_mesh(self, mesh: Mesh) -> "FittedPenalty":
        if self.vertices is not None and not _are_same(self.vertices, mesh.chart.shape.vertices):
            raise ValueError(
                "This penalty comes from a fit on another mesh. Pass that fit's .density.mesh "
                "with it."
            )
        return dataclasses.replace(self, penalty=self.penalty.for_mesh(mesh))

    def build(self, whitened: WhitenedMesh) -> Penalty:
        return self.penalty.build(whitened)

    def start(self, default: Vector, shift: Scalar) -> Vector:
        return default if self.solution is None else self.solution + shift

    def __call__(self, mesh: Mesh, values: Float[ArrayLike, " vertices"]) -> Scalar:
        """Its value, as for a user's own penalty."""
        return self.penalty(mesh, values)

    def __repr__(self) -> str:
        return repr(self.penalty)


def _are_same(first: Float[Any, "vertices d"], second: Float[Any, "others _"]) -> bool:
    """Traced vertices can be compared only by shape. Others must agree as far as float32 goes."""
    if first.shape != second.shape or is_traced(first, second):
        return first.shape == second.shape
    return np.allclose(np.asarray(first), np.asarray(second), rtol=1e-6, atol=0)
