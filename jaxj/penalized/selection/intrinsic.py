"""Adapting the penalty on a polygon, the sphere, a surface or a network.

Normal laws would reach across walls and gaps, so there is no pilot mixture and no prior mean. All
that is used is measured along the mesh: local weights, and the balance of tension and curvature.
"""

from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import add_up, matmul, namespace, share_out
from jaxj.mesh.capacity import Capacity, padded
from jaxj.mesh.chart import Chart
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar
from jaxj.penalized.penalties.tension import Slopes, Tension
from jaxj.penalized.selection import evidence
from jaxj.penalized.selection.adaptation import Parameters, Step, with_least_weight
from jaxj.penalized.selection.local_weights import MAX_LOG_STEP, Field, PerSimplex
from jaxj.penalized.solver.hessian import Hessian, Inverse

# Times √n and the weight. A search from a far stiffer tension ends before it has slackened.
FIRST_TENSION = 0.1
# In each degree of freedom, on the balance of tension and curvature, over p (1 − p), where p is the
# tension's share. It is small because the two damp much the same functions.
BALANCE_INFORMATION = 0.12
# The exponent of a beta prior on that share. A stronger one keeps tension in smooth laws.
BALANCE_PRIOR = 0.25


class IntrinsicAdaptation(NamedTuple):
    """It has the methods of `Adaptation`. Its two coefficients are the logs of factors on the
    weights and on the tensions of `start`."""

    start: Tension
    field: Field
    pieces: Int[Any, " simplices"]

    @classmethod
    def of(cls, chart: Chart, posed: Formulation, size: Scalar) -> "IntrinsicAdaptation":
        problem = posed.problem
        plain = problem.penalty
        assert isinstance(plain, Curvature)
        slopes = Slopes.of(chart, posed.ellipsoid.colouring, problem.volumes, problem.simplices)
        # At the first weight, a fit resolves wavenumbers whose square grows as √n.
        tensions = FIRST_TENSION * size**0.5 * problem.xp.ones_like(problem.sizes)
        start = Tension(plain.stencils, plain.weights, plain.weights, slopes, tensions)
        return cls(start, Field.of(problem), chart.topology.pieces)

    def padded(self, capacity: Capacity) -> "IntrinsicAdaptation":
        pieces = padded(self.pieces, capacity.simplices)
        return IntrinsicAdaptation(self.start.padded(capacity), self.field, pieces)

    def first(self, vertices: int) -> Parameters:
        xp = namespace(self)
        return Parameters(xp.zeros(vertices), xp.zeros(2))

    def penalty(self, parameters: Parameters, smoothing: Scalar, size: Scalar) -> Tension:
        xp = namespace(self)
        start = self.start
        logs, (of_weights, of_tensions) = parameters
        weights = start.weights * xp.exp(logs[start.stencils.vertices].mean(1) + of_weights)
        tensions = start.tensions * xp.exp(logs[start.slopes.simplices].mean(1) + of_tensions)
        weights = with_least_weight(weights, smoothing, size)
        return Tension(start.stencils, weights, start.plain_weights, start.slopes, tensions)

    def step(
        self,
        parameters: Parameters,
        hessian: Hessian,
        inverse: Inverse,
        degrees_of_freedom: Scalar,
        size: Scalar,
        damping: Scalar,
    ) -> Step:
        """Toward more evidence, from a rough fit with these parameters."""
        problem, values = hessian.problem, hessian.values
        xp, penalty = problem.xp, problem.penalty
        assert isinstance(penalty, Tension)
        weight = size * problem.smoothing
        bending = weight * penalty.weights * penalty.residuals(values) ** 2
        stretching = weight * penalty.tensions * penalty.slopes.squares(values)
        energies = share_out(bending, penalty.couplings(), len(values))
        energies += share_out(stretching, problem.simplices, len(values))

        leverages = hessian.leverages(inverse)
        energy = energies.sum() + _drift(hessian, leverages)
        energy = xp.clip(energy, energies.sum() / 2, 2 * energies.sum())

        def move() -> tuple[Parameters, Scalar]:
            penalized = (leverages - self._of_the_levels(hessian)).clip(0)
            rise, length = self.field.scoring_step(
                parameters.log_weights, problem, penalized, energies, degrees_of_freedom
            )
            share = _tension_share(hessian, inverse.on_simplices, degrees_of_freedom, size)
            shifts = _rebalancing(share, stretching.sum() / energies.sum(), degrees_of_freedom)
            return Parameters(rise, shifts), length

        def stay() -> tuple[Parameters, Scalar]:
            return self.first(len(values)), xp.zeros_like(damping)

        rises, length = loops.cond(xp, (damping > 0) & (degrees_of_freedom > 1), move, stay)
        pairs = zip(parameters, rises, strict=True)
        moved = Parameters(*(old + damping * rise for old, rise in pairs))
        return Step(moved, values, energy, damping * length)

    def _of_the_levels(self, hessian: Hessian) -> PerSimplex:
        """The leverages of the pieces' constants, which no weight can change."""
        masses = hessian.masses.sum((1, 2))
        return masses / add_up(masses, self.pieces, len(masses))[self.pieces]


def _drift(hessian: Hessian, leverages: PerSimplex) -> Scalar:
    """The rise in log det H with the log weight that comes from the fit's own change.

    The usual balance leaves it out, and then smooths too much where clusters of a few rows lie
    between voids, as point patterns do. It enters the evidence's slope as the energy does.
    """
    problem, values = hessian.problem, hessian.values
    assert hessian.factor is not None
    change = -hessian.factor.solve(problem.smoothing * problem.penalty.gradient(values))
    return matmul(share_out(leverages, problem.simplices, len(values)), change)


def _tension_share(
    hessian: Hessian, covariances: Float[Any, "simplices k k"], total: Scalar, size: Scalar
) -> Scalar:
    """Of the degrees of freedom: by how much the data lower the expected energy of the tension
    (Wood and Fasiolo 2017)."""
    problem = hessian.problem
    penalty = problem.penalty
    assert isinstance(penalty, Tension)
    prior = evidence.prior_precision(hessian, size)
    before = prior.inverse().on_simplices * prior.problem.smoothing
    after = covariances * problem.smoothing
    terms = penalty.slopes.terms(penalty.tensions)
    degrees = problem.xp.where(terms != 0, terms * (before - after), 0).sum()
    return problem.xp.nan_to_num(degrees / total, nan=0.5).clip(1e-3, 1 - 1e-3)


def _rebalancing(share: Scalar, energy_share: Scalar, total: Scalar) -> Float[Any, " 2"]:
    """A scoring step in the logs of the two factors, which keeps their mean.

    The evidence is stationary where the tension has the same share of the energy as of the degrees
    of freedom. That share has a weak beta prior, which keeps both terms in play.
    """
    xp = namespace(share)
    prior = BALANCE_PRIOR
    score = total * (share - energy_share) / 2 + prior * (1 - 2 * share)
    information = share * (1 - share) * (BALANCE_INFORMATION * total + 2 * prior)
    step = xp.clip(score / information, -MAX_LOG_STEP, MAX_LOG_STEP)
    return step * xp.stack([-share, 1 - share])
