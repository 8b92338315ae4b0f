"""Draws from a posterior, read from a table, a dictionary or an xarray object."""

import itertools
import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj._inputs import as_real, describe_rows
from jaxj.data.bounds import Bounds
from jaxj.data.weights import WeightSums
from jaxj.geometry.checks import check_orientation
from jaxj.space import Space
from jaxj.space.names import column_name
from jaxj.statistics import chains

Table = Float[np.ndarray, "n d"]
Names = tuple[str, ...] | None


class Draws(NamedTuple):
    """Finite rows within their limits.

    Attributes:
        x: One draw in each row.
        weights: One for each row, or None.
        limits: Each column's lower and upper bound, infinite where there is none.
        sizes: Each column's effective size, or NaN where its ties and weights are to decide.
        space: The columns' names and units.
    """

    x: Table
    weights: Float[np.ndarray, " n"] | None
    limits: Float[np.ndarray, "2 d"]
    sizes: Float[np.ndarray, " d"]
    space: Space

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.space.names

    @classmethod
    def of(cls, source: Any, weights: Any, bounds: Any, effective_size: Any) -> "Draws":
        """Raises an error for the first thing wrong, so that none comes halfway through a plot."""
        x, weights, space, chain_count = _read(source, weights)
        names = space.names
        dim = x.shape[1]
        weights = None if weights is None else _as_weights(weights, len(x))
        sizes = np.full(dim, np.nan)
        if chain_count:
            sizes = _sizes_of_chains(x, weights, chain_count)
        if effective_size is not None:
            given = _as_sizes(effective_size, names, dim)
            sizes = np.where(np.isnan(given), sizes, given)
        if isinstance(bounds, Mapping):
            bounds = _by_column(bounds, "bounds", names, dim)
        limits = Bounds.of(space.option(bounds, dim), False, dim).limits
        _check_columns(x, weights, limits, names)
        if weights is not None:
            x, weights = x[weights > 0], weights[weights > 0]
        return cls(x, weights, limits, sizes, space)


def _read(source: Any, weights: Any) -> tuple[Table, Any, Space, int]:
    """The table, its weights, and how many chains follow each other in it, if it says."""
    source = _posterior_of(source)
    xarray = sys.modules.get("xarray")
    if xarray is not None and isinstance(source, xarray.DataArray | xarray.Dataset):
        is_one = isinstance(source, xarray.DataArray)
        return _read_chains(
            source.to_dataset(name=source.name or "x") if is_one else source, weights
        )
    if isinstance(source, Mapping):
        x, names = _read_variables(source)
        return x, weights, Space(names), 0
    numbers, space = Space().adopt(source)
    x = np.asarray(as_real(numbers, "The table"))
    x = x[:, None] if x.ndim == 1 else x
    check_orientation(x.shape, "table")
    return x, weights, space, 0


def _posterior_of(source: Any) -> Any:
    """That group of ArviZ's InferenceData or of a DataTree, or else the source itself."""
    kinds = {kind.__name__ for kind in type(source).__mro__}
    if not kinds & {"InferenceData", "DataTree"}:
        return source
    if "posterior" in source:
        source = source["posterior"]
    elif not getattr(source, "data_vars", None):
        raise ValueError("There is no posterior group. Pass the group to draw, such as .prior.")
    return source.to_dataset() if type(source).__name__ == "DataTree" else source


def _read_chains(dataset: Any, weights: Any) -> tuple[Table, Any, Space, int]:
    """A variable with more dimensions gives a column for each entry, named by its coordinates."""
    dataset, along, labels = _stacked(dataset)
    order = sorted(range(len(labels)), key=labels.__getitem__)
    columns, names = [], []
    for name, variable in dataset.data_vars.items():
        if along in variable.dims:
            variable = variable.transpose(along, ...)
            entries = [variable[dim].values for dim in variable.dims[1:]]
            values = np.asarray(as_real(variable.values, str(name)))
            columns.append(values.reshape(len(values), -1)[order])
            names += _entry_names(str(name), entries)
    if "draw" in (*getattr(weights, "coords", ()), *getattr(weights, "dims", ())):
        weights = _matched(weights, labels)
    if weights is not None:
        weights = _as_weights(weights, len(order))[order]
    lengths = Counter(chain for chain, _ in labels).values()
    # The chains of a random subset differ in length. End to end, they still show their correlation.
    count = len(lengths) if len(set(lengths)) == 1 else 1
    return _joined(columns), weights, Space(tuple(names)), count


def _stacked(source: Any) -> tuple[Any, str, list[tuple[Any, Any]]]:
    """With its draws along one dimension, as `arviz.extract` leaves them, and each one's chain and
    draw."""
    if "draw" not in source.coords and "draw" not in source.dims:
        raise ValueError(
            'An xarray posterior needs a dimension named "draw", and "chain" if there are several, '
            f"but it has {list(source.dims)}. Rename them."
        )
    if {"chain", "draw"} <= set(source.dims):
        source = source.stack(__sample__=("chain", "draw"))
    draws = source["draw"]
    chains = np.broadcast_to(source["chain"] if "chain" in source.coords else 0, draws.shape)
    return source, draws.dims[0], list(zip(chains.tolist(), draws.values.tolist(), strict=True))


