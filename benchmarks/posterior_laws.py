"""Posteriors of two parameters whose densities are known, and ways to draw from them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

CHAINS = 4


class Posterior(NamedTuple):
    """The first parameter's law, and the second's given the first.

    `noise` gives standard normal numbers of shape (chains, draws, 2), and their weights or None.
    """

    first: object
    second: Callable
    bounds: tuple = ((None, None), (None, None))
    noise: Callable = lambda rng, shape: (rng.normal(size=shape), None)

    def from_normal(self, z):
        u = stats.norm.cdf(z)
        first = self.first.ppf(u[..., 0])
        return np.stack([first, self.second(first).ppf(u[..., 1])], -1)

    def draw(self, rng, count):
        z, weights = self.noise(rng, (CHAINS, count // CHAINS, 2))
        return self.from_normal(z), weights

    def pdf(self, x):
        return self.first.pdf(x[:, 0]) * self.second(x[:, 0]).pdf(x[:, 1])

    def marginal_pdf(self, axis, t):
        if axis == 0:
            return self.first.pdf(t)
        z = np.linspace(-6, 6, 2001)
        first = self.first.ppf(stats.norm.cdf(z))
        grid = np.quantile(t, stats.norm.cdf(np.linspace(-5, 5, 2001)))
        pdf = self.second(first).pdf(grid[:, None]) @ stats.norm.pdf(z) * (z[1] - z[0])
        return np.interp(t, grid, pdf)


class Modes:
    """A mixture of normal laws on a line."""

    def __init__(self, shares, means, deviations):
        self.shares, self.parts = np.array(shares), stats.norm(means, deviations)

    def pdf(self, t):
        return self.parts.pdf(t[..., None]) @ self.shares

    def ppf(self, p):
        t = np.linspace(self.parts.ppf(1e-9).min(), self.parts.isf(1e-9).max(), 100_000)
        return np.interp(p, self.parts.cdf(t[:, None]) @ self.shares, t)


def autoregressive(rng, shape, correlation=0.9):
    steps = rng.normal(size=shape)
    steps[:, 1:] *= (1 - correlation**2) ** 0.5
    return signal.lfilter([1], [1, -correlation], steps, axis=1), None


def metropolis(rng, shape, step=1.0):
    z = np.empty(shape)
    state = rng.normal(size=shape[::2])
    for index in range(shape[1]):
        proposal = state + step * rng.normal(size=state.shape)
        log_ratio = (state**2 - proposal**2).sum(1) / 2
        is_accepted = -rng.exponential(size=len(state)) < log_ratio
        z[:, index] = state = np.where(is_accepted[:, None], proposal, state)
    return z, None


def importance(rng, shape, width=1.6):
    z = (width * rng.normal(size=shape)).clip(-7, 7)
    return z, np.exp((z**2).sum(-1) * (width**-2 - 1) / 2)


NORMAL = Posterior(stats.norm(), lambda a: stats.norm(0.8 * a, 0.6))
SKEWED = Posterior(stats.gamma(3), lambda a: stats.gumbel_r(0.5 * a))
BANANA = Posterior(stats.norm(), lambda a: stats.norm(a**2, 0.5))
TWO_MODES = Posterior(Modes([0.6, 0.4], [-2, 2], [0.8, 0.5]), lambda a: stats.norm(a, 1))

POSTERIORS = {
    "normal": NORMAL,
    "bounded: a half-normal scale": Posterior(
        stats.halfnorm(), lambda a: stats.norm(a, 0.7), ((0, None), (None, None))
    ),
    "bounded: a rate and a share": Posterior(
        stats.expon(), lambda a: stats.beta(2 + a, 1), ((0, None), (0, 1))
    ),
    "skewed: gamma and Gumbel": SKEWED,
    "skewed: a funnel": Posterior(stats.norm(), lambda a: stats.norm(0, np.exp(a / 2))),
    "curved: a banana": BANANA,
    "curved: a wave": Posterior(stats.norm(), lambda a: stats.norm(np.sin(2 * a), 0.3)),
    "multimodal: two modes": TWO_MODES,
    "multimodal: three widths": Posterior(
        Modes([0.5, 0.3, 0.2], [-3, 1, 4], [1, 0.5, 0.2]), lambda a: stats.norm(np.cos(a), 0.5)
    ),
    "autocorrelated: normal": NORMAL._replace(noise=autoregressive),
    "autocorrelated: banana": BANANA._replace(noise=autoregressive),
    "Metropolis: skewed": SKEWED._replace(noise=metropolis),
    "Metropolis: two modes": TWO_MODES._replace(noise=metropolis),
    "importance weights: banana": BANANA._replace(noise=importance),
}
