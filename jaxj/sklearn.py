"""The estimators with the interfaces of scikit-learn's `KernelDensity` and of its regressors."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxj._extras import requires
from jaxj.backend.arrays import ArrayLike
from jaxj.chain.estimator import fit_table
from jaxj.conditional.data import LEAST_ROWS
from jaxj.conditional.estimator import fit_conditional
from jaxj.density import Density
from jaxj.density.mesh_law import tail_of, with_tail
from jaxj.fitting.result import Fit, in_space
from jaxj.log_concave.estimator import fit_log_concave
from jaxj.mesh import Mesh
from jaxj.mesh.kinds import measure_of
from jaxj.penalized.estimator import fit
from jaxj.penalized.penalties import PenaltyFunction
from jaxj.space import Space
from jaxj.statistics.ellipsoid import Ellipsoid

with requires("sklearn", "jaxj.sklearn"):
    from sklearn.base import BaseEstimator, DensityMixin, RegressorMixin
    from sklearn.utils import Tags, check_consistent_length, check_random_state
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

__all__ = ["ConditionalRegressor", "LogConcaveDensity", "PenalizedDensity", "TableDensity"]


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
        names = tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None
        self.result_ = in_space(self._estimate(x, sample_weight), Space(names))
        self.density_ = self.result_.density
        weights = None if sample_weight is None else np.asarray(sample_weight, float)
        self._ellipsoid = Ellipsoid.of(x, weights)
        return self

    def score_samples(self, X: Float[ArrayLike, "n d"]) -> Float[np.ndarray, " n"]:
        """The log-density of each row, as `density_.log_prob` gives it."""
        x = self._rows(X)
        return np.asarray(self.density_.log_prob(x), float)

    def score(
        self,
        X: Float[ArrayLike, "n d"],
        y: Any = None,
        sample_weight: Float[ArrayLike, " n"] | None = None,
    ) -> float:
        """The sum of `score_samples`, each times its weight."""
        return _weighted_sum(self.score_samples(X), sample_weight)

    def _rows(self, X: Float[ArrayLike, "n d"]) -> Float[np.ndarray, "n d"]:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def sample(
        self, n_samples: int = 1, random_state: Any = None
    ) -> Float[np.ndarray, "n_samples d"]:
        """Exact draws. `random_state` is None, an integer or a NumPy `RandomState`.

        Returns:
            A NumPy array with one draw in each row.
        """
        check_is_fitted(self)
        key = _key_of(random_state)
        # Drawn around the data's centre, so that float32 keeps the digits of a large offset.
        mesh = self.density_.mesh
        if measure_of(mesh) == "sphere":
            return np.asarray(self.density_.sample(key, n_samples), float)
        centre = self._ellipsoid.centre
        vertices = mesh.chart.vertices()
        centred = Mesh(vertices - centre, mesh.simplices, dtype=mesh.dtype)
        law, limits = Density(centred, self.density_.values), (vertices.min(0), vertices.max(0))
        if (tail := tail_of(self.density_)) is not None:
            law, limits = with_tail(law, tail.shifted(-centre)), (tail.limits[0], tail.limits[1])
        return (centre + np.asarray(law.sample(key, n_samples), float)).clip(*limits)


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

    def score_samples(self, X: Float[ArrayLike, "n d"]) -> Float[np.ndarray, " n"]:
        """The log-density of each row within the data's hull, and a finite score outside it.

        The estimate is zero there, and one row at −inf would tie every candidate in a model search.
        So such a row scores less than any point within, and falls as a Cauchy law does with its
        distance from the data's mean.
        """
        logs = super().score_samples(X)
        radii = np.hypot.reduce(self._ellipsoid.whiten(self._rows(X)), axis=1, initial=1)
        outside = float(np.min(self.density_.values)) - (1 + self.n_features_in_) * np.log(radii)
        return np.where(logs == -np.inf, outside, logs)

    def _estimate(self, x: Float[np.ndarray, "n d"], weights: ArrayLike | None) -> Fit:
        return fit_log_concave(x, weights=weights, tol=self.tol)


class _OfMixedColumns(BaseEstimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _rows(self, X: Any, reset: bool, **checks: Any) -> Any:
        """A frame stays one, or it would lose its columns' kinds."""
        if hasattr(X, "columns"):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        X = np.array(X, object) if isinstance(X, list) else X
        return validate_data(self, X, reset=reset, dtype=None, ensure_all_finite=False, **checks)


