"""The `ConditionalLaw` class."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._inputs import as_real, as_shape
from jaxj.backend.arrays import (
    ArrayLike,
    cast,
    namespace,
    stop_gradient,
    suits_numpy,
    to_device,
    to_host,
)
from jaxj.backend.batches import member_at, over_batch
from jaxj.backend.compile import always_compiled
from jaxj.backend.fixed import Fixed
from jaxj.backend.loops import map_blocks, map_blocks_in_threads
from jaxj.conditional.ensemble import queries, regions
from jaxj.conditional.ensemble.model import Model
from jaxj.density import Density
from jaxj.density.law import RealLaw, Support, support_of
from jaxj.density.mesh_law import tail_of
from jaxj.density.queries import level_sets, line
from jaxj.linalg.threads import one_thread
from jaxj.space import Space

_ROWS, _POINTS = 2**11, 2**13  # that are answered at once


class ConditionalLaw(RealLaw):
    """The laws of a response on a line, one for each row that `ConditionalFit.given` got.

    Each is a mixture of log-linear densities, with the tails of the response's own law. Its only
    leaf stands for the covariates, so it works under `jit` and `vmap`, and differentiates in
    them. `laws[k]` is one member of the batch.

    Attributes:
        codes: The covariates: each number as a standard score, and each level by its index.
    """

    codes: Float[Array, "*batch covariates"]
    _fitted: Fixed[tuple[Model, Density]]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the rows."""
        return self.codes.shape[:-1]

    @property
    def event_shape(self) -> tuple[int, ...]:
        """(1,), as for a `Density` on a line."""
        return (1,)

    @property
    def space(self) -> Space:
        """The response's name and unit of time."""
        return self._marginal.space

    def __getitem__(self, index: Any) -> "ConditionalLaw":
        return ConditionalLaw(member_at(self.codes, index), self._fitted)

    def log_prob(self, y: Float[ArrayLike, "... 1"]) -> Float[Array, "..."]:
        """The log-density. It is finite everywhere within the bounds."""
        return self._at(queries.log_prob, y)

    def hazard(self, y: Float[ArrayLike, "... 1"]) -> Float[Array, "..."]:
        """The density over `sf`. It is infinite once no mass is left."""
        return self._at(queries.hazard, y)

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles, which broadcast against the batch. NaN where p is not in [0, 1]."""
        shares = as_real(p, "p")
        return self._ask(_quantiles, shares, shares.ndim, self._frame())

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "... 1"]:
        """Exact draws, with no gradient. For a pathwise one, take `icdf` of uniform draws.

        Returns:
            An array of shape `(*sample_shape, *batch_shape, 1)`.
        """
        shape = as_shape(sample_shape) + self.batch_shape
        least = float(np.finfo(self.codes.dtype).eps) / 2
        uniforms = jax.random.uniform(key, (*shape, 2), self.codes.dtype, least)
        return stop_gradient(self._ask(_draws, uniforms, len(shape), self._frame()))

    @property
    def mean(self) -> Float[Array, "*batch 1"]:
        """By Gauss's rule, to about a ten-thousandth of the deviation."""
        return self._ask(_mean, None, 0, self._rule(), self._frame())

    @property
    def covariance_matrix(self) -> Float[Array, "*batch 1 1"]:
        """By the same rule."""
        return self._ask(_covariance, None, 0, self._rule())

    def hdr_intervals(self, mass: Float[ArrayLike, ""]) -> Float[np.ndarray, "pieces 2"]:
        """The ends of one member's highest-density region that holds `mass`. It cannot be traced.

        Returns:
            A float64 NumPy array with the two ends of each piece, from left to right.
        """
        law = self[(0,) * len(self.batch_shape)] if math.prod(self.batch_shape) == 1 else self
        share = level_sets.checked_mass(law, mass, "hdr_intervals")
        origin, lower, upper = self._frame()
        if share == 1:
            return np.array([[lower, upper]])
        model = self._fitted.content[0]
        with np.errstate(all="ignore"):
            heads = model.heads(to_host(law.codes)[None], np.dtype(law.codes.dtype), True)
            return np.clip(origin + regions.intervals(model.axis, heads, share), lower, upper)

    def __repr__(self) -> str:
        return f"ConditionalLaw(batch_shape={getattr(self.codes, 'shape', (0,))[:-1]})"

    @property
    def _marginal(self) -> Density:
        return self._fitted.content[1]

    def _support(self) -> Support:
        return support_of(self._marginal)

    def _frame(self) -> Float[np.ndarray, " 3"]:
        """The origin of the offsets, and the ends of the support."""
        return frame_of(self._marginal)

    def _rule(self) -> queries.Rule:
        vertices = self._marginal.mesh.chart.vertex_offsets()[:, 0]
        with np.errstate(all="ignore"):
            return queries.Rule.of(self._fitted.content[0].axis, vertices)

    def _cumulative(self, y: ArrayLike, question: str) -> Float[Array, "..."]:
        return self._at(_CUMULATIVE[question], y)

    def _at(self, query: Callable[..., Any], y: ArrayLike) -> Float[Array, "..."]:
        offsets = line.as_offsets(self._marginal.mesh, y)
        return self._ask(query, offsets, offsets.ndim)

    def _ask(self, query: Callable[..., Any], points: Any, axes: int, *others: Any) -> Any:
        model, dtype = self._fitted.content[0], np.dtype(self.codes.dtype)
        if not suits_numpy(self.codes, points):
            return _compiled(self.codes, *cast((points, model, others), dtype), query, axes, dtype)
        with one_thread(), np.errstate(all="ignore"):
            codes, points = to_host((self.codes, points))
            answers = _answers(codes, points, model, others, query, axes, dtype)
        return to_device(answers, dtype)


