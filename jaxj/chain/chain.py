"""The links in their order, and the questions that need no integral."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import namespace, stop_gradient
from jaxj.backend.loops import map_blocks_in_threads
from jaxj.chain.links import Inputs, Link
from jaxj.data.covariates import Covariates, Quantity

Rows = Float[Any, "rows columns"]

_BLOCK = 2**11  # rows, that a link answers at once
_FARTHEST = 1e15  # standard score, whose square float32 can hold


class Chain(NamedTuple):
    """Rows have their columns in the links' order.

    Attributes:
        covariates: Two for each column: itself, and whether it was imputed. Those before a column's
            own are its link's. Only rows that are fitted are ever said to be imputed.
    """

    covariates: Covariates
    links: tuple[Link, ...]

    def inputs(self, rows: Rows) -> Inputs:
        """Of the first columns, or of all. They are as recorded, and hold no gap."""
        xp = namespace(rows)
        kinds = self.covariates.kinds[: 2 * rows.shape[1] : 2]
        frames = [(k.centre, k.scale) if isinstance(k, Quantity) else (0, 1) for k in kinds]
        centres, scales = np.reshape(frames, (-1, 2)).T[:, None].astype(rows.dtype)
        codes = xp.clip((rows - centres) / scales, -_FARTHEST, _FARTHEST)
        return xp.stack([codes, xp.zeros_like(codes)], -1).reshape(len(rows), 2 * len(kinds))

    def recorded(self, rows: Rows) -> Rows:
        columns = [link.recorded(rows[:, k]) for k, link in enumerate(self.links)]
        return namespace(columns).stack(columns, 1)

    def ask(self, question: Callable[..., Any], dtype: np.dtype, earlier: Rows, *more: Any) -> Any:
        """A link's method, given the columns before its own, for a block of rows at a time."""

        def of_block(block: tuple[Any, ...]) -> Any:
            return question(self.inputs(block[0]), dtype, *block[1:])

        if namespace(earlier, more) is not np:
            return of_block((earlier, *more))
        return map_blocks_in_threads(of_block, (earlier, *more), _BLOCK)

    def leading_parts(self, rows: Float[np.ndarray, "n d"], dtype: np.dtype) -> Rows:
        """Each column's log-density given those before it, or zero from a row's first gap on."""
        parts = np.zeros(rows.shape)
        is_whole = np.ones(len(rows), bool)
        for k, link in enumerate(self.links):
            is_whole &= ~np.isnan(rows[:, k])
            if is_whole.any():
                own = rows[is_whole, : k + 1]
                parts[is_whole, k] = self.ask(link.log_prob, dtype, own[:, :k], own[:, k])
        return parts

    def completed(
        self, rows: Float[np.ndarray, "n d"], dtype: np.dtype, uniforms: Float[np.ndarray, "n d 2"]
    ) -> Rows:
        """With each gap drawn given the columns before it. That is exact if none follows it."""
        rows = rows.copy()
        for k, link in enumerate(self.links):
            if len(which := np.flatnonzero(np.isnan(rows[:, k]))):
                own = uniforms[which, k].astype(float)
                rows[which, k] = self.ask(link.draw, dtype, rows[which, :k], own)
        return rows


def traced_draws(chain: Chain, uniforms: Float[Any, "rows columns 2"]) -> Rows:
    rows = uniforms[:, :0, 0]
    for k, link in enumerate(chain.links):
        column = chain.ask(link.draw, np.dtype(uniforms.dtype), rows, uniforms[:, k])
        rows = namespace(rows).column_stack([rows, column])
    return stop_gradient(rows)


def before(covariates: Covariates, link: int) -> Covariates:
    """A link's own, of the chain's."""
    return dataclasses.replace(covariates, kinds=covariates.kinds[: 2 * link])
