"""Traced boxes on meshes of many blocks, against the closed form for an affine ψ."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import Mesh
from tests.devices import simulated_accelerator

SLOPES = np.array([1.5, -2.0, 0.5])
# Across simplices, along the grid's lines, past the mesh's edge, and wholly outside it.
LOWER = np.array([[0.11, 0.23, 0.37], [0.25, 0.5, 0.25], [-1, 0.3, -1], [2, 2, 2]])
UPPER = np.array([[0.93, 0.61, 0.88], [0.75, 0.75, 0.5], [0.4, 3, 3], [3, 3, 3]])


def exact(slopes, lower, upper):
    start, end = (jnp.exp(slopes * jnp.clip(corner, 0, 1)) for corner in (lower, upper))
    return ((end - start) / slopes).prod()


def on_a_grid(dim, count):
    mesh = Mesh.grid(np.zeros(dim), 1, count)

    def mass(slopes, lower, upper):
        return mesh.integrate_exp(mesh.vertices @ slopes, lower=lower, upper=upper)

    return mass


@pytest.mark.parametrize(
    ("dim", "count", "place"),
    [
        (2, 49, contextlib.nullcontext),
        (3, 9, simulated_accelerator),
    ],
)
@pytest.mark.slow
def test_masses_and_their_gradients_in_psi_and_the_corners(x64, dim, count, place):
    with place():
        compiled = jax.jit(jax.value_and_grad(on_a_grid(dim, count), (0, 1, 2)))
        for lower, upper in zip(LOWER[:, :dim], UPPER[:, :dim], strict=True):
            mass, gradients = compiled(SLOPES[:dim], lower, upper)
            expected, slopes = jax.value_and_grad(exact, (0, 1, 2))(SLOPES[:dim], lower, upper)
            assert_allclose(mass, expected, rtol=1e-12)
            assert_allclose(gradients, slopes, atol=1e-12)


@pytest.mark.slow
def test_each_member_of_a_sharded_batch_has_its_own_box(x64):
    slopes, lower, upper = np.outer([1, 2, 3, 4], SLOPES[:2]), LOWER[:, :2], UPPER[:, :2]
    devices, rows = jax.sharding.Mesh(jax.devices()[:2], "rows"), jax.P("rows")
    masses = jax.shard_map(jax.vmap(on_a_grid(2, 25)), mesh=devices, in_specs=rows, out_specs=rows)
    expected = jax.vmap(exact)(slopes, lower, upper)
    assert_allclose(jax.jit(masses)(slopes, lower, upper), expected, rtol=1e-12)


@pytest.mark.parametrize("dim", [1, 2])
def test_a_traced_corner_that_is_nan_gives_nan(dim):
    assert np.isnan(jax.jit(on_a_grid(dim, 3))(SLOPES[:dim], np.full(dim, np.nan), UPPER[0, :dim]))


def test_a_box_in_four_dimensions_lowers_for_cuda():
    exported = jax.export.export(jax.jit(on_a_grid(4, 3)), platforms=["cuda"])(
        *np.ones((3, 4), "f")
    )
    assert "callback" not in exported.mlir_module()
