"""Exact integrals of exp ψ over a mesh: ∫ exp ψ = Σ_j |D_j| J(ψ at the corners of simplex j)."""

from typing import Any

from jaxtyping import Float

from jaxj._arrays import AnyArray, combine, held_still, log_sum_exp, namespace
from jaxj.mesh.mapping import Mapping
from jaxj.special.integrals import J, log_J, log_J_and_mean

Values = Float[AnyArray, " vertices"]


def integrate_exp(mapping: Mapping, values: Values) -> Float[Any, ""]:
    sizes = namespace(values).exp(mapping.log_determinants()).astype(values.dtype)
    return (sizes * J(values[mapping.simplices])).sum()


def log_masses(mapping: Mapping, values: Values) -> Float[Any, " simplices"]:
    """log ∫ exp ψ over each simplex."""
    return mapping.log_determinants().astype(values.dtype) + log_J(values[mapping.simplices])


def corner_heights(mapping: Mapping, values: Values) -> Float[Any, "simplices d+1"]:
    """ψ at the corners, raised by log |D_j|, so that their J is each simplex's mass."""
    return values[mapping.simplices] + mapping.log_determinants()[:, None]


def log_integrate_exp(mapping: Mapping, values: Values) -> Float[Any, ""]:
    return log_sum_exp(log_masses(mapping, values))


def normalized(mapping: Mapping, values: Values) -> Float[Any, " vertices"]:
    """The values less the constant that makes ∫ exp ψ one, with twins made equal."""
    if any(mapping.topology.periodic):
        values = values[mapping.topology.twins]
    values = values - held_still(values[mapping.simplices].max())
    return values - log_integrate_exp(mapping, values)


def shares_and_centres(
    mapping: Mapping, values: Values
) -> tuple[Float[Any, " simplices"], Float[Any, "simplices d"]]:
    """The probability of each simplex, and the mean within it in local coordinates."""
    log_integrals, means = log_J_and_mean(values[mapping.simplices])
    logs = mapping.log_determinants() + log_integrals
    shares = namespace(values).exp(logs - log_sum_exp(logs))
    return shares, combine(means, mapping.local()[mapping.simplices])
