"""Fitting the ensemble: the warp, the kernel regression, and then the members along their path."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.conditional.ensemble import features, kernel, path
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.descent import Members
from jaxj.conditional.ensemble.effort import Effort
from jaxj.conditional.ensemble.folds import Deck
from jaxj.conditional.ensemble.kernel import Regression
from jaxj.conditional.ensemble.law import frame_of
from jaxj.conditional.ensemble.model import Model, Networks
from jaxj.conditional.ensemble.network import Parameters, Start
from jaxj.conditional.ensemble.response import Response
from jaxj.conditional.ensemble.tables import Source
from jaxj.conditional.ensemble.warp import Warp
from jaxj.data.covariates import Covariates, Design
from jaxj.density import Density

# For a centred member and a free one: the first log odds of the moving density, and the power of
# the kernel's relevance by which it first sees each covariate.
LOG_ODDS = 3.0, 1.0
RELEVANCE = 0.5, 0.0
# A mixture is wider than its members by their disagreement, which each has already allowed for
# as error. So its densities are raised to the power 1 + this / √n.
SHARPENING = 1.25
# Of the warped response's deviation. If the kernel predicts 95% of held-out rows to within this,
# the covariates are said to determine it.
DETERMINED = 3e-3

_FEW_ROWS = 200  # under which it is sharpened no further
_PROBES = 512  # rows, that measure relevance
_LEAST_EFFECT = 0.1  # of the response's deviation. Under it, the greatest is not taken as a signal
_LEAST_RELEVANCE = 0.01  # since a covariate that leaves the mean alone may still change the shape


class Fitted(NamedTuple):
    """`determinants` are the covariates that all but fix the response, if some do."""

    model: Model
    choice: path.Choice
    determinants: list[int]


def fit_ensemble(
    design: Design,
    response: Response,
    deck: Deck,
    marginal: Density,
    effort: Effort,
    max_steps: float,
    report: Callable[..., None],
) -> Fitted:
    covariates, chart = design.covariates, marginal.mesh.chart
    sources, is_wave = features.sources(covariates)
    hand = deck.draw(np.random.default_rng(0), effort.kernel_rows)
    hand = hand.take(np.sort(np.unique(hand.labels, return_index=True)[1]))
    plain = features.of(covariates, design.codes(hand.rows))[:, : np.count_nonzero(~is_wave)]
    limits = chart.offsets(np.clip(frame_of(marginal)[1:], *response.limits), 0)
    ends = chart.offsets(response.ends(hand.rows), 0)
    zero = float(chart.offsets(np.zeros(()), 0)) if response.has_one_sign else None
    weights = hand.weights / hand.weights.mean()
    axis = Axis.of(marginal, Warp.best(ends, zero, plain, weights), limits)
    length_of = np.unique(sources[~is_wave], return_inverse=True)[1]
    regression = kernel.regress(plain, length_of, axis.warp(ends), weights, hand.folds, effort)

    relevance = _relevance(regression, plain, sources[~is_wave], len(covariates))
    members = _members(covariates, regression, relevance, axis, effort.folds)
    source = Source(design, response, chart, axis, regression, hand.labels, effort.narrow_cell)
    choice = path.follow(source, deck, members, effort, max_steps, report)
    sharpness = np.full(2 * effort.folds, 1 + SHARPENING / max(deck.size, _FEW_ROWS) ** 0.5)
    start = members.start._replace(sharpness=sharpness)
    networks = Networks(choice.parameters, start, choice.log_shares)
    is_determined = np.quantile(regression.errors, 0.95) < DETERMINED
    determinants = np.flatnonzero(is_determined & (relevance > 0.1)).tolist()
    return Fitted(Model(covariates, axis, regression.kernel, networks), choice, determinants)


def _relevance(
    regression: Regression,
    plain: Float[np.ndarray, "n plain"],
    sources: Int[np.ndarray, " plain"],
    count: int,
) -> Float[np.ndarray, " covariates"]:
    """How far each covariate moves the kernel's mean when it is shuffled, against the greatest."""
    kernel = regression.kernel
    some = plain[:_PROBES]
    means = kernel(some).mean(1)
    effects = np.zeros(count)
    for axis in np.unique(sources):
        shuffled = np.where(sources == axis, np.roll(some, 1, 0), some)
        effects[axis] = (kernel(shuffled).mean(1) - means).std()
    return np.maximum(effects / max(effects.max(), _LEAST_EFFECT), _LEAST_RELEVANCE)


def _members(
    covariates: Covariates,
    regression: Regression,
    relevance: Float[np.ndarray, " covariates"],
    axis: Axis,
    folds: int,
) -> Members:
    sources, is_wave = features.sources(covariates)
    gains = np.ones((2, features.width(covariates) + 1))
    gains[:, : len(sources)] = relevance[sources] ** np.array(RELEVANCE)[:, None]
    used = int(np.count_nonzero(~is_wave)) + 1
    anchors = Parameters.at_random(np.random.default_rng(0), np.repeat(gains, folds, 0), used)
    explained = max(1 - regression.deviation**2, 0.1) ** 0.5
    start = [regression.deviation, 1], LOG_ODDS, [2 / explained, 0], [1, 1]
    start = Start(*np.repeat(np.array(start, float), folds, 1))
    return Members(start, anchors, axis.warped(axis.limits))
