"""The responsibilities from which EM starts."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from jaxj._arrays import ArrayLike
from jaxj.geometry.whitening import Ellipsoid

_RESTARTS = 8
_MAX_STEPS = 200

Shares = Float[np.ndarray, "n components"]


def normalized(log_joint: Shares, log_proportions: Float[np.ndarray, " components"]) -> Shares:
    """A row that no component can have drawn gets the proportions."""
    return softmax(
        np.where(np.isfinite(log_joint).any(1, keepdims=True), log_joint, log_proportions), 1
    )


def responsibilities(
    x: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"],
    components: int,
    init: ArrayLike | None,
) -> Shares:
    """From the user's labels or responsibilities, or from the best of a few Gaussian mixtures."""
    if init is None:
        rng = np.random.default_rng(0)
        counted = weights > 0
        share = weights[counted] / weights.sum()
        points = x[counted].astype(float)
        z = Ellipsoid.of(points, share).whiten(points)
        shares = np.full((len(x), components), 1 / components)
        tries = (_gaussian_mixture(z, share, components, rng) for _ in range(_RESTARTS))
        shares[counted] = max(tries, key=lambda result: result[0])[1]
        return shares
    shares = np.asarray(init)
    if shares.shape == (len(x),) and np.isin(shares, np.arange(components)).all():
        # Hard labels would end each support at its own points, and EM cannot widen one.
        return 0.999 * np.eye(components)[shares.astype(int)] + 0.001 / components
    if (
        shares.shape != (len(x), components)
        or not (np.isfinite(shares) & (shares >= 0)).all()
        or not shares.any(1).all()
    ):
        raise ValueError(
            f"init must hold a label from 0 to {components - 1} for each of the {len(x)} rows, or "
            f"non-negative responsibilities of shape {(len(x), components)}."
        )
    return shares / shares.sum(1, keepdims=True, dtype=float)


def _gaussian_mixture(
    z: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"],
    components: int,
    rng: np.random.Generator,
) -> tuple[float, Shares]:
    """EM on whitened points, from centres spread as k-means++ spreads them."""
    squares = np.full((len(z), components), np.inf)
    for k in range(components):
        odds = weights * (squares.min(1) + 1e-12 if k else 1)
        squares[:, k] = ((z - z[rng.choice(len(z), p=odds / odds.sum())]) ** 2).sum(1)
    joint = -4 * squares
    likelihood = -np.inf
    ridge = np.eye(z.shape[1]) * 1e-2 / len(z)  # so that no component shrinks onto a point
    for _ in range(_MAX_STEPS):
        for k, masses in enumerate((weights[:, None] * softmax(joint, 1)).T + 1e-300):
            total = masses.sum()
            centred = z - masses @ z / total
            factor = np.linalg.cholesky((centred.T * masses @ centred + ridge) / total)
            distances = ((centred @ np.linalg.inv(factor).T) ** 2).sum(1)
            joint[:, k] = np.log(total) - np.log(factor.diagonal()).sum() - distances / 2
        previous, likelihood = likelihood, weights @ logsumexp(joint, axis=1)
        if abs(likelihood - previous) < 1e-6:
            break
    return likelihood, softmax(joint, 1)
