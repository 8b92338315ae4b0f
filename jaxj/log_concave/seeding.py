"""The responsibilities from which EM starts."""

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxj.backend.arrays import ArrayLike
from jaxj.statistics import gaussian_mixture
from jaxj.statistics.ellipsoid import Ellipsoid
from jaxj.statistics.groups import Groups

_RESTARTS = 8
_MAX_STEPS = 200
_TOL = 1e-6  # in the mean log-likelihood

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
        counted = weights > 0
        points = x[counted].astype(float)
        shares = np.full((len(x), components), 1 / components)
        shares[counted] = _from_gaussian_mixture(
            points, weights[counted] / weights.sum(), components
        )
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


def _from_gaussian_mixture(
    x: Float[np.ndarray, "n d"], shares: Float[np.ndarray, " n"], components: int
) -> Shares:
    groups = Groups(shares, Ellipsoid.of(x, shares).whiten(x))
    size = 1 / (shares @ shares)
    tries = []
    for seed in range(_RESTARTS):
        start = gaussian_mixture.seeded(groups, components, components, seed)
        tries.append(gaussian_mixture.em(groups, size, start, _MAX_STEPS, _TOL * size))
    best = max(tries, key=lambda each: each.log_likelihood)
    # A component that EM has emptied gets no rows.
    return np.pad(best.responsibilities.T, [(0, 0), (0, components - len(best.responsibilities))])
