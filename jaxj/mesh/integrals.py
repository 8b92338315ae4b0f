"""Exact integrals of exp ψ over a mesh: ∫ exp ψ = Σ_j |D_j| J(ψ at the corners of simplex j)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, combine, log_sum_exp, namespace, stop_gradient, with_rank
from jaxj.mesh.chart import Chart
from jaxj.mesh.normalizer import log_normalizer
from jaxj.special.integrals import J, log_J, log_J_and_mean

Values = Float[AnyArray, "*batch vertices"]


def _log_determinants(chart: Chart, values: Values) -> Float[Any, "... simplices"]:
    return with_rank(chart.log_determinants().astype(values.dtype), values.ndim)


def integrate_exp(chart: Chart, values: Values) -> Float[Any, "*batch"]:
    sizes = namespace(values).exp(_log_determinants(chart, values))
    return (sizes * J(values[..., chart.simplices])).sum(-1)


def log_masses(chart: Chart, values: Values) -> Float[Any, "*batch simplices"]:
    """log ∫ exp ψ over each simplex."""
    return _log_determinants(chart, values) + log_J(values[..., chart.simplices])


def corner_heights(chart: Chart, values: Values) -> Float[Any, "*batch simplices corners"]:
    """ψ at the corners, raised by log |D_j|, so that their J is each simplex's mass."""
    return values[..., chart.simplices] + _log_determinants(chart, values)[..., None]


def log_integrate_exp(chart: Chart, values: Values) -> Float[Any, "*batch"]:
    if namespace(chart, values) is np:
        return log_sum_exp(log_masses(chart, values))
    log_determinants = chart.log_determinants().astype(values.dtype)
    return log_normalizer(*map(jnp.asarray, (chart.simplices, log_determinants, values)))


def normalized(chart: Chart, values: Values) -> Float[Any, "*batch vertices"]:
    """The values less the constant that makes ∫ exp ψ one, with twins made equal."""
    if chart.topology.has_twins:
        values = values[..., chart.topology.twins]
    values = values - stop_gradient(values[..., chart.simplices.ravel()].max(-1, keepdims=True))
    return values - log_integrate_exp(chart, values)[..., None]


def shares_and_centres(
    chart: Chart, values: Float[AnyArray, " vertices"]
) -> tuple[Float[Any, " simplices"], Float[Any, "simplices d"]]:
    """The probability of each simplex, and the mean within it in local coordinates."""
    log_integrals, means = log_J_and_mean(values[chart.simplices])
    logs = chart.log_determinants() + log_integrals
    shares = namespace(values).exp(logs - log_sum_exp(logs))
    return shares, combine(means, chart.local()[chart.simplices])
