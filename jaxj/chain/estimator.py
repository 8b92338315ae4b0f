"""`fit_table`: the joint law of many columns of mixed kinds."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxj._inputs import check_effective_size
from jaxj.backend.arrays import ArrayLike, is_traced
from jaxj.backend.devices import accelerator_of, on_the_host
from jaxj.chain import copula, findings
from jaxj.chain.chain import Chain, before
from jaxj.chain.data import Data
from jaxj.chain.law import TableLaw
from jaxj.chain.links import CategoryLink, ConstantLink, Link
from jaxj.chain.margins import Margin
from jaxj.chain.parts import Parts
from jaxj.chain.result import TableFit
from jaxj.chain.rows import Ordered
from jaxj.conditional.data import LEAST_ROWS
from jaxj.conditional.ensemble import effort, features
from jaxj.conditional.ensemble.estimator import fit_ensemble
from jaxj.conditional.ensemble.softmax import Softmax, fit_softmax
from jaxj.data.covariates import Category, Design
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.status import Status, gravest
from jaxj.linalg.threads import one_thread
from jaxj.penalized.report import Finding, warn_of
from jaxj.recording import notes
from jaxj.recording.repeats import are_many


def fit_table(
    x: Any,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    effective_size: float | None = None,
    progress: bool = False,
) -> TableFit:
    """Estimate the joint law of a table, to score its rows, draw new ones and fill gaps.

    The law is a chain: each column given those before it. A number's link is a lighter
    `fit_conditional`, and a category's is the same networks with a softmax.

    The same data give the same fit. It cannot be traced, but its `log_prob` can.

    Args:
        x: A frame, a dictionary of columns or an array, of up to 64 columns. Text, booleans and a
            frame's categories are categories, so give numbered groups a categorical dtype. Numbers,
            dates and durations may be whole, rounded or have atoms, and draws are so too. Any value
            may be missing. If x is on an accelerator, the networks are fitted there.
        weights: As for `fit`.
        effective_size: As for `fit`.
        progress: Show a progress bar.

    Returns:
        A `TableFit`. Its `density` is the law.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> age = rng.integers(20, 70, 500)
        >>> law = fit_table({"age": age, "retired": age + rng.normal(0, 2, 500) > 60}).density
        >>> print(np.exp(law.log_prob_by_column({"age": [30, 68], "retired": True})[:, 1]).round())
        [0. 1.]
    """
    check_effective_size(effective_size)
    if is_traced(x, weights):
        raise TypeError(
            "The data are traced. Fit outside jit, vmap and grad, and call log_prob inside."
        )
    device = accelerator_of(x if isinstance(x, jax.Array | dict) else None)
    data = Data.of(x, weights)
    table = Ordered.of(data, effective_size)
    with (
        progress_bar(progress, "Fitting", "columns", len(table.order)) as report,
        on_the_host() if device is None else jax.default_device(device),
        one_thread(),
        np.errstate(all="ignore"),
    ):
        links, margins = zip(*(_by_itself(table, k) for k in range(len(table.order))), strict=True)
        some = np.random.default_rng(0).permutation(table.some)[: copula.ROWS]
        guide = copula.fitted(links, table.rows[some], table.weights_of(some))
        recorded = Chain(table.covariates, links).recorded(table.rows)
        design = table.design(copula.filled(links, guide, recorded))
        fitted = []
        for k, (link, margin) in enumerate(zip(links, margins, strict=True)):
            earlier = Design(design.columns[: 2 * k], before(table.covariates, k))
            fitted.append(_given(earlier, table, k, link, margin))
            report(gain=f"{sum(each.gain for each in fitted):.3f}")

    in_table = [fitted[k] for k in np.argsort(table.order)]
    gains, explained = np.array([(each.gain, each.explained) for each in in_table]).T
    by_axis = {axis: each for axis, each in zip(table.order, margins, strict=True) if each}
    found = findings.on_the_kinds(data, table.order, by_axis)
    if effective_size is None and are_many(table.size, float(table.sums.sample_size())):
        found += map(Finding, notes.worth(table.size, table.sums))
    found += findings.on_determined_categories(data.schema, data.rows[some], explained)
    found += [note for each in fitted for note in each.findings]
    warn_of(found)
    chain = Chain(table.covariates, tuple(each.link for each in fitted))
    law = TableLaw(Parts(data.schema, data.layout, table.order, chain, guide))
    statuses = [each.status for each in found if each.status is not None]
    return TableFit(
        law,
        gravest(Status.converged, *statuses),
        gains,
        table.size,
        tuple(each.note for each in found),
    )


class _Fitted(NamedTuple):
    """`explained` is the gain of a category's link, as a share of its entropy."""

    link: Link
    gain: float = 0.0
    explained: float = 0.0
    findings: tuple[Finding, ...] = ()


def _by_itself(table: Ordered, k: int) -> tuple[Link, Margin | None]:
    """A column's link, with no regard to the others."""
    kind, earlier = table.covariates.kinds[2 * k], before(table.covariates, k)
    x, weights, size = table.known(k)
    if isinstance(kind, Category):
        totals = np.bincount(x.astype(int), weights)
        return CategoryLink(Softmax.idle(earlier, totals / totals.sum())), None
    if not kind.scores:
        return ConstantLink(np.asarray(x[0])), None
    try:
        margin = Margin.of(x, weights, size, earlier, effort.LIGHT.folds)
    except ValueError as error:
        cause = str(error).replace(" in column 0", "")
        raise ValueError(f"With {table.name(k)} as x, fit fails: {cause}") from None
    return margin.link, margin


def _given(earlier: Design, table: Ordered, k: int, link: Link, margin: Margin | None) -> _Fitted:
    """The link, fitted to the rows that have its column."""
    deck, x = table.deck(k), table.rows[:, k]
    if len(features.sources(earlier.covariates)[0]) == 0 or deck.length < LEAST_ROWS:
        return _Fitted(link)
    if isinstance(link, CategoryLink) and len(link.model.log_marginal) > 1:
        levels, shares = np.nan_to_num(x).astype(int), np.exp(link.model.log_marginal)
        softmax, gain = fit_softmax(earlier, levels, shares, deck, effort.LIGHT, _quietly)
        return _Fitted(CategoryLink(softmax), gain, gain / float(-shares @ np.log(shares)))
    if margin is None:
        return _Fitted(link)
    model, choice, determinants = fit_ensemble(
        earlier, margin.response(x), deck, margin.fit.density, effort.LIGHT, np.inf, _quietly
    )
    fitted = _Fitted(margin.link._replace(model=model), choice.gain)
    if not (others := sorted({table.order[each // 2] for each in determinants})):
        return fitted
    note = findings.on_a_determined_number(table.schema, table.order[k], others, margin.is_discrete)
    return fitted._replace(findings=(note,))


def _quietly(**figures: str) -> None:
    """The bar counts columns, and not their stages."""
