"""The uncertainty of a curvature fit: the Laplace approximation to its posterior.

With the penalty as a prior, ψ at the vertices is about normal, with covariance H⁻¹ / n. Where the
data are sparse that normal law is too generous upward, since a higher density there would have
produced points. So upward deviations are compressed by the cube-root scale on which a Poisson
rate is nearly normal (Wilson and Hilferty).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray
from scipy.special import ndtri

from jaxj import _loops
from jaxj import _tuning as tuning
from jaxj._arrays import (
    AnyArray,
    ArrayLike,
    dot,
    is_traced,
    matmul,
    namespace,
)
from jaxj._precision import in_float64
from jaxj.density.density import Density, batch_for_vmap
from jaxj.density.mesh_law import normalized_values
from jaxj.fitting.result import Fit, Uncertainty
from jaxj.linalg.threads import one_thread
from jaxj.mesh import integrals
from jaxj.mesh.dispatch import on_mesh, on_rows
from jaxj.mesh.mapping import Mapping, Query
from jaxj.penalized.likelihood import pieces
from jaxj.penalized.likelihood.interface import Exact
from jaxj.penalized.likelihood.observations import Rounding
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.penalties.reference import most_alternatives
from jaxj.penalized.selection import evidence
from jaxj.penalized.selection.prior_mean import Sensitivity
from jaxj.penalized.solver.hessian import Hessian
from jaxj.penalized.solver.layout import band_for, pattern_for
from jaxj.penalized.solver.problem import Problem

_SIMULATIONS = 1000  # for the width of a simultaneous band
_MAX_NOISE = 2**24  # numbers that they draw at once


class _Inputs(NamedTuple):
    values: Vector
    penalty: Curvature
    smoothing: Scalar
    size: Scalar


@dataclasses.dataclass(frozen=True)
class Laplace(Uncertainty):
    def band(
        self, fit: Fit, x: ArrayLike, level: float, simultaneous: bool
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        mesh = fit.density.mesh
        query = mesh.mapping.checked_query(x)
        inputs = _checked(fit)
        with one_thread():
            spread = _spread(mesh, inputs, level=level, simultaneous=simultaneous)
        return _band(mesh, inputs.values, spread, query, axes=query.slack.ndim)

    def log_evidence(self, fit: Fit) -> Float[Array, ""]:
        inputs = _checked(fit)
        with one_thread():
            return _log_evidence(fit.density.mesh, inputs, fit.penalty.rounding, fit.log_likelihood)

    def sample_densities(self, fit: Fit, key: PRNGKeyArray, count: int) -> Density:
        mesh = fit.density.mesh
        inputs = _checked(fit)
        with one_thread():
            values = _draw(mesh, inputs, _white_noise(key, count, inputs))
        return batch_for_vmap(mesh, values)


def _checked(fit: Fit) -> _Inputs:
    if reason := fit.penalty.penalty.why_no_posterior:
        raise ValueError(
            f"This fit has no bands, evidence or posterior draws: {reason}. Fit with "
            'penalty="curvature", or bootstrap the fit with weights.'
        )
    if fit.density.batch_shape:
        raise ValueError("This is a batch of fits. Use jax.vmap to ask each of them.")
    if not is_traced(fit.converged) and not fit.converged:
        raise ValueError(
            "This fit did not converge, so it has no posterior to give. Raise max_steps."
        )
    return _Inputs(
        normalized_values(fit.density), fit.penalty.penalty, fit.smoothing, fit.effective_size
    )


def _white_noise(key: PRNGKeyArray, count: int, inputs: _Inputs) -> Float[AnyArray, "count k"]:
    """Its width is rounded up, so that meshes of many sizes share one compilation."""
    dim = inputs.penalty.stencils.vertices.shape[1] - 2
    width = len(inputs.values) + most_alternatives(dim)
    noise = jax.random.normal(key, (count, 1 << width.bit_length()), inputs.values.dtype)
    return namespace(noise).asarray(noise)


def _with_float64(function: Callable[..., Any]) -> Callable[..., Any]:
    """The Hessian on a fine or graded mesh is too stiff for float32, which NumPy never uses."""

    def run(mapping: Mapping, inputs: _Inputs, *others: Any, **static: Any) -> Any:
        given = functools.partial(function, **static)
        if namespace(mapping) is np:
            return given(mapping, inputs, *others)
        return in_float64(given, inputs.values.dtype, mapping, inputs, *others)

    return run


def _hessian(mapping: Mapping, inputs: _Inputs, draws: bool = False) -> Hessian:
    """At the solution, in units in which the mode's density is one.

    What a factor `draws` from given noise depends on its order. So there the host takes the band's
    order, as a compiled program would.
    """
    topology = mapping.topology
    pattern = None
    if namespace(mapping) is np:
        is_banded = draws and band_for(topology.rank, topology.bandwidth) is not None
        pattern = pattern_for(mapping, topology.rank if is_banded else None)
    top = inputs.values[mapping.simplices].max()
    no_data = Exact(0 * inputs.values)
    problem = Problem.on(mapping, -top, no_data, inputs.penalty, inputs.smoothing, pattern)
    if problem.layout is None:
        raise ValueError(
            "This fit's mesh is too large for a compiled program to factor its Hessian, which "
            "bands, the evidence and posterior draws need. Ask outside jit, or use a coarser mesh."
        )
    return Hessian.at(problem, inputs.values - top)


@on_mesh
def _log_evidence(
    mapping: Mapping, inputs: _Inputs, rounding: Rounding | None, log_likelihood: Scalar
) -> Scalar:
    if rounding is not None:
        rounded, moments = rounding.likelihood(mapping, Exact(0 * inputs.values))
        total = rounded.value(inputs.values) + mapping.mean_log_jacobian(moments)
        log_likelihood = total / rounded.weights.sum()
    return _integrated(mapping, inputs, log_likelihood)


@_with_float64
def _integrated(mapping: Mapping, inputs: _Inputs, log_likelihood: Scalar) -> Scalar:
    return evidence.log_evidence(_hessian(mapping, inputs), log_likelihood, inputs.size)


class _Posterior:
    """The normal law of the change in the normalized ψ."""

    def __init__(self, mapping: Mapping, inputs: _Inputs, draws: bool) -> None:
        inputs = inputs._replace(penalty=inputs.penalty.widened(inputs.smoothing))
        self.hessian = _hessian(mapping, inputs, draws)
        self.problem = self.hessian.problem
        self.size = inputs.size
        self.masses = self.problem.sum_at_vertices(self.hessian.masses.sum(2))
        self.trust = self.problem.xp.ones_like(self.masses)
        if mapping.topology.piece_count > 1:
            self.trust = pieces.trust(mapping, self.size * self.hessian.masses.sum((1, 2)))
        self.further = inputs.values[None][:0]
        alternatives = inputs.penalty.alternative_means(mapping)
        if len(alternatives):
            sensitivity = Sensitivity.of(alternatives, self.hessian, self.size)
            self.further = self._normalized(sensitivity.standard_errors())

    def _normalized(self, changes: Float[Any, "k vertices"]) -> Float[Any, "k vertices"]:
        return changes - matmul(changes, self.masses)[:, None]

    def covariances(self) -> Float[Any, "simplices corners corners"]:
        """Between the corners of each simplex. The 1 is the constant that normalizing removes."""
        at_corners = self.further.T[self.problem.simplices]
        return (self.hessian.inverse_on_simplices() - 1) / self.size + matmul(
            at_corners, at_corners.mT
        )

    def deviations(self, noise: Float[Any, "count k"]) -> Float[Any, "count vertices"]:
        assert self.hessian.factor is not None
        count = len(self.masses)
        changes = self.hessian.factor.colour(noise[:, :count]) * self.trust[None] / self.size**0.5
        return self._normalized(changes) + matmul(
            noise[:, count : count + len(self.further)], self.further
        )

    def largest_deviation(self, covariances: Float[Any, "simplices k k"], level: float) -> Scalar:
        """A quantile of the largest standardized deviation over the vertices, by simulation."""
        problem = self.problem
        xp = problem.xp
        totals = problem.sum_at_vertices(covariances.diagonal(axis1=1, axis2=2))
        corners = problem.sum_at_vertices(xp.ones(problem.simplices.shape, totals.dtype))
        variances = xp.where(problem.unused, 1, totals / xp.maximum(corners, 1))
        width = len(totals) + len(self.further)
        rng = np.random.default_rng(0)
        largest = []
        for rows in np.array_split(range(_SIMULATIONS), 1 + _SIMULATIONS * width // _MAX_NOISE):
            noise = rng.normal(size=(len(rows), width)).astype(totals.dtype)
            scores = abs(self.deviations(noise)) / variances[None] ** 0.5
            largest.append(xp.where(problem.unused[None], 0, scores).max(1, initial=0))
        return xp.quantile(xp.concatenate(largest), level)


def _compress(deviations: Float[AnyArray, "..."]) -> Float[Any, "..."]:
    xp = namespace(deviations)
    return xp.minimum(deviations, 0) + 3 * xp.log1p(xp.maximum(deviations, 0) / 3)


@on_mesh
@_with_float64
def _draw(
    mapping: Mapping, inputs: _Inputs, noise: Float[AnyArray, "count k"]
) -> Float[Any, "count vertices"]:
    changes = _compress(_Posterior(mapping, inputs, draws=True).deviations(noise))

    def normalized(block: Float[Any, "b vertices"]) -> Float[Any, "b vertices"]:
        return integrals.normalized(mapping, block)

    size = max(1, 2**17 // len(mapping.simplices))
    return _loops.map_blocks(normalized, inputs.values[None] + changes, size)


class _Spread(NamedTuple):
    covariances: Float[Any, "simplices corners corners"]
    multiple: Scalar  # of the standard error, that a band reaches


@on_mesh
@_with_float64
def _spread(mapping: Mapping, inputs: _Inputs, level: float, simultaneous: bool) -> _Spread:
    posterior = _Posterior(mapping, inputs, draws=simultaneous)
    covariances = posterior.covariances()
    multiple = ndtri((1 + level) / 2)
    if simultaneous:
        multiple = tuning.SIMULTANEOUS_ALLOWANCE * posterior.largest_deviation(covariances, level)
    return _Spread(covariances, multiple)


@on_rows
def _band(
    mapping: Mapping, values: Vector, spread: _Spread, query: Query
) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    xp = namespace(mapping)
    location = mapping.locate(query)
    simplex, barycentric = location
    variances = dot(barycentric, dot(spread.covariances[simplex], barycentric[:, None]))
    # Outside the mesh the variance is zero, where a square root has no derivative.
    errors = xp.where(variances <= 0, 0, xp.where(variances <= 0, 1, variances) ** 0.5)
    reach = spread.multiple * errors
    centre = mapping.values_at(values, location, -np.inf)
    centre = xp.where(xp.isnan(query.points).any(1), np.nan, centre)
    return xp.exp(centre - reach), xp.exp(centre + _compress(reach))
