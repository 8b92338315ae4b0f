"""Adapting the curvature penalty to a sample: its metric, its local weights and its prior mean."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj import _loops
from jaxj import _tuning as tuning
from jaxj._arrays import columns_of, matmul, namespace
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.penalties.adapted import AdaptedCurvature
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.hinges import PerHinge, facet_normals
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.penalties.reference import Bends, Reference, is_normal
from jaxj.penalized.selection import prior_mean
from jaxj.penalized.selection.local_weights import FieldModel, LocalWeights, PerSimplex
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.problem import Problem


class Parameters(NamedTuple):
    local_weights: LocalWeights
    coefficients: prior_mean.Coefficients


class Adaptation(NamedTuple):
    """What stays fixed while the parameters are fitted.

    Attributes:
        curvature: The penalty, measured in the shape of the clusters around each hinge and in the
            scale of a typical one.
        reference: The reference log-densities.
        shapes: Their bends.
        field: The model of the local weights.
    """

    curvature: Curvature
    reference: Reference
    shapes: Bends
    field: FieldModel

    @classmethod
    def of(cls, mapping: Mapping, problem: Problem, reference: Reference) -> "Adaptation":
        """The problem has the plain penalty, in the reference's whitened coordinates."""
        xp = problem.xp
        plain = problem.penalty
        assert isinstance(plain, Curvature)
        mixture = reference.mixture
        responsibilities = reference.responsibilities(mapping)
        normals = columns_of(facet_normals(mapping, reference.ellipsoid))
        directions = normals / (normals**2).sum(0, keepdims=True) ** 0.5
        products = (directions[:, None] * directions[None]).reshape(mapping.dim**2, -1)
        variances = matmul(mixture.covariances.reshape(len(mixture.shares), -1), products)
        stretches = 2 * xp.log(variances.clip(1e-300)) - 4 * mixture.log_scales[:, None]

        power = 4 - mapping.dim  # whitening by a scale multiplies a weight by this power of it
        typical = xp.log(xp.linalg.cholesky(mixture.pooled_covariance()).diagonal()).mean()
        log_scales = power * matmul(mixture.log_scales - typical, responsibilities)
        weights = plain.weights * xp.exp((responsibilities * stretches).sum(0) + power * typical)
        shapes = reference.shapes(mapping, plain.stencils, responsibilities)
        field = FieldModel.of(mapping.topology, problem, plain.stencils.vertices, log_scales)
        return cls(Curvature(plain.stencils, weights), reference, shapes, field)

    def first(self) -> Parameters:
        return Parameters(self.field.first(), namespace(self).zeros(len(self.shapes)))

    def penalty(self, parameters: Parameters, smoothing: Scalar, size: Scalar) -> AdaptedCurvature:
        xp = namespace(self)
        weights = self.curvature.weights * xp.exp(self.field.at_hinges(parameters.local_weights))
        weights += 1 / (smoothing * size * tuning.WIDEST_BEND**2)
        mean = matmul(parameters.coefficients, self.shapes)
        stencils = self.curvature.stencils
        return AdaptedCurvature(stencils, weights, mean, self.reference, parameters.coefficients)

    def step(
        self, parameters: Parameters, hessian: Hessian, values: Vector, leverages: PerSimplex,
        degrees_of_freedom: Scalar, size: Scalar, damping: Scalar,
    ) -> "Step":
        """Toward more evidence, from a rough fit with these parameters."""
        problem = hessian.problem
        xp = problem.xp
        penalty = problem.penalty
        assert isinstance(penalty, AdaptedCurvature) and hessian.factor is not None
        coefficients, followed = prior_mean.estimate(
            self.shapes, penalty, problem.smoothing, hessian.factor, values, size
        )
        residuals = penalty.stencils.bends(followed) - matmul(coefficients, self.shapes)
        energies: PerHinge = size * problem.smoothing * penalty.weights * residuals**2
        local_weights, length = _loops.cond(xp, damping > 0, lambda: self.field.step(
            parameters.local_weights, problem, leverages, energies, degrees_of_freedom, damping
        ), lambda: (parameters.local_weights, xp.ones_like(damping)))
        changes = xp.where(is_normal(len(coefficients)), coefficients - parameters.coefficients, 0)
        # The fit follows linearly, which can overshoot where there are no data.
        is_safe = problem.mass_bound(followed) < 1.5 * problem.mass_bound(values)
        start = xp.where(is_safe, followed, values)
        length = xp.maximum(length * xp.minimum(1, degrees_of_freedom), damping * abs(changes).max())
        return Step(Parameters(local_weights, coefficients), start, energies.sum(), length)


class Step(NamedTuple):
    parameters: Parameters | None
    start: Vector  # for the next fit
    energy: Scalar  # of the penalty, with the new prior mean
    length: Scalar


def equivalent_smoothing(plain: Problem, values: Vector, size: Scalar) -> Float[Any, ""]:
    """About the smoothing of most evidence for the plain penalty, judged from a good fit.

    That is where its energy equals its degrees of freedom. Weyl's law counts those with no
    factorization: where the density is f, the fit resolves wavenumbers up to (f / smoothing)^¼.
    """
    xp = plain.xp
    penalty = plain.penalty
    assert isinstance(penalty, Curvature)
    count, corners = plain.simplices.shape
    volumes = plain.volumes
    densities = xp.exp(values[plain.simplices].mean(1))
    at_hinges = xp.exp(values[penalty.stencils.vertices].mean(1))
    energies = size * penalty.weights * penalty.residuals(values) ** 2

    def balanced(smoothing: Scalar) -> Scalar:
        modes = volumes * (0.4 * (densities / smoothing) ** 0.25) ** (corners - 1)
        degrees = (modes / (1 + modes * count / len(values))).sum()
        # Where the density is far below the smoothing, the plain fit would be flat.
        energy = (energies * at_hinges / (at_hinges + smoothing)).sum()
        return xp.minimum((smoothing * degrees / (energy + 1e-300)) ** 0.5, tuning.MAX_WEIGHT / size)

    return _loops.repeat(xp, 10, balanced, 1 / size)
