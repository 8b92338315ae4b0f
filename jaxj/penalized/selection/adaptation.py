"""Adapting the curvature penalty to a sample: its metric, local weights, prior mean and tension.

Only a flat mesh has reference laws for a prior mean, and only one whose distances are measured
along it has tension.
"""

import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import add_up, columns_of, matmul, namespace, share_out
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import PerHinge, facet_normals
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.penalties.adapted import AdaptedCurvature
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.penalties.log_scale import LogScale
from jaxj.penalized.penalties.reference import Bends, Reference, Shares, at_hinges, is_normal
from jaxj.penalized.penalties.tension import Tension
from jaxj.penalized.selection import balance, prior_mean
from jaxj.penalized.selection.local_weights import Field, PerSimplex
from jaxj.penalized.solver.hessian import Hessian, Inverse
from jaxj.penalized.solver.problem import Problem

# The prior's deviation for a bend is at most this. Across a wide gap in the data, ψ would dive so
# deep that Newton's method could not bring it up again for a point beyond.
WIDEST_BEND = 30.0
# The change in the log weights that counts as none. It moves a bandwidth by 2%.
SETTLED = 0.08
# On a log scale, the share of the degrees of freedom against which the search balances the energy.
# The evidence's own balance, 1, is better on smooth laws and worse on real rows.
FREEDOM_SHARE = 0.7


class Parameters(NamedTuple):
    log_weights: Vector  # the local ones, at the vertices
    coefficients: prior_mean.Coefficients
    balance: Float[Any, " 2"]  # the logs of factors on the curvature and on any tension


class Step(NamedTuple):
    parameters: Parameters | None
    start: Vector  # for the next fit
    energy: Scalar  # of the penalty, with the new prior mean
    length: Scalar


