"""Pathwise derivatives for exact draws of the continuous categorical law.

Draw the coordinates in turn, and let r_j = u_j + u_{j+1} + … be what is left before the j-th.
With k classes, and G_j(r) = (k − j − 1) log r + log J(r (y_j − y_j, y_{j+1} − y_j, …)), the chance
that u_j is as large as it was is exp(G_j(r_{j+1}) − G_j(r_j)). Holding each of those chances still
as y moves gives a linear recurrence for the changes in r, however the draw was made.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxj.backend import loops
from jaxj.backend.arrays import dot, fusion_barrier
from jaxj.backend.opaque import opaque
from jaxj.density.sampling.barycentric import centred
from jaxj.special import log_J_and_mean

Rows = Float[Array, "rows k"]


def attach(draws: Rows, logits: Rows) -> Rows:
    """The draws, with the derivatives in the logits that keep them draws from the law."""
    return opaque(_attach, draws, logits)


@jax.custom_jvp
def _attach(draws: Rows, logits: Rows) -> Rows:
    return draws


@_attach.defjvp
def _attach_jvp(primals: tuple[Rows, Rows], tangents: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
    draws = _attach(*primals)
    logits = centred(primals[1])
    left = lax.cumsum(draws, 1, reverse=True)
    before, after = left[:, :-1], left[:, 1:]
    log_before, pull_before, slope_before = _tail_terms(logits, before)
    log_after, pull_after, slope_after = _tail_terms(logits, after)

    # That slope is a hazard. Where it is small its sum cancels, so a ratio of J's takes over.
    last = draws[:, -1:] * logits[:, -1:]
    log_rest = jnp.concatenate([log_before[:, 1:], last], 1)
    is_small = slope_after * after < 0.05
    ratio = jnp.exp(jnp.where(is_small, log_rest - log_after, 0)) / after
    hazard = jnp.where(is_small, ratio, slope_after)

    change = tangents[1]
    pulls = pull_before - pull_after
    total = dot(pulls, fusion_barrier(change)[:, None])
    forcing = (total - fusion_barrier(pulls.sum(-1)) * change[:, :-1]) / hazard

    def step(moved: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array]]:
        carried, forced = row
        moved = carried * moved + forced
        return moved, (moved,)

    columns = (slope_before / hazard).T, forcing.T
    (moves,) = loops.scan(jnp, step, jnp.zeros_like(draws[:, 0]), columns)
    moves = jnp.pad(moves.T, [(0, 0), (1, 1)])
    return draws, moves[:, :-1] - moves[:, 1:]


def _tail_terms(
    logits: Rows, left: Float[Array, "rows k-1"]
) -> tuple[Float[Array, "rows k-1"], Float[Array, "rows k-1 k"], Float[Array, "rows k-1"]]:
    """For each j: log J(r y_j, r y_{j+1}, …), its gradient in y, and the slope of G_j, at r."""
    classes = logits.shape[1]
    stages = np.arange(classes - 1)
    is_left = (np.arange(classes) >= stages[:, None])[None]
    # A node this far down only divides J by its distance, so one size of J serves every j.
    far = lax.stop_gradient(classes - logits.min(1, keepdims=True)) / jnp.finfo(logits.dtype).eps
    nodes = jnp.where(
        is_left, fusion_barrier(left)[..., None] * fusion_barrier(logits)[:, None], -far[..., None]
    )
    logs, means = log_J_and_mean(nodes)
    means = jnp.where(is_left, means, 0)
    rises = fusion_barrier(logits)[:, None] - fusion_barrier(logits)[:, :-1, None]
    slopes = (classes - 1 - stages[None]).astype(left.dtype) / left + dot(means, rises)
    return (
        logs + stages[None].astype(left.dtype) * jnp.log(far),
        fusion_barrier(left)[..., None] * means,
        slopes,
    )
