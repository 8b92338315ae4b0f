"""The compiled steps of the fit: Adam on each member's penalized likelihood, in minibatches."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float, Int

from jaxj.backend.compile import always_compiled
from jaxj.backend.devices import by_platform
from jaxj.conditional.ensemble.network import Parameters

# Of the smoothing, for each array. The hidden layers are drawn toward their random start, since
# at zero they could never leave it. What all rows share is cheaper than what tells them apart.
PRECISIONS = Parameters(
    gains=0.0,
    first=0.1,
    first_bias=0.1,
    second=0.1,
    second_bias=0.1,
    last=1.0,
    last_bias=0.1,
    direct=1.0,
)

_SOFTNESS = 0.01  # of the corner of a gain's size
_OPTIMIZER = optax.chain(optax.clip_by_global_norm(2.0), optax.scale_by_adam(b2=0.98))


class Table(NamedTuple):
    """Rows, with each member's centre for them. The `targets` hold the responses, and their
    `log_ratios` is a member's likelihood."""

    features: Float[Any, "rows features"]
    centres: Float[Any, "members rows"]
    targets: Any


class Members(NamedTuple):
    """What stays as it is: each member's start and its prior's mean, and what all share."""

    start: Any
    anchors: Parameters
    shared: Any


class State(NamedTuple):
    """The running mean of the steps is the estimate, which has far less of their noise."""

    parameters: Parameters
    mean: Parameters
    optimizer: Any


class Pace(NamedTuple):
    """For each member.

    Attributes:
        smoothing: The weight of the squares, for one row.
        step: Adam's.
        forgetting: The rate of the running mean.
        lasso: The weight of the gains' sizes, by which a member can drop a feature.
    """

    smoothing: Float[Any, "*members"]
    step: Float[Any, "*members"]
    forgetting: Float[Any, "*members"]
    lasso: Float[Any, "*members"]


@always_compiled
def first_state(anchors: Parameters) -> State:
    return State(anchors, anchors, jax.vmap(_OPTIMIZER.init)(anchors))


@always_compiled
def descend(
    state: State,
    members: Members,
    table: Table,
    batches: Int[Any, "members steps rows"],
    pace: Pace,
) -> State:
    """One step for each batch of the table's rows."""

    def of_member(own: tuple[State, Any, Parameters, Any, Any, Pace]) -> State:
        state, start, anchors, centres, batches, pace = own
        log_ratios = functools.partial(_log_ratios, start, members.shared, table, centres)

        def loss(parameters: Parameters, rows: Int[Array, " rows"]) -> Float[Array, ""]:
            triples = zip(PRECISIONS, parameters, anchors, strict=True)
            penalty = sum(weight * ((each - anchor) ** 2).sum() for weight, each, anchor in triples)
            lasso = jnp.sqrt(parameters.gains**2 + _SOFTNESS**2).sum()
            likelihood = log_ratios(parameters, rows).mean()
            return pace.smoothing * penalty / 2 + pace.lasso * lasso - likelihood

        def step(state: State, rows: Int[Array, " rows"]) -> tuple[State, None]:
            gradient = jax.grad(loss)(state.parameters, rows)
            direction, optimizer = _OPTIMIZER.update(gradient, state.optimizer)
            parameters = optax.tree.add_scale(state.parameters, -pace.step, direction)
            mean = optax.incremental_update(parameters, state.mean, pace.forgetting)
            return State(parameters, mean, optimizer), None

        return jax.lax.scan(step, state, batches)[0]

    return for_each(of_member, (state, *members[:2], table.centres, batches, pace))


@always_compiled
def scores(
    parameters: Parameters, members: Members, table: Table, rows: Int[Any, "members rows"]
) -> Float[Array, "members rows"]:
    """Each member's log-likelihood of its own rows of the table, less the marginal law's."""

    def of_member(own: tuple[Parameters, Any, Any, Any]) -> Float[Array, " rows"]:
        parameters, start, centres, rows = own
        return _log_ratios(start, members.shared, table, centres, parameters, rows)

    return for_each(of_member, (parameters, members.start, table.centres, rows))


def _log_ratios(
    start: Any,
    shared: Any,
    table: Table,
    centres: Float[Array, " table"],
    parameters: Parameters,
    rows: Int[Array, " rows"],
) -> Float[Array, " rows"]:
    targets = jax.tree.map(lambda part: part[rows], table.targets)
    return targets.log_ratios(parameters, start, shared, table.features[rows], centres[rows])


def for_each(function: Callable[[Any], Any], members: Any) -> Any:
    """A CPU takes one member at a time, which stays in cache. An accelerator takes them all."""
    once = jax.jit(function)
    return by_platform(members, functools.partial(jax.lax.map, once), jax.vmap(once))
