"""The three kinds of link. Each is one column's law, given the inputs that stand for earlier ones.

A column holds numbers, or the index of each row's level. Rows are NumPy's, or traced.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import namespace
from jaxj.backend.fixed import Fixed
from jaxj.chain.grain import Grain
from jaxj.conditional.ensemble import queries
from jaxj.conditional.ensemble.model import Model
from jaxj.conditional.ensemble.network import Heads
from jaxj.conditional.ensemble.softmax import Softmax
from jaxj.density import Density

# The log-probability of any level that the fit never saw. It is finite, so that such a row ranks as
# an anomaly and ties no scores, and so small that in float32 the known levels still sum to one.
UNSEEN = -18.0

Row = Float[Any, " rows"]
Inputs = Float[Any, "rows inputs"]
Uniforms = Float[Any, "rows 2"]


class NumberLink(NamedTuple):
    grain: Grain
    model: Model
    marginal: Fixed[Density]

    def recorded(self, x: Row) -> Row:
        return self.grain.cells(x)[0]

    def heads(self, inputs: Inputs, dtype: np.dtype, masses: bool = True) -> Heads:
        return self.model.heads(inputs[:, : len(self.model.covariates)], dtype, masses)

    def log_prob(self, inputs: Inputs, dtype: np.dtype, x: Row) -> Row:
        latent, widths, slopes = self.grain.image(x)
        return np.log(slopes) + log_mean_density(
            self.model, lambda masses: self.heads(inputs, dtype, masses), latent, widths
        )

    def draw(self, inputs: Inputs, dtype: np.dtype, uniforms: Uniforms) -> Row:
        latent = queries.sample(self.model.axis, self.heads(inputs, dtype), uniforms[:, None])
        return self.grain.recorded(latent[:, 0])


def log_mean_density(
    model: Model, heads: Callable[[bool], Heads], latent: Row, widths: Row | None
) -> Row:
    """Exact numbers need no masses, which are most of the cost."""
    if widths is None or (isinstance(widths, np.ndarray) and not widths.any()):
        return queries.log_prob(model.axis, heads(False), latent[:, None])[:, 0]
    return queries.log_mean_density(model.axis, heads(True), latent[:, None], widths[:, None])[:, 0]


class CategoryLink(NamedTuple):
    model: Softmax

    def recorded(self, x: Row) -> Row:
        return x

    def log_prob(self, inputs: Inputs, dtype: np.dtype, x: Row) -> Row:
        xp = namespace(inputs, x)
        places = xp.maximum(x, 0).astype(int)[:, None]
        logs = xp.take_along_axis(self._log_probs(inputs, dtype), places, 1)[:, 0]
        return xp.where(x < 0, UNSEEN, logs)

    def draw(self, inputs: Inputs, dtype: np.dtype, uniforms: Uniforms) -> Row:
        xp = namespace(inputs, uniforms)
        running = xp.cumsum(xp.exp(self._log_probs(inputs, dtype)), 1)
        return (running[:, :-1] < uniforms[:, 1:]).sum(1).astype(uniforms.dtype)

    def _log_probs(self, inputs: Inputs, dtype: np.dtype) -> Float[Any, "rows levels"]:
        return self.model.log_probs(inputs[:, : len(self.model.covariates)], dtype)


class ConstantLink(NamedTuple):
    """A number that never changed is a category with one level."""

    value: Float[Any, ""]

    def recorded(self, x: Row) -> Row:
        return x

    def log_prob(self, inputs: Inputs, dtype: np.dtype, x: Row) -> Row:
        is_same = abs(x - self.value) <= np.finfo(np.float32).eps * abs(self.value)
        return namespace(self, x).where(is_same, 0, UNSEEN).astype(x.dtype)

    def draw(self, inputs: Inputs, dtype: np.dtype, uniforms: Uniforms) -> Row:
        return namespace(self, uniforms).full_like(uniforms[:, 0], self.value)


Link = NumberLink | CategoryLink | ConstantLink
