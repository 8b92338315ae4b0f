"""The `TableLaw` class."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._inputs import as_shape
from jaxj.backend.arrays import cast, is_traced, to_device
from jaxj.backend.compile import always_compiled
from jaxj.backend.devices import on_the_host
from jaxj.chain import gaps, stacked, storage
from jaxj.chain.chain import traced_draws
from jaxj.chain.links import NumberLink
from jaxj.chain.parts import Parts
from jaxj.chain.schema import Schema
from jaxj.data.covariates import check_finite
from jaxj.linalg.threads import one_thread

_traced_parts = always_compiled(stacked.parts, static_argnums=3)
_traced_draws = always_compiled(traced_draws)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TableLaw:
    """The joint law of a table's columns, as `fit_table` estimates it.

    It is a pytree with no leaves, so a compiled function may take it or close over it.
    """

    _parts: Parts

    @property
    def names(self) -> tuple[str, ...] | None:
        """The columns' names, if they had any."""
        return self._parts.schema.names

    @property
    def order(self) -> tuple[int, ...]:
        """The columns' indexes along the chain: as in the table, but with fewer gaps first."""
        return self._parts.order

    def log_prob(self, x: Any) -> Float[Array, "*batch"]:
        """The log-density of each row. It is finite for any finite numbers.

        A category counts by its probability. A number counts by its density, which is level across
        the cell of a count, a rounded value or an atom. So a count's is its probability too.

        A row with gaps gets the density of the columns that it has, by importance sampling with
        fixed draws. If rows are traced, one with a gap gets NaN.

        Args:
            x: A frame or one of its rows, read by name. Or a dictionary of columns, which broadcast
                against each other, or an array of shape (..., columns). Numbers may be traced.
        """
        parts = self._by_column(x)
        return to_device(parts.sum(-1), _dtype())

    def log_prob_by_column(self, x: Any) -> Float[Array, "*batch columns"]:
        """Each column's part in `log_prob`: its log-density given those before it in `order`.

        A gap's part is zero. Each column has its own scale, so to explain an anomaly, compare its
        parts with those of ordinary rows.
        """
        return to_device(self._by_column(x), _dtype())

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = (), *, given: Any = None
    ) -> Any:
        """Synthetic rows, which have no gaps. They are no guarantee of privacy.

        Args:
            key: A JAX key. It may be traced if every column holds numbers and nothing is given.
            sample_shape: How many.
            given: The values that some columns must have: a dictionary by name or by index, or one
                row with NaN elsewhere. The others are drawn given those.

        Returns:
            A frame, a dictionary or a NumPy array, as the table was, with its columns and dtypes.
            For a traced key, a JAX array.
        """
        shape = as_shape(sample_shape)
        if not all(isinstance(n, int) and n >= 0 for n in shape):
            raise ValueError(f"sample_shape must be a whole number ≥ 0, but is {sample_shape!r}.")
        if is_traced(key):
            require_numbers(self, "Drawing with a traced key")
        rows = coded_draws(self, key, shape, given)
        return rows if is_traced(rows) else self._parts.layout.table(self._parts.schema, rows)

    def impute(self, key: PRNGKeyArray, x: Any) -> Any:
        """These rows, with their gaps drawn given the rest of each. It cannot be traced.

        Each key gives another imputation. A column that a frame or a dictionary lacks is all gaps.

        Returns:
            A copy of x. A frame keeps its index and any columns that the fit does not know.
        """
        schema, layout = self._parts[:2]
        rows = _known(schema, key, x, may_be_new=hasattr(x, "columns"))
        drawn = _draws(self._parts, key, rows.reshape(-1, rows.shape[-1]), 1)
        return layout.filled(schema, x, drawn.reshape(rows.shape), np.isnan(rows))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, at exactly this path.

        Up to 768 of the table's rows for each column can be worked out from it. So treat it as you
        would the data.
        """
        storage.write(path, self._parts)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TableLaw":
        """Read what `save` wrote. Nothing is unpickled.

        Returns:
            The `TableLaw` that was saved.
        """
        return cls(storage.read(path))

    def __repr__(self) -> str:
        return f"TableLaw(columns={list(self.names) if self.names else len(self.order)})"

    @functools.cached_property
    def _stack(self) -> Any:
        return stacked.stack_of(self._parts.chain)

    def _by_column(self, x: Any) -> Float[Any, "*batch columns"]:
        schema, _, order, chain, guide = self._parts
        codes = schema.encode(x)
        rows = codes.reshape(math.prod(codes.shape[:-1]), len(order))[:, np.array(order)]
        if is_traced(rows):
            grains = [link.grain for link in chain.links if isinstance(link, NumberLink)]
            has_cells = any(grain.lattice.stride or len(grain.atoms) for grain in grains)
            shared = cast((chain, self._stack), _dtype())
            parts = _traced_parts(*shared, jnp.asarray(rows, _dtype()), has_cells)
        else:
            with on_the_host(), one_thread(), np.errstate(all="ignore"):
                is_infinite = np.isinf(rows)
                rows = chain.recorded(np.where(is_infinite, np.nan, rows))
                parts = chain.leading_parts(rows, _dtype())
                if (which := gaps.need_particles(rows)).any():
                    parts[which] += gaps.later_parts(chain, guide, _dtype(), rows[which])
            parts[is_infinite] = -np.inf
        return parts[:, np.argsort(order)].reshape(codes.shape)


def coded_draws(
    law: TableLaw, key: PRNGKeyArray, shape: tuple[int, ...], given: Any = None
) -> Float[Any, "*shape columns"]:
    """`sample`, as the schema codes it."""
    schema, _, order, chain, _ = parts = parts_of(law)
    count, dim = math.prod(shape), len(order)
    if is_traced(key) and given is None:
        rows = _traced_draws(cast(chain, _dtype()), _uniforms(key, count, dim))
        return rows[:, np.argsort(order)].reshape(*shape, dim)
    row = np.full(dim, np.nan) if given is None else _known(schema, key, given)
    if row.size != dim:
        raise ValueError(
            f"given must be one row, but has {row.size // dim}. For one draw for each of several "
            "rows, use impute."
        )
    return _draws(parts, key, row.reshape(1, dim), count).reshape(*shape, dim)


def _dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def _uniforms(key: PRNGKeyArray, count: int, dim: int) -> Float[Array, "count dim 2"]:
    return jax.random.uniform(key, (count, dim, 2), _dtype(), float(np.finfo(_dtype()).eps) / 2)


def _known(schema: Schema, key: Any, x: Any, may_be_new: bool = False) -> Float[Any, "*batch d"]:
    """The values that draws are given. Only a frame can give back a level that is new."""
    rows = schema.encode_some(x)
    if is_traced(key, rows):
        raise TypeError("Draws given some columns cannot be traced. Ask outside jit and vmap.")
    for axis, kind in enumerate(schema.kinds):
        check_finite(rows[..., axis], f"x's {schema.name(axis)}")
        if not (isinstance(kind, str) or may_be_new) and (rows[..., axis] < 0).any():
            raise ValueError(
                f"Nothing can be drawn given a new level of {schema.name(axis)}. Use one of the "
                f"fit's, such as {kind[0]!r}, or leave it out."
            )
    return rows


def _draws(
    parts: Parts, key: PRNGKeyArray, known: Float[np.ndarray, "n d"], each: int
) -> Float[np.ndarray, "n each d"]:
    _, _, order, chain, guide = parts
    with jax.ensure_compile_time_eval():
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        uniforms = np.asarray(_uniforms(key, len(known) * each, len(order)))
    with on_the_host(), one_thread(), np.errstate(all="ignore"):
        rows = chain.recorded(known[:, np.array(order)])
        drawn = np.repeat(rows[:, None], each, 1)
        if each and (which := gaps.need_particles(rows)).any():
            drawn[which], worth = gaps.draws(chain, guide, _dtype(), rows[which], each, rng)
            _warn_if_few(worth.min(), each)
        flat = chain.completed(drawn.reshape(-1, len(order)), _dtype(), uniforms)
    drawn = flat[:, np.argsort(order)].reshape(drawn.shape)
    return np.where(np.isnan(known)[:, None], drawn, known[:, None])


def parts_of(law: TableLaw) -> Parts:
    return law._parts  # noqa: SLF001


def require_numbers(law: TableLaw, what: str) -> None:
    schema = parts_of(law).schema
    for axis, kind in enumerate(schema.kinds):
        if not isinstance(kind, str):
            raise TypeError(
                f"{what} needs a table of numbers, and {schema.name(axis)} is a category. Fit the "
                "table without it, or with its levels as numbers."
            )


def _warn_if_few(worth: float, count: int) -> None:
    if worth < count / 4:
        warnings.warn(
            f"Few rows are like the one given, so these {count} draws are worth about {worth:.0f} "
            "independent ones. Give fewer columns, or fit a table that has the given ones first.",
            RuntimeWarning,
            stacklevel=5,
        )
