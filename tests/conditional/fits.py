"""Fits that several tests share."""

import functools

import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxj

SHIFTS = {"a": -1.0, "b": 0.0, "$c_1$": 2.0}


def rows(seed, n):
    """The dose moves the response and widens it, and the group moves it. The last says nothing."""
    rng = np.random.default_rng(seed)
    groups = rng.choice(list(SHIFTS), n)
    x = pd.DataFrame({"dose": rng.uniform(0, 2, n), "group": groups, "idle": rng.normal(size=n)})
    truth = norm(2 * x.dose + x.group.map(SHIFTS).astype(float), 0.3 * np.exp(x.dose / 2))
    return pd.Series(truth.rvs(random_state=rng), name="response"), x, truth


@functools.cache
def on_a_line():
    return jaxj.fit_conditional(*rows(0, 600)[:2])


def points(seed, n, height):
    """Cases and controls, and the log ratio of their densities up to a constant."""
    rng = np.random.default_rng(seed)

    def log_odds(y):
        return height * np.exp(-2 * ((y - 0.5) ** 2).sum(-1)) - 1

    y = rng.normal(size=(n, 2))
    return y, rng.logistic(size=n) < log_odds(y), log_odds


@functools.cache
def in_the_plane():
    y, is_case, _ = points(0, 1500, 2.0)
    return jaxj.fit_conditional(y, {"is_case": is_case})
