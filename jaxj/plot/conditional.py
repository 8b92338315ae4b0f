"""How a response's law changes with one covariate."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import pyplot, ticker
from matplotlib.axes import Axes

from jaxj.conditional.result import ConditionalFit, covariates_of
from jaxj.data.censored import Censored
from jaxj.data.columns import Level
from jaxj.data.covariates import Category, Covariates, Quantity
from jaxj.density.law import require_line
from jaxj.fitting.result import check_kind
from jaxj.plot import labels
from jaxj.plot.density import plot_density
from jaxj.plot.layers import framed
from jaxj.plot.levels import triangles_of
from jaxj.plot.subject import points_of, scatter

_POINTS = 200  # along a curve
_MOST_LEVELS = 10  # as many as there are colours
_MASS_LEFT = 0.002  # on each side of the view
_GROUP_MASSES = 0.5, 0.9
_MAPPED_MASS = 0.99  # of the pooled law. Past that region a ratio says little


class _Slice(NamedTuple):
    """A fit, with every covariate held but one."""

    result: ConditionalFit
    covariates: Covariates
    axis: int
    held: list[Any]

    @classmethod
    def of(cls, result: ConditionalFit, covariate: Any, at: Mapping[Any, Any]) -> "_Slice":
        covariates = covariates_of(result)
        held: list[Any] = [
            kind.centre if isinstance(kind, Quantity) else kind.levels[np.argmax(kind.shares)]
            for kind in covariates.kinds
        ]
        for key, value in at.items():
            held[covariates.space.axis(key, len(held))] = value
        return cls(result, covariates, covariates.space.axis(covariate, len(held)), held)

    def rows(self, values: Any) -> dict[Any, Any]:
        columns = [values if axis == self.axis else each for axis, each in enumerate(self.held)]
        return dict(zip(self.covariates.names or range(len(columns)), columns, strict=True))

    @property
    def name(self) -> str | None:
        return self.covariates.names[self.axis] if self.covariates.names else None


def plot_conditional(
    result: ConditionalFit,
    covariate: int | str = 0,
    ax: Axes | None = None,
    *,
    at: Mapping[int | str, Any] | None = None,
    data: tuple[Any, Any] | None = None,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    kind: str = "density",
    ratio: tuple[Any, Any] | None = None,
    **style: Any,
) -> Axes:
    """Draw quantile curves along a numeric covariate, or the law of each level of a category.

    The median, or each level's curve on a line, has its 95% band. Of more than ten levels, the
    commonest ten are drawn. Names and levels are drawn as plain text.

    Args:
        result: From `fit_conditional`.
        covariate: Which one varies, by name or by index.
        ax: Where to draw. By default, a new figure.
        at: Values for the others. By default each has its median or its commonest level.
        data: `(y, x)`, whose points go under the quantile curves. Of `Censored` rows, the exact
            ones are shown.
        quantiles: The curves' probabilities.
        kind: For levels on a line: "density", "sf", "cdf" or "hazard".
        ratio: Two values of the covariate, such as `("case", "control")`. The log of the first's
            density over the second's is drawn instead. In the plane that is a map, with a line
            around the places where its 95% band leaves out zero.
        **style: For matplotlib's `plot`, or for `tricontourf` in the plane.

    Returns:
        The axes.
    """
    if not isinstance(result, ConditionalFit):
        raise TypeError(f"result must be from fit_conditional, not a {type(result).__name__}.")
    check_kind(kind)
    part = _Slice.of(result, covariate, at or {})
    own, mesh = part.covariates.kinds[part.axis], result.marginal.mesh
    if kind != "density":
        require_line(mesh.dim, f'kind="{kind}"')
    if mesh.dim > 2 or (ratio is not None and mesh.kind == "sphere"):
        raise ValueError(
            "plot_conditional draws a response on a line or in the plane. For any other, pass a "
            "member of result.given(x) to plot_density."
        )
    if ax is None:
        _, ax = pyplot.subplots(layout="constrained")
    if ratio is not None:
        (_ratio_curve if mesh.dim == 1 else _ratio_map)(ax, part, ratio, style)
    elif isinstance(own, Quantity):
        _quantile_curves(ax, part, own, quantiles, data, style)
    else:
        _levels(ax, part, own, kind, style)
    return ax


def _quantile_curves(
    ax: Axes, part: _Slice, own: Quantity, quantiles: Sequence[float], data: Any, style: Any
) -> None:
    result = part.result
    shares = np.unique(np.asarray(quantiles, float))
    if len(shares) == 0 or not ((shares > 0) & (shares < 1)).all():
        raise ValueError(f"quantiles must be numbers between 0 and 1, but are {quantiles}.")
    if not own.scores:
        raise ValueError(
            f"{part.covariates.name(part.axis)} is constant. Choose another covariate."
        )
    even = np.linspace(own.scores[0], own.scores[-1], _POINTS // 2)
    crowded = np.interp(np.linspace(0, 1, _POINTS // 2), own.ranks, own.scores)
    places = own.at_scores(np.union1d(even, crowded))
    curves = np.asarray(result.given(part.rows(places)).icdf(shares[:, None]), float)
    middle = int(abs(shares - 0.5).argmin())
    (line,) = ax.plot(places, curves[middle], **{"linewidth": 2} | style)
    others = style | {"color": line.get_color(), "linewidth": 0.8, "label": None}
    for index, (share, curve) in enumerate(zip(shares, curves, strict=True)):
        if index != middle:
            ax.plot(places, curve, **others)
        beside: dict[str, Any] = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        ax.annotate(f"{100 * share:g}%", (places[-1], curve[-1]), size="x-small", **beside)
    _shade(ax, places, result.band(shares[middle], part.rows(places), kind="quantile"), line)
    ax.margins(x=0.08)
    if data is not None:
        scatter(ax, _points(part, own, *data), "0.55")
    labels.name_axis(ax.xaxis, part.covariates.space, part.axis)
    labels.name_axis(ax.yaxis, result.marginal.space, 0)
    if "label" in style:
        labels.legend(ax)


def _points(part: _Slice, own: Quantity, y: Any, x: Any) -> Float[np.ndarray, "n 2"]:
    if isinstance(y, Censored):
        y = np.where(y.low == y.high, y.low, np.nan)
    places = own.at_scores(part.covariates.encode(x)[..., part.axis])
    return np.column_stack([places, points_of(y, 1, part.result.marginal.space)])


def _shade(ax: Axes, places: Any, ends: Any, line: Any) -> None:
    ax.fill_between(
        places, *np.asarray(ends, float), color=line.get_color(), alpha=0.2, linewidth=0
    )


def _as_text(level: Level) -> str:
    return labels.entry("(missing)" if level is None else str(level))


def _levels(ax: Axes, part: _Slice, own: Category, kind: str, style: Any) -> None:
    result = part.result
    commonest = np.sort(np.argsort(own.shares, kind="stable")[::-1][:_MOST_LEVELS])
    levels = [own.levels[place] for place in commonest]
    if result.marginal.mesh.dim > 1:
        for level in levels:
            law: Any = result.given(part.rows(level))
            plot_density(law, ax, masses=_GROUP_MASSES, **style | {"label": _as_text(level)})
    else:
        places = _responses(part, levels, kind != "density")
        top = 0.0
        for level in levels:
            rows = part.rows(level)
            curve = getattr(result.given(rows), "prob" if kind == "density" else kind)(places)
            (line,) = ax.plot(places, np.asarray(curve), **style | {"label": _as_text(level)})
            _shade(ax, places, result.band(places, rows, kind=kind), line)
            top = max(top, float(np.max(curve)))
        ax.set_ylim(0, (1.03 if kind in ("sf", "cdf") else 1.3) * top)
        ax.set_ylabel("survival" if kind == "sf" else kind)
        labels.name_axis(ax.xaxis, result.marginal.space, 0)
    labels.legend(ax, title=part.name)


def _responses(part: _Slice, values: Sequence[Any], is_curve: bool) -> Float[np.ndarray, " k"]:
    """Points over the mass of all these laws, as far as the response was observed."""
    result = part.result
    shares = np.linspace(_MASS_LEFT, 1 - (10 if is_curve else 1) * _MASS_LEFT, _POINTS // 4)
    crowded = np.array([result.given(part.rows(value)).icdf(shares) for value in values], float)
    ends = np.clip([crowded.min(), crowded.max()], *result.observed[:, 0])
    return np.union1d(np.linspace(ends[0], ends[1], _POINTS), crowded.clip(*ends))


def _ratio_label(ratio: tuple[Any, Any]) -> str:
    return f"log ratio of {ratio[0]} to {ratio[1]}"


def _ratio_curve(ax: Axes, part: _Slice, ratio: tuple[Any, Any], style: dict[str, Any]) -> None:
    places = _responses(part, ratio, False)
    logs, *ends = part.result.log_ratio(places, part.rows(ratio[0]), part.rows(ratio[1]))
    (line,) = ax.plot(places, np.asarray(logs), **style)
    _shade(ax, places, ends, line)
    ax.axhline(0, color="0.4", linewidth=0.6)
    ax.set_ylabel(_ratio_label(ratio), **labels.AS_TYPED)
    labels.name_axis(ax.xaxis, part.result.marginal.space, 0)


def _ratio_map(ax: Axes, part: _Slice, ratio: tuple[Any, Any], style: dict[str, Any]) -> None:
    pooled = part.result.marginal
    vertices, triangles = pooled.mesh.chart.vertices(), triangles_of(pooled)
    found = part.result.log_ratio(vertices, part.rows(ratio[0]), part.rows(ratio[1]))
    logs, lower, upper = np.nan_to_num(np.asarray(found, float))
    is_shown = np.ones(len(vertices), bool)
    if pooled.mesh.kind == "polygon":
        ax.set_aspect("equal")
    else:
        is_shown = np.asarray(pooled.prob(vertices)) >= float(pooled.hdr_level(_MAPPED_MASS))
        triangles.set_mask(~is_shown[triangles.triangles].any(1))
    # Colours are at least as far apart as the band is wide, so that noise looks like none.
    reach = max(abs(logs[is_shown]).max(), np.median((upper - lower)[is_shown]))
    look: dict[str, Any] = {
        "levels": np.linspace(-reach, reach, 22),
        "cmap": "RdBu_r",
        "extend": "both",
    }
    with framed(ax) as wanted:
        drawn = ax.tricontourf(triangles, logs, **look | style)
        for excess in lower, -upper:
            if excess[is_shown].min() < 0 < excess[is_shown].max():
                ax.tricontour(triangles, excess, [0], colors="0.15", linewidths=0.8)
        wanted.append(vertices[is_shown])
    ticks = np.asarray(ticker.MaxNLocator(7, symmetric=True).tick_values(-reach, reach))
    bar = ax.figure.colorbar(drawn, ax=ax, shrink=0.7, ticks=ticks[abs(ticks) <= reach])
    bar.set_label(_ratio_label(ratio), **labels.AS_TYPED)
    labels.name_axes(ax, pooled.space, 2)
