"""The banded factor against dense algebra, with equal blocks in JAX and fitted ones in NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import Mesh
from jaxj.linalg.banded import Band, narrow_order

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def system(rng):
    cells = np.asarray(Mesh.delaunay(rng.random((203, 2))).simplices)
    roots = rng.normal(size=(len(cells), 3, 3))
    terms = roots @ roots.mT
    dense = np.zeros((203, 203))
    np.add.at(dense, (cells[:, :, None], cells[:, None]), terms)
    return cells, terms, dense


def answers(band, cells, terms, target):
    positions = band.positions(cells)
    padding = band.to_rows(0 * target, padding=1)
    factor = band.factorize(band.assemble(terms, positions), padding)
    inverse = band.read(factor.inverse_in_band(), positions)
    return factor.solve(target), inverse, factor.colour(np.eye(len(target)))


@pytest.mark.parametrize("compiled", [False, True])
def test_solves_inverts_and_colours(compiled, system, rng):
    cells, terms, dense = system
    rank, width = narrow_order([cells], len(dense))
    band = Band.even(rank, width) if compiled else Band.fitted(rank, [cells])
    target = rng.normal(size=len(dense))
    solution, inverse, draws = (jax.jit(answers) if compiled else answers)(
        band, cells, terms, target
    )
    expected = np.linalg.inv(dense)
    assert len(band.sizes) > 2
    assert_allclose(solution, expected @ target, atol=1e-11)
    assert_allclose(inverse, expected[cells[:, :, None], cells[:, None]], atol=1e-11)
    assert_allclose(draws.T @ draws, expected, atol=1e-11)


def test_an_indefinite_matrix_is_reported(system):
    cells, terms, dense = system
    band = Band.fitted(narrow_order([cells], len(dense))[0], [cells])
    matrix = band.assemble(terms, band.positions(cells))
    assert band.factorize(matrix, np.zeros(len(dense))).succeeded
    assert not band.factorize(matrix, np.full(len(dense), -5.0)).succeeded
