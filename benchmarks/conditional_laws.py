"""Known conditional laws. Each gives covariates, responses and their true log-densities."""

import numpy as np
from scipy.special import expit
from scipy.stats import gamma, norm

_EFFECTS = np.random.default_rng(5).normal(0, 0.7, 60)


def no_signal(rng, n, columns):
    y = rng.gamma(2, size=n)
    return rng.normal(size=(n, columns)), y, gamma(2).logpdf(y)


def line(rng, n, columns):
    x = rng.normal(size=(n, columns))
    y = rng.normal(2 * x[:, 0])
    return x, y, norm.logpdf(y, 2 * x[:, 0])


def wave(rng, n, columns):
    """The first covariate moves it, and the second widens it."""
    x = rng.uniform(-2, 2, (n, columns))
    law = norm(np.sin(2 * x[:, 0]), 0.4 * np.exp(x[:, 1] / 2))
    y = law.rvs(random_state=rng)
    return x, y, law.logpdf(y)


def fork(rng, n, columns):
    """One mode becomes two."""
    x = rng.random((n, columns))
    gaps = 3 * x[:, 0]
    y = rng.normal(rng.choice([-1, 1], n) * gaps, 0.6)
    return x, y, np.logaddexp(norm.logpdf(y, gaps, 0.6), norm.logpdf(y, -gaps, 0.6)) - np.log(2)


def small_groups(rng, n, columns):
    groups = rng.integers(len(_EFFECTS), size=n)
    y = rng.normal(_EFFECTS[groups])
    return groups.astype(str), y, norm.logpdf(y, _EFFECTS[groups])


# The law, its rows and its covariates.
CASES = {
    "No signal": (no_signal, 500, 5),
    "A line": (line, 300, 1),
    "A line, and 20 idle covariates": (line, 300, 21),
    "A wave that widens": (wave, 1000, 2),
    "The same, and 10 idle ones": (wave, 1000, 12),
    "One mode becomes two": (fork, 1000, 1),
    "Two modes, and 5 idle ones": (fork, 1000, 6),
    "60 groups of about 4 rows": (small_groups, 240, 1),
}


def cases_and_controls(rng, n, height):
    """Points, their labels, and the log ratio of the cases' density to the controls'."""

    def log_odds(points):
        return height * np.exp(-2 * ((points - 0.5) ** 2).sum(-1)) - 1

    share = expit(log_odds(rng.normal(size=(200_000, 2)))).mean()
    y = rng.normal(size=(n, 2))
    return (
        y,
        rng.random(n) < expit(log_odds(y)),
        lambda at: log_odds(at) - np.log(share / (1 - share)),
    )
