"""Exact moments of a density, from the gradient and the Hessian of log J on each simplex."""

from typing import Any

from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, dot, log_sum_exp, matmul, namespace, stop_gradient
from jaxj.density.queries import pointwise, regions
from jaxj.density.sampling import barycentric
from jaxj.density.tail import Product
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_mesh
from jaxj.mesh.integrals import corner_heights, log_masses, shares_and_centres
from jaxj.mesh.spherical import SphericalChart
from jaxj.special.integrals import barycentric_covariance, log_J_and_mean, second_derivatives

Values = Float[AnyArray, " vertices"]


@on_mesh
def mean(chart: Chart, values: Values, tail: Product | None) -> Float[Any, " d"]:
    shares, centres = shares_and_centres(chart, values)
    local = matmul(shares, centres)
    of_body = chart.frame.from_local(local[None])[0]
    return of_body if tail is None else of_body + tail.mixed(0, _of_tail(chart, local, tail)[0])


def _of_tail(
    chart: Chart, local_mean: Float[Any, " d"], tail: Product
) -> tuple[Float[Any, " d"], Float[Any, " d"]]:
    """The step from the body's mean to the tail's, and the tail's variances."""
    xp = namespace(chart, tail)
    means, variances = xp.asarray([column.mean_and_variance() for column in tail.columns]).T
    frame = chart.frame
    return means - (frame.origin_residual + matmul(local_mean, frame.colouring)), variances


@on_mesh
def covariance(chart: Chart, values: Values, tail: Product | None) -> Float[Any, "d d"]:
    """That within the simplices plus that between them."""
    shares, centres = shares_and_centres(chart, values)
    spread = centres - matmul(shares, centres)[None]
    between = spread[:, None] * spread[..., None]
    arms = chart.local()[chart.simplices] - centres[:, None]
    within = matmul(arms.mT, matmul(barycentric_covariance(values[chart.simplices]), arms))
    local = (shares[:, None, None] * (within + between)).sum(0)
    colouring = chart.frame.colouring
    if chart.motion is None:
        colouring = namespace(local).linalg.inv(chart.frame.whitening.astype(float))
    result = matmul(colouring.T, matmul(local, colouring))
    if tail is not None:
        xp = namespace(result)
        step, variances = _of_tail(chart, matmul(shares, centres), tail)
        between = xp.exp(tail.log_shares.sum()) * xp.outer(step, step)
        result = tail.mixed(result, xp.diag(variances)) + between
    return (result + result.T) / 2


@on_mesh
def mode(chart: Chart, values: Values, tail: Product | None) -> Float[Any, " d"]:
    used = chart.simplices.ravel()
    logs = pointwise.at_vertices(chart, stop_gradient(values), tail)[used]
    vertex = chart.as_users(chart.vertices()[used[logs.argmax()]])
    if tail is None:
        return vertex
    xp = namespace(chart, tail)
    peak = xp.stack([column.centre for column in tail.columns])  # which wins in a far conditional
    is_higher = pointwise.at_offsets(chart, stop_gradient(values), tail, peak[None])[0] > logs.max()
    return xp.where(is_higher, chart.frame.origin + peak, vertex)


@on_mesh
def entropy(chart: Chart, values: Values, tail: Product | None) -> Float[Any, ""]:
    if tail is not None:
        heights, (depths,) = regions.depths(chart, values, tail)
        logs, means = log_J_and_mean(heights)
        return matmul(namespace(logs).exp(logs - log_sum_exp(logs)), dot(means, depths))
    logs = log_masses(chart, values)
    log_shares = logs - log_sum_exp(logs)
    within = barycentric.entropy(values[chart.simplices]) + chart.log_determinants()
    shares = namespace(values).exp(log_shares)
    if not isinstance(chart, SphericalChart):
        return matmul(shares, within - log_shares)
    moments = second_derivatives(corner_heights(chart, values - log_sum_exp(logs)))
    return matmul(shares, within - log_shares) - chart.mean_log_jacobian(moments)
