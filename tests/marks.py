"""Marks that several tests share."""

import pytest

# For a test that takes the `library` fixture, and compiles too much for the quick run.
ALSO_COMPILED = pytest.mark.parametrize(
    "library", ["numpy", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)
