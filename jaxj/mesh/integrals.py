"""Exact integrals of exp ψ over a mesh: ∫ exp ψ = Σ_j |D_j| J(ψ at the corners of simplex j)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxj._arrays import AnyArray, combine, held_still, log_sum_exp, namespace, with_rank
from jaxj.mesh.mapping import Mapping
from jaxj.mesh.normalizer import log_normalizer
from jaxj.special.integrals import J, log_J, log_J_and_mean

Values = Float[AnyArray, "*batch vertices"]


def _log_determinants(mapping: Mapping, values: Values) -> Float[Any, "... simplices"]:
    return with_rank(mapping.log_determinants().astype(values.dtype), values.ndim)


def integrate_exp(mapping: Mapping, values: Values) -> Float[Any, "*batch"]:
    sizes = namespace(values).exp(_log_determinants(mapping, values))
    return (sizes * J(values[..., mapping.simplices])).sum(-1)


def log_masses(mapping: Mapping, values: Values) -> Float[Any, "*batch simplices"]:
    """log ∫ exp ψ over each simplex."""
    return _log_determinants(mapping, values) + log_J(values[..., mapping.simplices])


def corner_heights(mapping: Mapping, values: Values) -> Float[Any, "*batch simplices corners"]:
    """ψ at the corners, raised by log |D_j|, so that their J is each simplex's mass."""
    return values[..., mapping.simplices] + _log_determinants(mapping, values)[..., None]


def log_integrate_exp(mapping: Mapping, values: Values) -> Float[Any, "*batch"]:
    if namespace(mapping, values) is np:
        return log_sum_exp(log_masses(mapping, values))
    log_determinants = mapping.log_determinants().astype(values.dtype)
    return log_normalizer(*map(jnp.asarray, (mapping.simplices, log_determinants, values)))


def normalized(mapping: Mapping, values: Values) -> Float[Any, "*batch vertices"]:
    """The values less the constant that makes ∫ exp ψ one, with twins made equal."""
    if mapping.topology.has_twins:
        values = values[..., mapping.topology.twins]
    values = values - held_still(values[..., mapping.simplices.ravel()].max(-1, keepdims=True))
    return values - log_integrate_exp(mapping, values)[..., None]


def shares_and_centres(
    mapping: Mapping, values: Float[AnyArray, " vertices"]
) -> tuple[Float[Any, " simplices"], Float[Any, "simplices d"]]:
    """The probability of each simplex, and the mean within it in local coordinates."""
    log_integrals, means = log_J_and_mean(values[mapping.simplices])
    logs = mapping.log_determinants() + log_integrals
    shares = namespace(values).exp(logs - log_sum_exp(logs))
    return shares, combine(means, mapping.local()[mapping.simplices])
