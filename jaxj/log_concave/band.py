"""Pointwise bands for a log-concave fit in one dimension, with nothing to tune.

Let ℓ be the length of the fit's linear piece around a point. The error of the fitted density f
there, over √(f / (n ℓ)), has a limit that does not depend on the law (Deng, Han and Sen). So the
quantiles of that limit give an interval.
"""

import dataclasses
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri

from jaxj.backend.arrays import AnyArray, ArrayLike, namespace
from jaxj.density.law import require_one
from jaxj.density.mesh_law import normalized_values
from jaxj.density.queries.line import as_offsets
from jaxj.fitting.result import Fit, Uncertainty
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.segments import Segments

# The quantiles of the limit's absolute value, by level. `benchmarks/tune_band.py` simulates them.
_QUANTILES = {0.0: 0.0, 0.5: 0.6, 0.8: 1.22, 0.9: 1.64, 0.95: 2.05, 0.99: 2.85, 0.999: 4.0}


@dataclasses.dataclass(frozen=True)
class LocalPivot(Uncertainty):
    reason: ClassVar[str] = (
        "a log-concave fit has only pointwise density bands, in one dimension, and no posterior"
    )

    def band(
        self, fit: Fit, x: ArrayLike, level: float, simultaneous: bool
    ) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
        density = fit.density
        require_one(density, "band")
        if density.mesh.dim > 1 or simultaneous:
            return super().band(fit, x, level, simultaneous)
        offsets = as_offsets(density.mesh, x)
        parts = normalized_values(density), fit.effective_size, offsets
        return _band(density.mesh, *parts, axes=offsets.ndim, multiple=_quantile(level))


def _quantile(level: float) -> float:
    """Interpolated on the normal scale, and in proportion to that past the table's end."""
    scores = ndtri((1 + np.array(list(_QUANTILES))) / 2)
    wanted = ndtri((1 + level) / 2)
    return float(np.interp(wanted, scores, list(_QUANTILES.values())) * max(1, wanted / scores[-1]))


@on_rows
def _band(
    chart: Chart, values: AnyArray, size: AnyArray, offsets: AnyArray, multiple: float
) -> tuple[Float[Any, " n"], Float[Any, " n"]]:
    xp = namespace(chart)
    segments = Segments.of(chart, values)
    index, part = segments.cut_at(offsets)
    lengths = (segments.ends[:, 1] - segments.ends[:, 0])[index]
    density = xp.where(segments.holds(offsets, part, chart.dtype), xp.exp(part.values[:, 1]), 0)
    reach = multiple * (density / (size * lengths)) ** 0.5
    return xp.maximum(density - reach, 0), density + reach
