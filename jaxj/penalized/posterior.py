"""What a curvature fit answers about its own error: bands, posterior draws and the evidence."""

import dataclasses
from typing import Any

import jax
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj.backend import loops
from jaxj.backend.arrays import (
    AnyArray,
    ArrayLike,
    is_traced,
    namespace,
)
from jaxj.density.density import Density, batch_for_vmap
from jaxj.density.mesh_law import normalized_values, parts_of, tail_of
from jaxj.density.queries import line
from jaxj.fitting.result import Fit, Uncertainty
from jaxj.linalg.threads import one_thread
from jaxj.mesh import integrals
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_mesh
from jaxj.mesh.mesh import query_of
from jaxj.penalized import bands, open_tails
from jaxj.penalized.laplace import Inputs, Posterior, compress, hessian_of, with_float64
from jaxj.penalized.likelihood.incomplete import WINDOW_CONTRASTS
from jaxj.penalized.penalties.interface import Scalar
from jaxj.penalized.penalties.reference import most_alternatives
from jaxj.penalized.selection import evidence


@dataclasses.dataclass(frozen=True)
class Laplace(Uncertainty):
    def band(
        self, fit: Fit, x: ArrayLike, level: float, simultaneous: bool
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        mesh = fit.density.mesh
        query = query_of(mesh, x)
        inputs = _checked(fit)
        with one_thread():
            spread = bands.density_spread(mesh, inputs, level=level, simultaneous=simultaneous)
        return bands.of_density(
            *parts_of(fit.density), spread, query, axes=query.slack.ndim, level=level
        )

    def curve_band(
        self, fit: Fit, x: ArrayLike, level: float, simultaneous: bool, kind: str
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        mesh = fit.density.mesh
        offsets = line.as_offsets(mesh, x)
        inputs = _checked(fit)
        with one_thread():
            spread = bands.curve_spread(
                mesh, inputs, level=level, simultaneous=simultaneous, kind=kind
            )
        parts = *parts_of(fit.density), spread, inputs.size
        return bands.of_curve(*parts, offsets, axes=offsets.ndim, kind=kind, level=level)

    def log_evidence(self, fit: Fit) -> Float[Array, ""]:
        inputs = _checked(fit)
        with one_thread():
            return _log_evidence(fit.density.mesh, inputs, fit.penalty.log_likelihood)

    def sample_densities(self, fit: Fit, key: PRNGKeyArray, count: int) -> Density:
        mesh = fit.density.mesh
        inputs = _checked(fit)
        with one_thread():
            values = _draw(mesh, inputs, _white_noise(key, count, inputs))
        return batch_for_vmap(mesh, values, tail_of(fit.density))


def _checked(fit: Fit) -> Inputs:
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
    figures = fit.smoothing, fit.effective_size, fit.penalty.censored
    return Inputs(normalized_values(fit.density), fit.penalty.penalty, *figures)


def _white_noise(key: PRNGKeyArray, count: int, inputs: Inputs) -> Float[AnyArray, "count k"]:
    """Its width is rounded up, so that meshes of many sizes share one compilation."""
    dim = inputs.penalty.stencils.vertices.shape[1] - 2
    width = (
        len(inputs.values)
        + most_alternatives(dim)
        + WINDOW_CONTRASTS * (inputs.censored is not None)
    )
    noise = jax.random.normal(key, (count, 1 << width.bit_length()), inputs.values.dtype)
    return namespace(noise).asarray(noise)


@on_mesh
@with_float64
def _log_evidence(chart: Chart, inputs: Inputs, log_likelihood: Scalar) -> Scalar:
    return evidence.log_evidence(hessian_of(chart, inputs), log_likelihood, inputs.size)


@on_mesh
@with_float64
def _draw(
    chart: Chart, inputs: Inputs, noise: Float[AnyArray, "count k"]
) -> Float[Any, "count vertices"]:
    deviations = Posterior(chart, inputs, draws=True).deviations(noise)

    def drawn(block: Float[Any, "b vertices"]) -> Float[Any, "b vertices"]:
        draws = inputs.values[None] + compress(block)
        if inputs.censored is not None:
            draws = open_tails.held(chart, inputs.values, block, draws, inputs.censored.observed)
        return integrals.normalized(chart, draws)

    size = max(1, 2**17 // len(chart.simplices))
    return loops.map_blocks(drawn, deviations, size)