class TableDensity(DensityMixin, _OfMixedColumns):
    """`jaxj.fit_table` as an estimator. The argument is its own.

    A frame may hold categories, dates and missing values.
    """

    def __init__(self, *, effective_size: float | None = None) -> None:
        self.effective_size = effective_size

    def fit(
        self, X: Any, y: Any = None, sample_weight: Float[ArrayLike, " n"] | None = None
    ) -> Self:
        """Set `result_` to the `TableFit`, and `density_` to its `TableLaw`. y is ignored.

        Returns:
            This estimator.
        """
        x = self._rows(X, reset=True, ensure_min_samples=LEAST_ROWS)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.result_ = fit_table(x, weights=weights, effective_size=self.effective_size)
        self.density_ = self.result_.density
        return self

    def score_samples(self, X: Any) -> Float[np.ndarray, " n"]:
        """The log-density of each row, as `density_.log_prob` gives it."""
        check_is_fitted(self)
        return np.asarray(self.density_.log_prob(self._rows(X, reset=False)), float)

    def score(
        self, X: Any, y: Any = None, sample_weight: Float[ArrayLike, " n"] | None = None
    ) -> float:
        """The sum of `score_samples`, each times its weight."""
        return _weighted_sum(self.score_samples(X), sample_weight)

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Any:
        """Synthetic rows. `random_state` is None, an integer or a NumPy `RandomState`.

        Returns:
            A frame or an array, as X was.
        """
        check_is_fitted(self)
        return self.density_.sample(_key_of(random_state), n_samples)


class ConditionalRegressor(RegressorMixin, _OfMixedColumns):
    """`jaxj.fit_conditional` as a regressor of one response. The arguments are its own.

    A frame may hold categories, dates and missing values. `score` is R², as for every regressor. To
    search by likelihood, pass `scoring=ConditionalRegressor.log_likelihood`.
    """

    def __init__(
        self,
        *,
        bounds: ArrayLike | None = None,
        effective_size: float | None = None,
        resolution: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        self.bounds = bounds
        self.effective_size = effective_size
        self.resolution = resolution
        self.max_steps = max_steps

    def fit(
        self, X: Any, y: Float[ArrayLike, " n"], sample_weight: Float[ArrayLike, " n"] | None = None
    ) -> Self:
        """Set `result_` to the `ConditionalFit`.

        Returns:
            This estimator.
        """
        x = self._rows(X, reset=True, ensure_min_samples=LEAST_ROWS)
        y = column_or_1d(y, dtype=np.float64, warn=True)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.result_ = fit_conditional(y, x, weights=weights, **self.get_params(deep=False))
        return self

    def predict(self, X: Any) -> Float[np.ndarray, " n"]:
        """Each row's mean."""
        return np.asarray(self.predict_law(X).mean, float)[:, 0]

    def predict_law(self, X: Any) -> Any:
        """The batch of laws, as `result_.given` returns it, for quantiles, intervals and draws."""
        check_is_fitted(self)
        return self.result_.given(self._rows(X, reset=False))

    def log_likelihood(
        self, X: Any, y: Float[ArrayLike, " n"], sample_weight: Float[ArrayLike, " n"] | None = None
    ) -> float:
        """The sum of each row's log-density at its response, times its weight."""
        logs = self.predict_law(X).log_prob(column_or_1d(y, dtype=np.float64)[:, None])
        return _weighted_sum(np.asarray(logs, float), sample_weight)


def _key_of(random_state: Any) -> jax.Array:
    return jax.random.key(check_random_state(random_state).randint(2**31 - 1))


def _weighted_sum(scores: Float[np.ndarray, " n"], sample_weight: ArrayLike | None) -> float:
    if sample_weight is None:
        return float(scores.sum())
    weights = np.asarray(sample_weight, float)
    check_consistent_length(scores, weights)
    return float(weights @ np.where(weights == 0, 0, scores))
