"""Users' text, which is drawn as typed and never as mathematics, and axes that hold times."""

import datetime
from typing import Any

from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jaxj.space import Space, times

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = 86_400


def name_axis(axis: Axis, space: Space, column: int, otherwise: str | None = None) -> None:
    """By a column's name. Dates get their own ticks, and durations their unit."""
    name = space.names[column] if space.names else otherwise
    unit = space.units[column] if space.units else times.NUMBER
    if unit == times.DURATION:
        name = f"{name} ({unit})" if name else unit
    elif unit and axis.get_scale() == "linear":
        axis.set_major_locator(_DateTicks())
        axis.set_major_formatter(_DateLabels())
    if name is not None:
        axis.set_label_text(name).set(**AS_TYPED)


def name_axes(ax: Any, space: Space, dim: int) -> None:
    for column, letter in enumerate("xyz"[:dim]):
        name_axis(getattr(ax, f"{letter}axis"), space, column)


def entry(name: str) -> str:
    """For a legend, which would leave out a name that starts with an underscore."""
    return f" {name}" if name.startswith("_") else name


def legend(ax: Axes, **options: Any) -> None:
    drawn = ax.legend(**options)
    for text in drawn.get_title(), *drawn.get_texts():
        text.set(**AS_TYPED)


def _as_date(seconds: float) -> datetime.datetime:
    reach = 700_000 * _DAY  # which keeps within the years that `datetime` has
    return _EPOCH + datetime.timedelta(seconds=min(max(seconds, -reach), reach))


class _DateTicks(ticker.Locator):
    """matplotlib's choice of dates, on an axis in seconds."""

    def __call__(self) -> Any:
        assert self.axis is not None
        first, last = map(_as_date, sorted(self.axis.get_view_interval()))
        days = dates.AutoDateLocator(minticks=2, maxticks=7).tick_values(first, last)
        return (days - dates.date2num(_EPOCH)) * _DAY


class _DateLabels(ticker.Formatter):
    def __init__(self) -> None:
        self._concise = dates.ConciseDateFormatter(dates.AutoDateLocator())

    def __call__(self, x: float, pos: int | None = None) -> str:
        return _as_date(x).strftime("%Y-%m-%d %H:%M:%S")

    def format_ticks(self, values: Any) -> list[str]:
        return self._concise.format_ticks([dates.date2num(_as_date(each)) for each in values])

    def get_offset(self) -> str:
        return self._concise.get_offset()
