"""The effective sample size of Markov chains."""

import numpy as np
from jaxtyping import Float
from scipy import fft, special

_LEAST_DRAWS = 4  # in each half of a chain, to have two pairs of lags


def effective_size(chains: Float[np.ndarray, "chains draws"]) -> float:
    """The bulk effective size of Vehtari et al. (2021), but at most the number of draws.

    It comes from the normal scores of the ranks, so heavy tails do no harm. Each chain is split in
    two, so a drift lowers it, as do chains that disagree.
    """
    length = chains.shape[1] // 2
    if length < _LEAST_DRAWS or np.ptp(chains) == 0:
        return float(chains.size)
    halves = _normal_scores(np.vstack([chains[:, :length], chains[:, -length:]]))
    means = halves.mean(1, keepdims=True)
    spectra = abs(fft.rfft(halves - means, 2 * length)) ** 2
    covariances = fft.irfft(spectra.mean(0))[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(ddof=1))
    correlations[0] = 1
    # Sums of adjacent lags are positive and falling (Geyer 1992). Whatever is not is noise.
    pairs = correlations[: length - length % 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(chains.size / max(time, 1))


def _normal_scores(x: Float[np.ndarray, "chains draws"]) -> Float[np.ndarray, "chains draws"]:
    _, inverse, counts = np.unique(x, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return special.ndtri((ranks - 3 / 8) / (x.size + 1 / 4))[inverse]
