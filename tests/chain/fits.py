"""Fits that several tests share, and the laws that their rows come from."""

import functools

import numpy as np
import pandas as pd
from scipy import special, stats

import jaxj

GROUPS = {"a": (0.5, -1.0), "b": (0.3, 0.0), "$c_1$": (0.2, 2.0)}  # each share and mean
COVARIANCE = np.array([[1.0, 0.97, 0.5], [0.97, 1.0, 0.4], [0.5, 0.4, 1.0]])


def customers(seed, n):
    """A category, a number, a count, a number with an atom at zero, and a flag."""
    rng = np.random.default_rng(seed)
    shares, means = np.transpose([*GROUPS.values()])
    codes = rng.choice(3, n, p=shares)
    score = rng.normal(means[codes])
    spends = rng.random(n) < special.expit(score)
    return pd.DataFrame(
        {
            "group": pd.Categorical.from_codes(codes, [*GROUPS]),
            "score": score,
            "visits": rng.poisson(np.exp(1 + score / 3)).astype(np.uint8),
            "spend": spends * rng.lognormal(3 + score / 2, 0.5),
            "returns": rng.random(n) < special.expit(2 * score),
        }
    )


def true_parts(frame):
    """With the atom's probability for its part."""
    shares, means = np.transpose([*GROUPS.values()])[:, frame.group.cat.codes]
    score, spend = frame.score.to_numpy(), frame.spend.to_numpy()
    amount = stats.lognorm(0.5, scale=np.exp(3 + score / 2)).logpdf(spend)
    return np.column_stack(
        [
            np.log(shares),
            stats.norm(means).logpdf(score),
            stats.poisson(np.exp(1 + score / 3)).logpmf(frame.visits),
            np.where(spend > 0, special.log_expit(score) + amount, special.log_expit(-score)),
            special.log_expit(2 * np.where(frame.returns, score, -score)),
        ]
    )


@functools.cache
def of_customers():
    return jaxj.fit_table(customers(0, 1000))


def normal_rows(seed, n):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(3), COVARIANCE, n)


@functools.cache
def of_normal_rows():
    """The first column is missing at random, mostly where the last is high. So is the second."""
    x, chance = normal_rows(0, 2000), np.random.default_rng(1).random((2000, 2))
    x[:, :2][chance < special.expit(2 * x[:, 2:] - [1, 2])] = np.nan
    return jaxj.fit_table(x)
