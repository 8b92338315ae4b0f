"""Quantiles of any distribution function, by Newton's method inside a shrinking bracket."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxj.backend import loops
from jaxj.backend.arrays import AnyArray, namespace, stop_gradient
from jaxj.backend.opaque import opaque

_MAX_STEPS = 200  # at worst every other step halves the bracket, which float64 allows 64 times


class _Search(NamedTuple):
    p: Float[Any, " n"]
    lower: Float[Any, " n"]
    upper: Float[Any, " n"]
    point: Float[Any, " n"]
    last_move: Float[Any, " n"]
    resolution: Float[Any, " n"]
    steps_left: Int[Any, " n"]
    labels: tuple[Any, ...]


def invert_distribution(
    evaluate: Callable[..., tuple[Any, Any]],
    law: Any,
    p: Float[AnyArray, " n"],
    lower: Float[AnyArray, " n"],
    upper: Float[AnyArray, " n"],
    guess: Float[AnyArray, " n"] | None = None,
    *labels: Any,
) -> Float[Any, " n"]:
    """The points where a distribution function reaches p, with derivatives in p and in the law.

    `evaluate(law, points, *labels)` gives that function and its density. Each label has an entry
    for each point, such as the member of a batch that it belongs to.
    """
    xp = namespace(law, p)
    still, target, lower, upper = stop_gradient((law, p, lower, upper))
    eps = float(np.finfo(lower.dtype).eps)

    def step(search: _Search) -> _Search:
        tail, density = evaluate(still, search.point, *search.labels)
        reached = tail >= search.p
        lower = xp.where(reached, search.lower, search.point)
        upper = xp.where(reached, search.point, search.upper)
        # On the log of the tail, so that an exponential tail takes one step.
        usable = (tail > 0) & (density > 0) & (search.p > 0)
        ratio = xp.where(usable, search.p, 1) / xp.where(usable, tail, 1)
        move = xp.log(ratio) * tail / xp.where(usable, density, 1)
        newton = search.point + move
        trusted = usable & (lower <= newton) & (newton <= upper)
        is_exact = trusted & (abs(ratio - 1) <= 256 * eps)
        trusted &= is_exact | (abs(move) <= search.last_move / 2)
        point = xp.where(trusted, newton, (lower + upper) / 2)
        # Once the steps shrink quadratically, the one after this would be below rounding.
        is_quadratic = abs(move) <= 1e-3 * search.last_move
        is_exact |= trusted & is_quadratic & (abs(ratio - 1) <= eps**0.5 / 4)
        is_tight = upper - lower <= search.resolution
        is_exact |= trusted & (abs(move) <= search.resolution)
        active = search.steps_left > 0
        return search._replace(
            lower=lower,
            upper=upper,
            point=xp.where(active, xp.where(is_tight, upper, point), search.point),
            last_move=abs(point - search.point),
            steps_left=xp.where(is_exact | is_tight | ~active, 0, search.steps_left - 1),
        )

    width = upper - lower
    resolution = 2 * eps * xp.maximum(abs(lower), abs(upper))
    steps = xp.where(width > 0, _MAX_STEPS, 0)
    first = lower + width / 2 if guess is None else xp.clip(stop_gradient(guess), lower, upper)
    search = _Search(target, lower, upper, first, 2 * width, resolution, steps, labels)
    point = loops.while_any_row(xp, lambda rows: rows.steps_left > 0, step, search).point
    if xp is np:
        return point
    return opaque(functools.partial(_as_root, evaluate), law, p, point, labels)


def _as_root(
    evaluate: Callable[..., tuple[Any, Any]],
    law: Any,
    p: Float[AnyArray, " n"],
    point: Float[AnyArray, " n"],
    labels: tuple[Any, ...],
) -> Float[Any, " n"]:
    """The point, with its derivatives of every order by the implicit function theorem."""

    def divide(times_density: Callable[[Any], Any], change: Any) -> Any:
        density = times_density(jnp.ones_like(point))
        return change / jnp.where(density > 0, density, 1)

    def excess(t: Any) -> Any:
        return evaluate(law, t, *labels)[0] - p

    return lax.custom_root(excess, point, lambda _, root: root, divide)
