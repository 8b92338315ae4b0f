"""ROC curves between two laws on the line."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxj._inputs import as_real, check_count, check_level
from jaxj.backend.arrays import ArrayLike
from jaxj.density.queries.line import lower_quantile
from jaxj.fitting.result import Fit
from jaxj.log_concave.estimator import fit_log_concave, smooth_log_concave
from jaxj.log_concave.inference import resampling
from jaxj.log_concave.inference.resampling import Fits
from jaxj.log_concave.mixture import MixtureFit

_AREA_POINTS = 1025  # quantiles of each law
_SMOOTH_GRID = 200

Rates = Float[np.ndarray, "*batch"]


@dataclasses.dataclass(frozen=True, eq=False)
class RocCurve:
    """What `roc_curve` returns. As an array it is `tpr`.

    Attributes:
        fpr: The false positive rates that were asked for.
        tpr: The true positive rate at each.
        area: The area under the whole curve: the probability that a case exceeds a control.
    """

    fpr: np.ndarray
    tpr: np.ndarray
    area: float
    _samples: tuple[np.ndarray, np.ndarray] | None = dataclasses.field(default=None, repr=False)
    _smooth: bool = dataclasses.field(default=False, repr=False)

    def band(
        self, key: PRNGKeyArray, level: float = 0.95, *, resamples: int = 999
    ) -> tuple[Rates, Rates]:
        """`(lower, upper)` for `tpr`, pointwise, from percentiles of the bootstrap.

        It needs a curve that was made from two samples.
        """
        check_level(level)
        check_count(resamples, "resamples", 2)
        if self._samples is None:
            raise ValueError("A band needs the data. Pass roc_curve both samples, not their laws.")
        rng = resampling.generator(key)
        values, rows = resampling.pool(*self._samples)
        groups = np.split(rows, [len(self._samples[0])])
        curves = []
        for size in resampling.batches(resamples, len(rows)):
            picks = (rng.choice(group, (size, len(group))) for group in groups)
            f, g = (Fits.of(values, resampling.count(each, len(values))) for each in picks)
            trace = _smoothed_curves if self._smooth else _curves
            curves.append(trace(f, g, values, self.fpr.ravel()))
        ends = np.quantile(np.vstack(curves).clip(0, 1), [(1 - level) / 2, (1 + level) / 2], axis=0)
        lower, upper = (_pinned(self.fpr, end.reshape(self.fpr.shape)) for end in ends)
        return lower, upper

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.tpr, dtype, copy=copy)


def roc_curve(
    controls: Any, cases: Any, t: Float[ArrayLike, "*batch"], *, smooth: bool = False
) -> RocCurve:
    """The share of cases above the threshold that a share t of the controls exceed.

    Args:
        controls: A law in one dimension with `cdf` and `icdf`, such as a `Density`, a marginal or a
            `Fit`, or one of SciPy's. Or a sample, which gets a log-concave fit.
        cases: The same, for the group that tends to be higher.
        t: False positive rates, from 0 to 1.
        smooth: Smooth the fit of any sample.

    Returns:
        A `RocCurve`, with the rates `fpr` and `tpr`, and the `area` under the whole curve.

    Examples:
        >>> curve = roc_curve([0, 2], [1, 3], [0.25])
        >>> print(f"{curve.tpr[0]:.3f} {curve.area:.3f}")
        0.750 0.875
    """
    fpr = np.asarray(as_real(t, "t"), float)
    if not ((fpr >= 0) & (fpr <= 1)).all():
        raise ValueError("t holds false positive rates, so each must be from 0 to 1.")
    f, first = _as_law(controls, "controls", smooth)
    g, second = _as_law(cases, "cases", smooth)
    tpr = 1 - _cdf(g, _icdf(f, 1 - fpr))
    samples = None if first is None or second is None else (first, second)
    return RocCurve(fpr, _pinned(fpr, tpr), _area(f, g), samples, smooth)


def _as_law(source: Any, name: str, smooth: bool) -> tuple[Any, np.ndarray | None]:
    """The law, and the sample if that is what was given."""
    law = source.density if isinstance(source, Fit | MixtureFit) else source
    if hasattr(law, "cdf"):
        return law, None
    sample = resampling.as_column(source, name)
    fit = fit_log_concave(sample)
    return smooth_log_concave(fit, sample) if smooth else fit.density, sample


def _cdf(law: Any, x: Rates) -> Rates:
    # A column, since a flat array of one point would be read as a point with no batch axis.
    return np.asarray(law.cdf(x.reshape(-1, 1)), float).reshape(x.shape)


def _icdf(law: Any, p: Rates) -> Rates:
    return np.asarray(law.icdf(p) if hasattr(law, "icdf") else law.ppf(p), float)


def _pinned(fpr: Rates, tpr: Rates) -> Rates:
    """A curve ends at (1, 1), wherever the two supports end."""
    return np.where(fpr == 1, 1.0, tpr)


def _area(f: Any, g: Any) -> float:
    """∫ F dG, by the trapezoid rule between the quantiles of both laws."""
    shares = np.sin(np.linspace(0, np.pi / 2, _AREA_POINTS)) ** 2
    x = np.union1d(_icdf(f, shares), _icdf(g, shares))
    return float(np.trapezoid(_cdf(f, x), _cdf(g, x)))


def _curves(f: Fits, g: Fits, values: np.ndarray, fpr: Rates) -> Float[np.ndarray, "fits t"]:
    masses = np.arange(len(f.shifts))[:, None] + (1 - fpr).clip(1e-9, 1 - 1e-9)
    thresholds = lower_quantile(f.in_a_row(), masses.ravel())
    return 1 - g.cdf_in_a_row(thresholds).reshape(masses.shape)


def _smoothed_curves(
    f: Fits, g: Fits, values: np.ndarray, fpr: Rates
) -> Float[np.ndarray, "fits t"]:
    """Interpolated between thresholds, far more finely than the bootstrap's own error."""
    even = np.linspace(-1, 2, _SMOOTH_GRID)
    grid = np.union1d(even, np.quantile(values, np.linspace(0, 1, _SMOOTH_GRID // 2)))
    thresholds = np.broadcast_to(grid[:, None], (len(grid), len(f.shifts)))
    tails = zip(f.smoothed_cdf(thresholds).T, g.smoothed_cdf(thresholds).T, strict=True)
    return np.array([1 - np.interp(1 - fpr, below, hit) for below, hit in tails])
