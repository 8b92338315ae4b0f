"""The numbers that stand for a row's covariates. A saved fit depends on their definition."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import namespace
from jaxj.data.covariates import Category, Covariates, Quantity

# Half periods of the cosines of a number's rank. They let a network follow steps and clumps.
WAVES = (2, 3, 5, 8, 13)
WAVE_HEIGHT = 0.5
# Past so many levels, those of a single row share one law with the levels that are unseen.
MANY_LEVELS = 100
MOST_FEATURES = 1023

_LINEAR_REACH = 3  # deviations, past which a number counts by its logarithm
_INDICATOR = 1.5  # two levels are then about as far apart as two rows of a number

Features = Float[Any, "rows features"]


def of(covariates: Covariates, codes: Float[Any, "rows covariates"]) -> Features:
    """The plain ones, then the waves, then zeros up to the `width`."""
    xp = namespace(codes)
    plain, waves = [codes[:, :0]], []
    for axis, kind in enumerate(covariates.kinds):
        column = codes[:, axis, None]
        if isinstance(kind, Category):
            places = own_levels(kind)
            is_level = abs(column - places[None].astype(codes.dtype)) < 0.5
            shares = np.array(kind.shares, codes.dtype)[None, places]
            plain.append(_INDICATOR * (is_level.astype(codes.dtype) - shares))
            continue
        is_missing = xp.isnan(column)
        column = xp.where(is_missing, 0, column)
        if kind.scores:
            plain.append(_LINEAR_REACH * xp.arcsinh(column / _LINEAR_REACH))
        if _is_graded(kind):
            ranks = xp.interp(column, *np.array([kind.scores, kind.ranks], codes.dtype))
            plain.append(12**0.5 * (ranks - 0.5))
            angles = np.pi * np.array([WAVES], codes.dtype) * ranks
            waves.append(xp.where(is_missing, 0, WAVE_HEIGHT * xp.cos(angles)))
        if kind.has_gaps:
            plain.append(_INDICATOR * is_missing.astype(codes.dtype))
    features = xp.concatenate(plain + waves, 1)
    return xp.pad(features, [(0, 0), (0, width(covariates) - features.shape[1])])


def sources(covariates: Covariates) -> tuple[Int[np.ndarray, " used"], Bool[np.ndarray, " used"]]:
    """Each feature's covariate, and whether it is a wave."""
    plain, waves = [], []
    for axis, kind in enumerate(covariates.kinds):
        if isinstance(kind, Category):
            plain += [axis] * len(own_levels(kind))
        else:
            plain += [axis] * (bool(kind.scores) + _is_graded(kind) + kind.has_gaps)
            waves += [axis] * (len(WAVES) * _is_graded(kind))
    return np.array(plain + waves, int), np.arange(len(plain + waves)) >= len(plain)


def plain_count(covariates: Covariates) -> int:
    return int(np.count_nonzero(~sources(covariates)[1]))


def width(covariates: Covariates) -> int:
    """One less than a power of two, so that tables share their compiled programs."""
    return max(32, 2 ** len(sources(covariates)[0]).bit_length()) - 1


def check_width(covariates: Covariates, name: Callable[[int], str]) -> None:
    """`name` gives a covariate's, for the message."""
    counts = np.bincount(sources(covariates)[0], minlength=1)
    if counts.sum() > MOST_FEATURES:
        raise ValueError(
            f"x makes {counts.sum():,} features, and the limit is {MOST_FEATURES:,}. A number is "
            f"{2 + len(WAVES)}, and a level is one. Drop columns, or merge rare levels: "
            f"{name(int(counts.argmax()))} makes the most, {counts.max()}."
        )


def own_levels(kind: Category) -> Int[np.ndarray, " levels"]:
    """Those that have an indicator."""
    return np.flatnonzero(np.array(kind.rows) > (len(kind.levels) > MANY_LEVELS))


def _is_graded(kind: Quantity) -> bool:
    return len(kind.scores) > 2
