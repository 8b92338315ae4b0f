"""Exact moments of a density, from the gradient and the Hessian of log J on each simplex."""

from typing import Any

from jaxtyping import Float

from jaxj._arrays import AnyArray, held_still, log_sum_exp, matmul, namespace
from jaxj.density.sampling import barycentric
from jaxj.mesh.dispatch import on_mesh
from jaxj.mesh.integrals import corner_heights, log_masses, shares_and_centres
from jaxj.mesh.mapping import Mapping
from jaxj.mesh.spherical import SphericalMapping
from jaxj.special.integrals import barycentric_covariance, second_derivatives

Values = Float[AnyArray, " vertices"]


@on_mesh
def mean(mapping: Mapping, values: Values) -> Float[Any, " d"]:
    shares, centres = shares_and_centres(mapping, values)
    return mapping.frame.from_local(matmul(shares, centres)[None])[0]


@on_mesh
def covariance(mapping: Mapping, values: Values) -> Float[Any, "d d"]:
    """That within the simplices plus that between them."""
    shares, centres = shares_and_centres(mapping, values)
    spread = centres - matmul(shares, centres)[None]
    between = spread[:, None] * spread[..., None]
    arms = mapping.local()[mapping.simplices] - centres[:, None]
    within = matmul(arms.mT, matmul(barycentric_covariance(values[mapping.simplices]), arms))
    local = (shares[:, None, None] * (within + between)).sum(0)
    colouring = mapping.frame.colouring
    if mapping.motion is None:
        colouring = namespace(local).linalg.inv(mapping.frame.whitening.astype(float))
    result = matmul(colouring.T, matmul(local, colouring))
    return (result + result.T) / 2


@on_mesh
def mode(mapping: Mapping, values: Values) -> Float[Any, " d"]:
    used = mapping.simplices.ravel()
    return mapping.as_users(mapping.vertices()[used[held_still(values)[used].argmax()]])


@on_mesh
def entropy(mapping: Mapping, values: Values) -> Float[Any, ""]:
    logs = log_masses(mapping, values)
    log_shares = logs - log_sum_exp(logs)
    within = barycentric.entropy(values[mapping.simplices]) + mapping.log_determinants()
    shares = namespace(values).exp(log_shares)
    if not isinstance(mapping, SphericalMapping):
        return matmul(shares, within - log_shares)
    moments = second_derivatives(corner_heights(mapping, values - log_sum_exp(logs)))
    return matmul(shares, within - log_shares) - mapping.mean_log_jacobian(moments)
