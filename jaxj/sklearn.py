"""The estimators with the interface of scikit-learn's `KernelDensity`. Needs scikit-learn."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float
from scipy import stats

from jaxj._arrays import ArrayLike
from jaxj._extras import requires
from jaxj.data.bounds import Bounds
from jaxj.density import Density
from jaxj.fitting.result import Fit
from jaxj.log_concave.estimator import fit_log_concave
from jaxj.mesh import Mesh
from jaxj.mesh.kinds import measure_of
from jaxj.penalized.estimator import fit
from jaxj.penalized.penalties import PenaltyFunction
from jaxj.statistics.ellipsoid import Ellipsoid

with requires("sklearn", "jaxj.sklearn"):
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["LogConcaveDensity", "PenalizedDensity"]


class _Estimator(DensityMixin, BaseEstimator):
    def _estimate(self, x: Float[np.ndarray, "n d"], weights: ArrayLike | None) -> Fit:
        raise NotImplementedError

    def fit(
        self,
        X: Float[ArrayLike, "n d"],
        y: Any = None,
        sample_weight: Float[ArrayLike, " n"] | None = None,
    ) -> Self:
        """Set `result_` to the `Fit`, and `density_` to its `Density`. y is ignored.

        Returns:
            This estimator.
        """
        x = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        self.result_ = self._estimate(x, sample_weight)
        self.density_ = self.result_.density
        weights = None if sample_weight is None else np.asarray(sample_weight, float)
        self._ellipsoid = Ellipsoid.of(x, weights)
        limits = Bounds.of(getattr(self, "bounds", None), False, x.shape[1]).limits
        self._limits = np.where(self.density_.mesh.periodic, [[-np.inf], [np.inf]], limits)
        return self

    def score_samples(self, X: Float[ArrayLike, "n d"]) -> Float[np.ndarray, " n"]:
        """The log-density of each row, with a finite stand-in outside the support.

        One held-out row at −inf would tie every candidate in a model search. Such a row
        scores as under a Cauchy law with the data's centre and spread, and with the weight of
        one more row. Rows outside `bounds` or a `domain`, or off a network or a surface, stay at
        −inf. `density_.log_prob` has no stand-in.
        """
        check_is_fitted(self)
        x = validate_data(self, X, dtype=np.float64, reset=False)
        logs = np.asarray(self.density_.log_prob(x), float)
        if self.density_.mesh.mapping.is_intrinsic:
            return logs
        cauchy = stats.multivariate_t(np.zeros(x.shape[1]), df=1)
        fallback = cauchy.logpdf(self._ellipsoid.whiten(x)) - self._ellipsoid.log_scale
        fallback -= np.log1p(np.asarray(self.result_.effective_size, float))
        possible = ((self._limits[0] <= x) & (x <= self._limits[1])).all(1)
        return np.where(np.isneginf(logs) & possible, fallback, logs)

    def score(self, X: Float[ArrayLike, "n d"], y: Any = None) -> float:
        """The sum of `score_samples`."""
        return float(self.score_samples(X).sum())

    def sample(
        self, n_samples: int = 1, random_state: Any = None
    ) -> Float[np.ndarray, "n_samples d"]:
        """Exact draws. `random_state` is None, an integer or a NumPy `RandomState`.

        Returns:
            A NumPy array with one draw in each row.
        """
        check_is_fitted(self)
        key = jax.random.key(check_random_state(random_state).randint(2**31 - 1))
        # Drawn around the data's centre, so that float32 keeps the digits of a large offset.
        mesh = self.density_.mesh
        if measure_of(mesh) == "sphere":
            return np.asarray(self.density_.sample(key, n_samples), float)
        centre = self._ellipsoid.centre
        vertices = mesh.mapping.vertices()
        centred = Mesh(vertices - centre, mesh.simplices, dtype=mesh.dtype)
        draws = Density(centred, self.density_.values).sample(key, n_samples)
        return (centre + np.asarray(draws, float)).clip(vertices.min(0), vertices.max(0))


class PenalizedDensity(_Estimator):
    """`jaxj.fit` as an estimator. The arguments are its own."""

    def __init__(
        self,
        *,
        smoothing: float | str = "auto",
        penalty: str | PenaltyFunction = "curvature",
        mesh: Mesh | None = None,
        domain: Any = None,
        bounds: ArrayLike | None = None,
        periodic: bool | Sequence[bool] = False,
        max_vertices: int | None = None,
        effective_size: float | None = None,
        resolution: ArrayLike | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.smoothing = smoothing
        self.penalty = penalty
        self.mesh = mesh
        self.domain = domain
        self.bounds = bounds
        self.periodic = periodic
        self.max_vertices = max_vertices
        self.effective_size = effective_size
        self.resolution = resolution
        self.tol = tol
        self.max_steps = max_steps

    def _estimate(self, x: Float[np.ndarray, "n d"], weights: ArrayLike | None) -> Fit:
        return fit(x, weights=weights, **self.get_params(deep=False))


class LogConcaveDensity(_Estimator):
    """`jaxj.fit_log_concave` as an estimator. The argument is its own."""

    def __init__(self, *, tol: float = 1e-5) -> None:
        self.tol = tol

    def _estimate(self, x: Float[np.ndarray, "n d"], weights: ArrayLike | None) -> Fit:
        return fit_log_concave(x, weights=weights, tol=self.tol)