def frame_of(marginal: Density) -> Float[np.ndarray, " 3"]:
    chart, tail = marginal.mesh.chart, tail_of(marginal)
    ends = chart.vertices()[:, 0] if tail is None else tail.limits[:, 0]
    return np.array([-chart.offsets(np.zeros(()), 0), ends.min(), ends.max()], float)


def _answers(
    codes: Any,
    points: Any,
    model: Model,
    others: tuple[Any, ...],
    query: Callable[..., Any],
    axes: int,
    dtype: np.dtype,
) -> Any:
    """`query(axis, heads, points, *others)` for a block of rows at a time, to bound memory."""

    def of_rows(codes: Any, points: Any, shared: tuple[Model, tuple[Any, ...]]) -> Any:
        model, others = shared
        xp = namespace(codes)

        def of_block(block: tuple[Any, Any]) -> Any:
            heads, points = model.heads(block[0], dtype, query is not queries.log_prob), block[1]
            if points is None:
                return query(model.axis, heads, *others)[:, None]
            if xp is not np:
                return query(model.axis, heads, points, *others)
            parts = np.array_split(points, 1 + math.prod(points.shape[:2]) // _POINTS, 1)
            return np.concatenate([query(model.axis, heads, part, *others) for part in parts], 1)

        if points is not None:
            points = xp.broadcast_to(points, (codes.shape[0], *points.shape[1:]))
        return (map_blocks_in_threads if xp is np else map_blocks)(of_block, (codes, points), _ROWS)

    return over_batch(of_rows, codes, points, axes, (model, others))


_compiled = always_compiled(_answers, static_argnums=(4, 5, 6))
_CUMULATIVE = {
    question: functools.partial(queries.cumulative, question=question)
    for question in ("cdf", "sf", "log_cdf", "log_sf")
}


def _quantiles(axis: Any, heads: Any, p: Any, frame: Any) -> Any:
    xp = namespace(p)
    origin, lower, upper = frame
    is_inner = (p > 0) & (p < 1)
    found = xp.clip(origin + queries.icdf(axis, heads, xp.where(is_inner, p, 0.5)), lower, upper)
    return xp.where(is_inner, found, xp.where(p == 0, lower, xp.where(p == 1, upper, np.nan)))


def _draws(axis: Any, heads: Any, uniforms: Any, frame: Any) -> Any:
    draws = frame[0] + queries.sample(axis, heads, uniforms)
    return namespace(draws).clip(draws, frame[1], frame[2])[..., None]


def _mean(axis: Any, heads: Any, rule: queries.Rule, frame: Any) -> Any:
    return frame[0] + queries.moments(axis, heads, rule)[:, :1]


def _covariance(axis: Any, heads: Any, rule: queries.Rule) -> Any:
    return queries.moments(axis, heads, rule)[:, 1:, None]
