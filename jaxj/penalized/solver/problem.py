"""The penalized likelihood, as a function to minimize."""

import dataclasses
import math
from types import ModuleType
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import add_up, by_columns, matmul, namespace, stop_gradient
from jaxj.linalg.multifrontal import Pattern
from jaxj.mesh.chart import Chart
from jaxj.mesh.graph import Graph
from jaxj.penalized.likelihood.summary import PerSimplex
from jaxj.penalized.likelihood.terms import Information, Likelihood
from jaxj.penalized.penalties.interface import Penalty, Scalar, Vector
from jaxj.penalized.solver.layout import Layout
from jaxj.special.integrals import (
    J,
    first_derivatives,
    rough_second_derivatives,
    second_derivatives,
)

_SCORING_STEPS = 6  # most rough fits take fewer

Kind = TypeVar("Kind", bound=Penalty)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem(Generic[Kind]):
    """Minimize ∫ exp φ − likelihood(φ) + λ R(φ), where φ is the log-density of whitened data.

    The integral takes the place of the constraint that it be one (Silverman 1982). A vertex with a
    twin across a periodic seam is unused here: the twin stands for both. The layout is None if
    the Hessian is dense, and too large to factor. If `is_rough`, the Hessian
    of the integral is a cheaper stand-in. λ times each weight is at most any `max_stiffness`.
    """

    simplices: Int[Any, "simplices corners"]
    sizes: Float[Any, " simplices"]  # |D_j|, whitened
    unused: Bool[Any, " vertices"]
    likelihood: Likelihood
    penalty: Kind
    smoothing: Scalar
    layout: Layout | None = None
    is_rough: Bool[Any, ""] | None = None
    max_stiffness: Vector | None = None

    @classmethod
    def on(
        cls,
        chart: Chart,
        shift: Scalar,
        likelihood: Likelihood,
        penalty: Kind,
        smoothing: Scalar,
        pattern: Pattern | None,
    ) -> "Problem":
        """A user's own penalty has no pattern."""
        xp = namespace(chart)
        graph, landmarks = chart.topology.graph, likelihood.landmarks()
        if pattern is None:
            layout = Layout.dense(graph, penalty, landmarks)
        elif xp is np:
            layout = Layout.in_numpy(pattern, graph, penalty, landmarks)
        else:
            layout = Layout.staged(pattern, graph, landmarks)
        simplices = by_columns(chart.topology.twins[chart.simplices])
        sizes = xp.exp(chart.log_determinants() - shift)
        unused = chart.sum_at_twins(xp.ones(simplices.shape, sizes.dtype)) == 0
        return cls(simplices, sizes, unused, likelihood, penalty, smoothing, layout)

    def staged(self, graph: Graph) -> "Problem":
        """Laid out for a compiled program."""
        if self.layout is None or not isinstance(self.layout.storage, Pattern):
            return self
        layout = Layout.staged(self.layout.storage, graph, self.likelihood.landmarks())
        return dataclasses.replace(self, layout=layout)

    def as_rough(self, is_rough: Bool[Any, ""]) -> "Problem":
        likelihood = self.likelihood.roughly(is_rough)
        return dataclasses.replace(self, likelihood=likelihood, is_rough=is_rough)

    def after(self, steps: Int[Any, ""]) -> "Problem":
        """Rough steps for censored rows are Fisher's scoring, which is cheap but may crawl. So
        after a few, Newton's own take over."""
        if self.is_rough is None or self.likelihood.landmarks() is None:
            return self
        return dataclasses.replace(self, is_rough=self.is_rough & (steps < _SCORING_STEPS))

    @property
    def xp(self) -> ModuleType:
        return namespace(self.sizes)

    @property
    def volumes(self) -> Float[Any, " simplices"]:
        return self.sizes / math.factorial(self.simplices.shape[1] - 1)

    def sum_at_vertices(self, amounts: Float[Any, "simplices corners"]) -> Vector:
        return add_up(amounts, self.simplices, len(self.unused))

    def mass(self, values: Vector) -> Scalar:
        return matmul(self.sizes, J(values[self.simplices]))

    def mass_bound(self, values: Vector) -> Scalar:
        """An upper bound that needs no J: the trapezoid rule."""
        return matmul(self.volumes, self.xp.exp(values)[self.simplices].mean(1))

    def vertex_masses(self, values: Vector) -> Vector:
        """The gradient of `mass`."""
        return self.sum_at_vertices(self._corner_masses(values))

    def pair_masses(self, values: Vector) -> PerSimplex:
        """The Hessian of `mass`, as one term for each simplex."""
        return self.sizes[:, None, None] * second_derivatives(values[self.simplices])

    def loss(self, values: Vector) -> Scalar:
        return self.loss_with_mass(values, self.mass(values))

    def loss_with_mass(self, values: Vector, mass: Scalar) -> Scalar:
        return mass - self.likelihood.value(values) + self.smoothing * self.penalty.value(values)

    def gradient(self, values: Vector) -> Vector:
        _, weights = self.likelihood.value_and_gradient(values)
        return self.vertex_masses(values) - weights + self.smoothing * self.penalty.gradient(values)

    def linearized(self, values: Vector) -> tuple[Scalar, Vector, PerSimplex, Information | None]:
        """The loss, its gradient, `pair_masses` or their stand-in, and any information."""

        pairs = self._pairs_for_a_step(values)
        masses = self.sum_at_vertices(pairs.sum(2))
        log_likelihood, weights, information = self.likelihood.linearized(values, pairs)
        loss = masses.sum() - log_likelihood + self.smoothing * self.penalty.value(values)
        gradient = masses - weights + self.smoothing * self.penalty.gradient(values)
        return loss, gradient, pairs, information

    def _pairs_for_a_step(self, values: Vector) -> PerSimplex:
        if self.xp is np and self.is_rough:
            return rough_second_derivatives(self._corner_masses(values))
        pairs = self.pair_masses(values)
        if self.xp is np or self.is_rough is None:
            return pairs
        # A compiled program takes the same steps as NumPy, but with one copy of J.
        return self.xp.where(self.is_rough, rough_second_derivatives(pairs.sum(2)), pairs)

    def _corner_masses(self, values: Vector) -> Float[Any, "simplices corners"]:
        return self.sizes[:, None] * first_derivatives(values[self.simplices])

    def with_penalty(self, penalty: Kind) -> "Problem":
        """One with the same couplings, and other stencils."""
        layout = self.layout and self.layout.with_stencils(penalty)
        return dataclasses.replace(self, penalty=penalty, layout=layout)

    def with_smoothing(self, smoothing: Scalar) -> "Problem":
        return dataclasses.replace(self, smoothing=smoothing)

    def with_capped_stiffness(self) -> "Problem":
        if self.max_stiffness is None:
            return self
        tiny = float(np.finfo(self.sizes.dtype).tiny) ** 0.5
        most = stop_gradient(self.max_stiffness / self.xp.maximum(self.smoothing, tiny))
        return dataclasses.replace(self, penalty=self.penalty.capped(most))

    def with_softness(self, softness: Scalar) -> "Problem":
        return dataclasses.replace(self, penalty=self.penalty.softened(softness))
