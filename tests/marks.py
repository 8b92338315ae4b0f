"""Marks that several tests share."""

import pytest

# For a test that takes the `library` fixture, and compiles too much for the quick run.
ALSO_COMPILED = pytest.mark.parametrize(
    "library", ["numpy", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)

ON_THE_NEWEST = [pytest.mark.slow, pytest.mark.newest_jax]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]
