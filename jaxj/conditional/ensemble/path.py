"""Choosing the smoothing: each member follows a path from a heavy penalty to a light one.

It keeps the fit that best predicts held-out rows. Those same scores then weight the members.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import cast
from jaxj.conditional.ensemble import descent, tables
from jaxj.conditional.ensemble.descent import Members, Pace
from jaxj.conditional.ensemble.effort import Effort
from jaxj.conditional.ensemble.folds import FOLDS, Deck, Hand
from jaxj.conditional.ensemble.network import Parameters

# Over √n, the lasso's weight. That is the rate at which chance makes a feature look useful.
LASSO = 0.15
# A member's stage is chosen by its own fold's score plus so many times that of all the folds.
POOLING = 3.0
# Past the lightest penalty, stages go on while three of them gain so many nats a row.
LEAST_GAIN = 0.01
# The path ends early once three stages in a row are so far below the best.
OVERFITTED = 0.03
# A stage takes one table for so many rows, and for more rows, this power of as many.
ROWS_PER_TABLE = 1500
GROWTH = 0.7
# Rows that each kind of member, and the marginal law, are taken to have won already. In a
# small table held-out rows can hardly tell them apart, and the centred kind is usually the best.
PRIOR_ROWS = 10.0, 3.0, 0.2

_STEPS = 50  # on one table
_MEMORIES = 2.5  # of the running mean in one stage, so that it has nearly forgotten the last
_SMALL_BATCH, _LARGE_BATCH = 32, 128
_TABLE = 64  # batches
_MOST_HELD_TABLES = 4

_FLOAT = np.dtype(np.float32)


class Source(Protocol):
    """From rows of the data to the tables of one kind of response, as in `tables.Source`."""

    def settled(self, hand: Hand, rng: np.random.Generator) -> Self: ...

    def inputs(self, hand: Hand) -> tables.Inputs: ...

    def table(
        self, hand: Hand, inputs: tables.Inputs, size: int, rng: np.random.Generator
    ) -> descent.Table: ...


class Choice(NamedTuple):
    """The members as they are kept.

    Attributes:
        log_shares: Of each member, and last of the marginal law.
        gain: The mean held-out log-likelihood, less the marginal law's.
        has_ended: Whether the path did so before the limit on its steps.
    """

    parameters: Parameters
    log_shares: Float[np.ndarray, " parts"]
    gain: float
    steps: int
    has_ended: bool


def follow(
    source: Source,
    deck: Deck,
    members: Members,
    effort: Effort,
    max_steps: float,
    report: Callable[..., None],
) -> Choice:
    rng = np.random.default_rng(0)
    count = 2 * effort.folds
    batch = _LARGE_BATCH if deck.length > _TABLE * _LARGE_BATCH else _SMALL_BATCH
    size = _TABLE * batch
    rounds = max(1, round((deck.length / ROWS_PER_TABLE) ** GROWTH * _SMALL_BATCH / batch))
    drawn = deck.draw(rng, _MOST_HELD_TABLES * size)
    source = source.settled(drawn, rng)
    held = _HeldOut.of(source, drawn, effort.folds, size, rng)
    members = jax.device_put(cast(members, _FLOAT))
    state = descent.first_state(members.anchors)
    stages: list[_Stage] = []
    steps = 0
    while not (has_ended := _has_ended(stages, effort)) and steps < max_steps:
        smoothing, step = _schedule(len(stages), effort)
        rates = step, _MEMORIES / (rounds * _STEPS), LASSO / deck.size**0.5
        pace = Pace(smoothing / deck.size, *(np.full(count, rate) for rate in rates))
        for _ in range(rounds):
            hand, inputs = held.whole or (hand := deck.draw(rng, size), source.inputs(hand))
            rows = tables.batches(hand, (count, _STEPS, batch), rng)
            table = source.table(hand, inputs, size, rng)
            state = descent.descend(state, members, table, rows, cast(pace, _FLOAT))
        steps += rounds * _STEPS
        logs = held.scores(state.mean, members, deck.size)
        stages.append(_Stage(jax.device_get(state.mean), logs, held.means(logs)))
        report(gain=f"{stages[-1].gains.mean():.3f}")
    return _choose(stages, held, deck.size, steps, has_ended)


def _schedule(stage: int, effort: Effort) -> tuple[Float[np.ndarray, " members"], float]:
    first, last = np.repeat(effort.smoothings, effort.folds, 0).T
    along = min(stage / (effort.stages - 1), 1)
    step = effort.step * effort.cooling ** max(stage + 1 - effort.stages, 0)
    return first * (last / first) ** along, step


class _Stage(NamedTuple):
    parameters: Parameters
    logs: Float[np.ndarray, "kinds folds rows"]
    gains: Float[np.ndarray, "kinds folds"]


class _HeldOut(NamedTuple):
    """The tables on which members are scored. `whole` is the one hand, if that holds every row."""

    tables: list[tuple[descent.Table, Any]]
    weights: Float[np.ndarray, "folds rows"]
    whole: tuple[Any, tables.Inputs] | None

    @classmethod
    def of(
        cls, source: Source, drawn: Hand, folds: int, size: int, rng: np.random.Generator
    ) -> "_HeldOut":
        found, weights = [], []
        for part in np.array_split(np.arange(len(drawn.rows)), -(-len(drawn.rows) // size)):
            hand = drawn.take(part)
            inputs = source.inputs(hand)
            rows, own = tables.held_out(hand, folds, size // (FOLDS - 1))
            found.append((source.table(hand, inputs, size, rng), np.tile(rows, (2, 1))))
            weights.append(own)
        shares = np.hstack(weights) / np.sum(weights)
        return cls(found, shares, (hand, inputs) if len(found) == 1 else None)

    def scores(
        self, parameters: Parameters, members: Members, size: float
    ) -> Float[np.ndarray, "kinds folds rows"]:
        """The marginal law keeps the share of a row, so no one row can decide."""
        logs = np.hstack([descent.scores(parameters, members, *each) for each in self.tables])
        logs = np.nan_to_num(logs.astype(float), nan=-np.inf).reshape(-1, *self.weights.shape)
        return np.logaddexp(logs + np.log(size), 0) - np.log1p(size)

    def means(
        self, logs: Float[np.ndarray, "kinds folds rows"]
    ) -> Float[np.ndarray, "kinds folds"]:
        return len(self.weights) * (logs * self.weights).sum(-1)


def _has_ended(stages: list[_Stage], effort: Effort) -> bool:
    if len(stages) >= effort.most_stages:
        return True
    if len(stages) <= 3:
        return False
    gains = np.array([stage.gains.mean(1) for stage in stages])
    recent, earlier = gains[-3:].max(0), gains[:-3].max(0)
    if len(stages) < effort.stages:
        return bool((recent < earlier - OVERFITTED).all())
    return bool((recent < earlier + LEAST_GAIN).all())


def _choose(
    stages: list[_Stage], held: _HeldOut, size: float, steps: int, has_ended: bool
) -> Choice:
    gains = np.array([stage.gains for stage in stages])
    best = (gains + POOLING * gains.mean(2, keepdims=True)).argmax(0).ravel()
    kept = [
        jax.tree.map(lambda leaf, k=k: leaf[k], stages[at].parameters) for k, at in enumerate(best)
    ]
    parameters = jax.tree.map(lambda *leaves: np.stack(leaves), *kept)
    # A fold's scores are taken at the stage that the other folds like, or they would flatter it.
    by_others = (gains.sum(2, keepdims=True) - gains).argmax(0)
    logs = np.take_along_axis(np.array([s.logs for s in stages]), by_others[None, ..., None], 0)[0]
    logs = np.vstack([logs.reshape(len(logs), -1), np.zeros(held.weights.size)])
    shares, gain = _stacked(logs, held.weights.ravel(), size)
    folds = len(held.weights)
    log_shares = np.log(np.append(np.repeat(shares[:-1] / folds, folds), shares[-1]))
    return Choice(parameters, log_shares, gain, steps, has_ended)


def _stacked(
    logs: Float[np.ndarray, "kinds rows"], weights: Float[np.ndarray, " rows"], size: float
) -> tuple[Float[np.ndarray, " kinds"], float]:
    """Stacking: the mixture that best predicts held-out rows, by EM."""
    top = logs.max(0)
    ratios = np.exp(logs - top)
    size = min(size, int(np.count_nonzero(weights)))
    shares = np.full(len(logs), 1 / len(logs))
    for _ in range(200):
        won = size * shares * (ratios @ (weights / (shares @ ratios))) + PRIOR_ROWS
        shares = won / won.sum()
    return shares, float(weights @ (top + np.log(shares @ ratios)))
