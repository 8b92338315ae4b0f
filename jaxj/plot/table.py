"""The panels of a table's law, from its own draws."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, FuncFormatter

from jaxj.chain.law import TableLaw, coded_draws, parts_of
from jaxj.chain.links import NumberLink
from jaxj.chain.schema import Kind
from jaxj.plot.panels import Panel
from jaxj.plot.particles import Fineness, Particles
from jaxj.space import Space

_DRAWS = 2**14
_FINENESS = Fineness(cells=96, blur=2.2, tail=1e-3)  # about the finest that so few make smooth
_BAND = 0.6  # the width over which a level's draws and rows are spread
_MOST_TICKS = 12
_LONGEST = 14  # characters of a level's name
_CHARACTER = 0.08  # inches


class Table(NamedTuple):
    """Some of a law's columns, and the rows to show with them."""

    law: TableLaw
    columns: list[int]
    points: Float[np.ndarray, "n shown"]

    @classmethod
    def of(cls, law: TableLaw, data: Any, columns: Sequence[str | int] | None) -> "Table":
        schema = parts_of(law).schema
        dim = len(schema.kinds)
        wanted = [columns] if isinstance(columns, str) else columns
        wanted = range(dim) if wanted is None else wanted
        shown = list(dict.fromkeys(schema.space.axis(each, dim) for each in wanted))
        if not shown:
            raise ValueError("columns is empty. Name one or more, or leave it out to draw all.")
        rows = np.empty((0, dim)) if data is None else schema.encode_some(data).reshape(-1, dim)
        bands = np.array([not isinstance(kind, str) for kind in schema.kinds])
        rows = np.where(bands & (rows < 0), np.nan, rows)
        return cls(law, shown, _spread(rows, _BAND * bands)[:, shown])

    @property
    def space(self) -> Space:
        return parts_of(self.law).schema.space.take(self.columns)

    @property
    def kinds(self) -> list[Kind]:
        return [parts_of(self.law).schema.kinds[axis] for axis in self.columns]

    @property
    def room(self) -> float:
        """The inches that the levels' names need, beyond those of numbers."""
        levels = [level for kind in self.kinds if not isinstance(kind, str) for level in kind]
        longest = max((len(str(level)) for level in levels), default=0)
        return _CHARACTER * max(min(longest, _LONGEST) - 4, 0)

    def panels(self) -> Iterator[Panel]:
        exact = coded_draws(self.law, jax.random.key(0), (_DRAWS,))
        draws = _spread(exact, self._widths())[:, self.columns]
        varied = np.flatnonzero(np.ptp(draws, axis=0)).tolist()
        particles = Particles.of_draws(draws[:, varied].T, _FINENESS)
        for size in 1, 2:
            for columns in itertools.combinations(range(len(self.columns)), size):
                if not set(columns) <= set(varied):
                    yield Panel(columns, points=draws[:200, columns])
                elif size == 1 and not isinstance(kind := self.kinds[columns[0]], str):
                    yield Panel(columns, curve=_bars(exact[:, self.columns[columns[0]]], len(kind)))
                elif size == 1:
                    yield Panel(columns, curve=particles.curve(varied.index(columns[0])))
                else:
                    yield Panel(columns, area=particles.pair(*map(varied.index, columns)))

    def name_levels(self, axes: np.ndarray, places: list[int]) -> None:
        for kind, place in zip(self.kinds, places, strict=True):
            if not isinstance(kind, str):
                _name_levels(axes[-1, place].xaxis, kind)
                if place:
                    _name_levels(axes[place, 0].yaxis, kind)

    def _widths(self) -> Float[np.ndarray, " d"]:
        """Over which draws are spread, so that ties make no stripes."""
        schema, _, order, chain, _ = parts_of(self.law)
        widths = np.array([0.0 if isinstance(kind, str) else _BAND for kind in schema.kinds])
        for axis, link in zip(order, chain.links, strict=True):
            if isinstance(link, NumberLink):
                widths[axis] = link.grain.lattice.step or link.grain.widths.min(initial=np.inf)
        return np.nan_to_num(widths, posinf=0)


def _spread(rows: Float[np.ndarray, "n d"], widths: Float[np.ndarray, " d"]) -> np.ndarray:
    return rows + widths * np.random.default_rng(0).uniform(-0.5, 0.5, rows.shape)


def _bars(codes: Float[np.ndarray, " n"], levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The outline of a bar for each level, as a curve of log-densities."""
    shares = np.bincount(codes.astype(int), minlength=levels) / len(codes)
    places = np.arange(levels)[:, None] + _BAND * np.array([-0.501, -0.5, 0.5, 0.501])
    heights = shares[:, None] / _BAND * [0, 1, 1, 0]
    return places.ravel(), np.log(heights.ravel().clip(1e-30))


def _name_levels(axis: Axis, levels: Sequence[Any]) -> None:
    """Ticks are made again at each drawing, so dollar signs are escaped in the text itself."""
    names = [
        name if len(name) <= _LONGEST else f"{name[: _LONGEST - 1]}…" for name in map(str, levels)
    ]
    names = [name.replace("$", r"\$") for name in names]
    axis.set_major_locator(FixedLocator(range(len(names)), _MOST_TICKS))
    axis.set_major_formatter(
        FuncFormatter(lambda x, _: names[int(np.clip(round(x), 0, len(names) - 1))])
    )
