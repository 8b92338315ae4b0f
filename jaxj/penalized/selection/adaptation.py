"""Adapting the curvature penalty to a sample: its metric, its local weights and its prior mean."""

from typing import NamedTuple

from jaxj.backend import loops
from jaxj.backend.arrays import columns_of, matmul, namespace, share_out
from jaxj.mesh.capacity import Capacity, padded
from jaxj.mesh.chart import Chart
from jaxj.mesh.hinges import PerHinge, facet_normals
from jaxj.penalized.penalties.adapted import AdaptedCurvature
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.penalties.log_scale import LogCurvature, LogScale
from jaxj.penalized.penalties.reference import Bends, Reference, at_hinges, is_normal
from jaxj.penalized.selection import prior_mean
from jaxj.penalized.selection.local_weights import Field
from jaxj.penalized.solver.hessian import Hessian, Inverse
from jaxj.penalized.solver.problem import Problem

# The prior's deviation for a bend is at most this. Across a wide gap in the data, ψ would dive so
# deep that Newton's method could not bring it up again for a point beyond.
WIDEST_BEND = 30.0
# The change in the log weights that counts as none. It moves a bandwidth by 2%.
SETTLED = 0.08


class Parameters(NamedTuple):
    log_weights: Vector  # the local ones, at the vertices
    coefficients: prior_mean.Coefficients


class Adaptation(NamedTuple):
    """What stays fixed while the parameters are fitted.

    Attributes:
        plain: The penalty to adapt.
        weights: Its weights, measured in the covariance of the clusters around each hinge.
        reference: The reference log-densities.
        shapes: Their bends.
        field: The model of the local weights.
    """

    plain: Curvature
    weights: PerHinge
    reference: Reference | LogScale | None
    shapes: Bends
    field: Field

    @classmethod
    def of(cls, chart: Chart, problem: Problem, reference: Reference) -> "Adaptation":
        """The problem has the plain penalty, in the reference's whitened coordinates."""
        xp = problem.xp
        plain = problem.penalty
        assert isinstance(plain, Curvature)
        mixture = reference.mixture
        responsibilities = reference.responsibilities(chart)
        normals = columns_of(facet_normals(chart, reference.ellipsoid.colouring))
        directions = normals / (normals**2).sum(0, keepdims=True) ** 0.5
        products = (directions[:, None] * directions[None]).reshape(chart.dim**2, -1)
        variances = matmul(mixture.covariances.reshape(len(mixture.shares), -1), products)
        # Whitening by a cluster's covariance would multiply a weight by this.
        log_factors = 2 * xp.log(variances.clip(1e-300)) - chart.dim * mixture.log_scales[:, None]
        weights = plain.weights * xp.exp((at_hinges(chart, responsibilities) * log_factors).sum(0))
        shapes = reference.shapes(chart, plain.stencils, responsibilities)
        return cls(plain, weights, reference, shapes, Field.of(problem))

    @classmethod
    def on_a_log_scale(cls, problem: Problem, scale: LogScale) -> "Adaptation":
        """The problem has that scale's plain penalty."""
        plain = problem.penalty
        assert isinstance(plain, Curvature)
        return cls(plain, plain.weights, scale, scale.shapes(plain.stencils), Field.of(problem))

    def padded(self, capacity: Capacity) -> "Adaptation":
        """A search does not need the reference."""
        shapes = padded(self.shapes.T, capacity.hinges).T
        weights = padded(self.weights, capacity.hinges)
        return Adaptation(self.plain.padded(capacity), weights, None, shapes, self.field)

    def first(self, vertices: int) -> Parameters:
        xp = namespace(self)
        return Parameters(xp.zeros(vertices), xp.zeros(len(self.shapes)))

    def penalty(self, parameters: Parameters, smoothing: Scalar, size: Scalar) -> AdaptedCurvature:
        xp = namespace(self)
        stencils = self.plain.stencils
        weights = self.weights * xp.exp(parameters.log_weights[stencils.vertices].mean(1))
        weights = with_least_weight(weights, smoothing, size)
        mean = matmul(parameters.coefficients, self.shapes)
        kind = LogCurvature if isinstance(self.reference, LogScale) else AdaptedCurvature
        return kind(
            stencils, weights, mean, self.plain.weights, self.reference, parameters.coefficients
        )

    def step(
        self,
        parameters: Parameters,
        hessian: Hessian,
        inverse: Inverse,
        degrees_of_freedom: Scalar,
        size: Scalar,
        damping: Scalar,
    ) -> "Step":
        """Toward more evidence, from a rough fit with these parameters and its inverse Hessian."""
        problem, values = hessian.problem, hessian.values
        xp = problem.xp
        penalty = problem.penalty
        assert isinstance(penalty, AdaptedCurvature)
        coefficients, followed = prior_mean.estimate(self.shapes, hessian, size)
        residuals = penalty.stencils.bends(followed) - matmul(coefficients, self.shapes)
        energies: PerHinge = size * problem.smoothing * penalty.weights * residuals**2

        def move() -> tuple[Vector, Scalar]:
            leverages = hessian.leverages(inverse)
            at_vertices = share_out(energies, penalty.couplings(), len(values))
            return self.field.scoring_step(
                parameters.log_weights, problem, leverages, at_vertices, degrees_of_freedom
            )

        def stay() -> tuple[Vector, Scalar]:
            return xp.zeros_like(values), xp.zeros_like(damping)

        # With under one degree of freedom in all, there is nothing to share out.
        rise, length = loops.cond(xp, (damping > 0) & (degrees_of_freedom > 1), move, stay)
        normal = is_normal(len(coefficients))
        changes = xp.where(normal, coefficients - parameters.coefficients, 0)
        # From a fit that is far too wide, the coefficients first grow by a factor in each round.
        growth = changes.sum() / (xp.where(normal, coefficients, 0).sum() + SETTLED) / 2
        length = xp.maximum(length, xp.maximum(abs(changes).max(), growth))
        # The fit follows linearly, which can overshoot where there are no data.
        is_safe = problem.mass_bound(followed) < 1.5 * problem.mass_bound(values)
        start = xp.where(is_safe, followed, values)
        moved = Parameters(parameters.log_weights + damping * rise, coefficients)
        return Step(moved, start, energies.sum(), damping * length)


def with_least_weight(weights: PerHinge, smoothing: Scalar, size: Scalar) -> PerHinge:
    return weights + 1 / (smoothing * size * WIDEST_BEND**2)


class Step(NamedTuple):
    parameters: Parameters | None
    start: Vector  # for the next fit
    energy: Scalar  # of the penalty, with the new prior mean
    length: Scalar