def _matched(weights: Any, labels: list[tuple[Any, Any]]) -> Float[np.ndarray, " n"]:
    weights, _, own = _stacked(weights)
    places = {label: place for place, label in enumerate(own)}
    if missing := set(labels) - set(places):
        raise ValueError(
            f"weights has no entry for the chain and draw {min(missing)}. Take the weights from "
            "the same draws, or pass their .values to match them by position."
        )
    return np.asarray(weights)[[places[label] for label in labels]]


def _read_variables(variables: Mapping[Any, Any]) -> tuple[Table, Names]:
    """Each has its draws first, as NumPyro's `get_samples` gives them."""
    columns, names = [], []
    for name, variable in variables.items():
        values = np.atleast_1d(np.asarray(as_real(variable, str(name))))
        if values[:1].size >= len(values):
            raise ValueError(
                f"{name} has shape {values.shape}, and needs its draws first, and more of them "
                "than entries. Join any chains, or pass them as an ArviZ or xarray posterior."
            )
        columns.append(values.reshape(len(values), -1))
        names += _entry_names(str(name), [np.arange(size) for size in values.shape[1:]])
    return _joined(columns), tuple(names)


def _entry_names(name: str, entries: list[np.ndarray]) -> list[str]:
    if not entries:
        return [name]
    return [f"{name}[{', '.join(map(str, entry))}]" for entry in itertools.product(*entries)]


def _joined(columns: list[Float[np.ndarray, "_ _"]]) -> Table:
    lengths = sorted({len(column) for column in columns})
    if len(lengths) != 1:
        raise ValueError(f"Give one or more variables with equally many draws, not with {lengths}.")
    return np.hstack(columns)


def _as_weights(weights: Any, count: int) -> Float[np.ndarray, " n"]:
    if {"chain", "draw"} == set(getattr(weights, "dims", ())):
        weights = weights.transpose("chain", "draw")
    column = np.asarray(as_real(weights, "weights"), float).ravel()
    if len(column) != count:
        raise ValueError(f"weights must have one entry per draw, {count}, but has {len(column)}.")
    if (is_bad := ~(np.isfinite(column) & (column >= 0))).any():
        raise ValueError(
            f"weights is negative, NaN or inf in {describe_rows(is_bad)}. If they are logarithms, "
            "pass exp(weights - weights.max())."
        )
    sums = WeightSums.of(np, column)
    sums.check()
    sums.check_size()
    return column


def _sizes_of_chains(
    x: Table, weights: Float[np.ndarray, " n"] | None, count: int
) -> Float[np.ndarray, " d"]:
    """Uneven weights lower them further, by Kish's factor."""
    sizes = np.array([chains.effective_size(column.reshape(count, -1)) for column in x.T])
    evenness = 1 if weights is None else weights.mean() ** 2 / (weights**2).mean()
    return np.maximum(evenness * sizes, 2)


def _as_sizes(given: Any, names: Names, dim: int) -> Float[np.ndarray, " d"]:
    if isinstance(given, Mapping):
        given = _by_column(given, "effective_size", names, dim)
    entries = np.asarray(given, object)
    sizes = np.asarray(as_real(entries, "effective_size"), float)
    is_usable = np.equal(entries, np.array(None)) | (np.isfinite(sizes) & (sizes > 1))
    if sizes.shape not in ((), (dim,)) or not is_usable.all():
        raise ValueError(
            f"effective_size must be a number above 1, or one for each of the {dim} columns, but "
            f"is {given!r}."
        )
    return np.broadcast_to(sizes, dim)


def _by_column(options: Mapping[Any, Any], what: str, names: Names, dim: int) -> list[Any]:
    """A key is a column's name or index, or a variable's name, which serves all its entries."""
    keys = [
        (axis, names[axis], names[axis].partition("[")[0]) if names else (axis,)
        for axis in range(dim)
    ]
    if unknown := set(options).difference(*keys):
        raise ValueError(
            f"{what} names {unknown}, but the columns are {list(names or range(dim))}. Use those."
        )
    return [next((options[key] for key in own if key in options), None) for own in keys]


def _check_columns(
    x: Table,
    weights: Float[np.ndarray, " n"] | None,
    limits: Float[np.ndarray, "2 d"],
    names: Names,
) -> None:
    counts = True if weights is None else weights > 0
    for axis, column in enumerate(x.T):
        lower, upper = limits[:, axis].astype(x.dtype)
        name = column_name(axis, names)
        if (is_missing := counts & ~np.isfinite(column)).any():
            raise ValueError(
                f"There is NaN or inf in {name}, at {describe_rows(is_missing)}. Drop those rows, "
                "or that column."
            )
        if (is_outside := counts & ((column < lower) | (column > upper))).any():
            raise ValueError(
                f"The draws of {name} are outside its bounds at {describe_rows(is_outside)}. Drop "
                "those rows, or widen the bounds."
            )
