"""A linear function of a uniform point in a simplex has a B-spline for its density."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from jaxj.geometry import cuts


def measures(gaps):
    part = cuts.part_below(gaps)
    cut = cuts.slice_at_zero(gaps, np.array([False]))
    return part.parent, part.sizes, cut.parent, cut.sizes


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize("compiled", [False, True])
def test_volumes_and_slices_match_the_spline(x64, dim, compiled, rng):
    gaps = rng.normal(size=(40, dim + 1))
    parents, volumes, sliced, areas = (jax.jit(measures) if compiled else measures)(gaps)
    volumes, areas = np.bincount(parents, volumes, 40), np.bincount(sliced, areas, 40)
    for row, volume, area in zip(np.sort(gaps), volumes, areas, strict=True):
        spline = BSpline.basis_element(row, extrapolate=False)
        scale = dim / np.ptp(row)
        assert_allclose(volume, scale * spline.integrate(row[0], np.clip(0, row[0], row[-1])))
        height = area * math.factorial(dim) / math.factorial(dim - 1)
        assert_allclose(height, scale * np.nan_to_num(spline(0)))