class Adaptation(NamedTuple):
    """What stays fixed while the parameters are fitted.

    Attributes:
        first: The penalty before they are, with no prior mean.
        shapes: The bends of its reference log-densities.
        field: The model of the local weights.
        pieces: The piece of the mesh that each simplex is in.
        freedom_share: Of the degrees of freedom, which the energy is to equal.
    """

    first: AdaptedCurvature
    shapes: Bends
    field: Field
    pieces: Int[Any, " simplices"]
    freedom_share: Scalar | float

    @classmethod
    def of(cls, chart: Chart, posed: Formulation, size: Scalar) -> tuple["Adaptation", Vector]:
        """Also returns a guess at the log-density. The problem has the plain penalty."""
        problem = posed.problem
        xp = problem.xp
        stencils, plain_weights = problem.penalty.stencils, problem.penalty.weights
        reference = tension = scale = None
        if chart.topology.periodic == (False,) and problem.likelihood.landmarks() is not None:
            scale = LogScale.of(chart, posed.groups, size, posed.censored_share)
            stencils, plain_weights = scale.plain(stencils)
        weights, shapes, guess = plain_weights, plain_weights[None][:0], posed.start
        if not chart.is_embedded:
            reference = Reference.of(chart, posed.ellipsoid, posed.groups, size, scale)
            responsibilities = reference.responsibilities(chart)
            shapes = reference.shapes(chart, stencils, responsibilities)
        if reference is not None and not chart.is_intrinsic:
            weights = weights * _in_the_clusters(chart, reference, responsibilities)
            guess = reference.mixture.student_log_density(reference.vertices(chart))
        else:
            tension = Tension.of(
                chart, posed.ellipsoid.colouring, problem.volumes, problem.simplices
            )
            # At the first weight, a fit resolves wavenumbers whose square grows as √n.
            tension = tension.scaled(balance.FIRST_TENSION * size**0.5)
        mean = 0 * weights, plain_weights, reference, xp.zeros(len(shapes))
        first = AdaptedCurvature(stencils, weights, *mean, tension)
        share = 1.0 if scale is None else 1 - (1 - FREEDOM_SHARE) * scale.strength
        return cls(first, shapes, Field.of(problem), chart.topology.pieces, share), guess

    def first_parameters(self, vertices: int) -> Parameters:
        xp = namespace(self)
        return Parameters(xp.zeros(vertices), self.first.coefficients, xp.zeros(2))

    def penalty(self, parameters: Parameters, smoothing: Scalar, size: Scalar) -> AdaptedCurvature:
        xp = namespace(self)
        first = self.first
        logs, coefficients, (of_curvature, of_tension) = parameters
        weights = first.weights * xp.exp(logs[first.stencils.vertices].mean(1) + of_curvature)
        tension = first.tension and first.tension.scaled(
            xp.exp(logs[first.tension.simplices].mean(1) + of_tension)
        )
        return dataclasses.replace(
            first,
            weights=weights + 1 / (smoothing * size * WIDEST_BEND**2),
            prior_mean=matmul(coefficients, self.shapes),
            coefficients=coefficients,
            tension=tension,
        )

    def step(
        self,
        parameters: Parameters,
        hessian: Hessian,
        inverse: Inverse,
        leverages: PerSimplex,
        degrees_of_freedom: Scalar,
        size: Scalar,
        damping: Scalar,
    ) -> Step:
        """Toward more evidence, from a rough fit with these parameters."""
        problem: Problem[AdaptedCurvature] = hessian.problem
        xp, penalty, tension = problem.xp, problem.penalty, problem.penalty.tension
        values, weight = hessian.values, size * problem.smoothing
        coefficients, followed = prior_mean.estimate(self.shapes, hessian, size)
        residuals = penalty.stencils.bends(followed) - matmul(coefficients, self.shapes)
        energies = share_out(
            weight * penalty.weights * residuals**2, penalty.couplings(), len(values)
        )
        energy = energies.sum()
        if tension is not None:
            stretching = weight * tension.energies(followed)
            energies += share_out(stretching, problem.simplices, len(values))
            total = energies.sum()
            energy = xp.clip(total + balance.drift(hessian, leverages), total / 2, 2 * total)
            leverages = (leverages - self._of_the_levels(hessian)).clip(0)

        def move() -> tuple[Vector, Float[Any, " 2"], Scalar]:
            rise, length = self.field.scoring_step(
                parameters.log_weights, problem, leverages, energies, degrees_of_freedom
            )
            if tension is None:
                return rise, 0 * parameters.balance, length
            share = balance.tension_share(tension, hessian, inverse, degrees_of_freedom, size)
            return (
                rise,
                balance.rebalancing(share, stretching.sum() / total, degrees_of_freedom),
                length,
            )

        def stay() -> tuple[Vector, Float[Any, " 2"], Scalar]:
            return xp.zeros_like(values), 0 * parameters.balance, xp.zeros_like(damping)

        # With under one degree of freedom in all, there is nothing to share out.
        rise, shifts, length = loops.only_if(
            xp, (damping > 0) & (degrees_of_freedom > 1), move, stay
        )
        length = xp.maximum(length, _change(parameters.coefficients, coefficients))
        # The fit follows linearly, which can overshoot where there are no data.
        is_safe = problem.mass_bound(followed) < 1.5 * problem.mass_bound(values)
        moved = Parameters(
            parameters.log_weights + damping * rise,
            coefficients,
            parameters.balance + damping * shifts,
        )
        return Step(moved, xp.where(is_safe, followed, values), energy, damping * length)

    def _of_the_levels(self, hessian: Hessian) -> PerSimplex:
        """The leverages of the pieces' constants, which no weight can change."""
        masses = hessian.masses.sum((1, 2))
        return masses / add_up(masses, self.pieces, len(masses))[self.pieces]


def _in_the_clusters(chart: Chart, reference: Reference, responsibilities: Shares) -> PerHinge:
    """The factor on each weight that comes of measuring in the covariance of the clusters there."""
    xp = namespace(responsibilities)
    mixture = reference.mixture
    normals = columns_of(facet_normals(chart, reference.ellipsoid.colouring))
    directions = normals / (normals**2).sum(0, keepdims=True) ** 0.5
    products = (directions[:, None] * directions[None]).reshape(chart.dim**2, -1)
    variances = matmul(mixture.covariances.reshape(len(mixture.shares), -1), products)
    log_factors = 2 * xp.log(variances.clip(1e-300)) - chart.dim * mixture.log_scales[:, None]
    return xp.exp(reference.detail * (at_hinges(chart, responsibilities) * log_factors).sum(0))


def _change(before: prior_mean.Coefficients, after: prior_mean.Coefficients) -> Scalar:
    """In those of the normal laws. From a fit that is far too wide, they first grow by a factor in
    each round."""
    xp = namespace(after)
    normal = is_normal(len(after))
    changes = xp.where(normal, after - before, 0)
    growth = changes.sum() / (xp.where(normal, after, 0).sum() + SETTLED) / 2
    return xp.maximum(abs(changes).max(initial=0), growth)
