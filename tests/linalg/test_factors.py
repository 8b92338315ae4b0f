"""The banded factor of compiled programs and the sparse one of the host, against dense algebra."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import Mesh
from jaxj.linalg.banded import Band, narrow_order
from jaxj.linalg.multifrontal import Pattern

pytestmark = pytest.mark.usefixtures("x64")


def cells_of(kind, rng):
    if kind == "line":
        return np.column_stack([np.arange(499), np.arange(1, 500)])
    if kind == "pieces":  # with unknowns that no term touches
        plane = cells_of("plane", rng)
        return np.vstack([plane, plane[:5] + 500, plane + 950])
    if kind == "repeats":  # as a narrow periodic mesh has
        return rng.integers(300, size=(200, 1)) + rng.integers(4, size=(200, 4))
    return np.asarray(Mesh.delaunay(rng.random((403, {"plane": 2, "space": 3}[kind]))).simplices)


def places(cells):
    """Any will do, and only the factor's size depends on them."""
    return np.arange(cells.max() + 1.0)[:, None]


def system(cells, rng):
    count = cells.max() + 1
    roots = rng.normal(size=(*cells.shape, cells.shape[1]))
    terms, extra = roots @ roots.mT, 1 + rng.random(count)
    dense = np.diag(extra)
    np.add.at(dense, (cells[:, :, None], cells[:, None]), terms)
    return terms, extra, dense


def answers(storage, cells, terms, extra, targets):
    positions = storage.positions(cells)
    matrix = storage.assemble(terms, positions)
    factor = storage.factorize(matrix, extra)
    return {
        "diagonal": storage.diagonal(matrix) + extra,
        "one": factor.solve(targets[0]),
        "many": factor.solve(targets),
        "inverse": storage.read(factor.selected_inverse(), positions),
        "draws": factor.colour(np.eye(len(extra))),
        "log_determinant": factor.log_determinant(),
    }


def check(found, cells, dense, targets):
    inverse = np.linalg.inv(dense)
    assert_allclose(found["diagonal"], dense.diagonal())
    assert_allclose(found["one"], inverse @ targets[0], atol=1e-12)
    assert_allclose(found["many"], targets @ inverse, atol=1e-12)
    assert_allclose(found["inverse"], inverse[cells[:, :, None], cells[:, None]], atol=1e-12)
    assert_allclose(found["draws"].T @ found["draws"], inverse, atol=1e-12)
    assert_allclose(found["log_determinant"], np.linalg.slogdet(dense)[1])


@pytest.mark.parametrize("kind", ["line", "plane", "space", "pieces", "repeats"])
def test_the_sparse_factor(kind, rng):
    cells = cells_of(kind, rng)
    terms, extra, dense = system(cells, rng)
    pattern, targets = Pattern([cells], places(cells)), rng.normal(size=(3, len(dense)))
    assert len(pattern.fronts) > 2
    check(answers(pattern, cells, terms, extra, targets), cells, dense, targets)


def test_the_banded_factor_and_the_sparse_one_in_its_order(rng):
    cells = cells_of("plane", rng)
    terms, extra, dense = system(cells, rng)
    rank, width = narrow_order([cells], len(dense))
    band, targets = Band.of(rank, width), rng.normal(size=(3, len(dense)))
    banded = jax.jit(answers)(band, cells, terms, extra, targets)
    assert band.blocks > 2
    check(banded, cells, dense, targets)
    sparse = answers(Pattern([cells], places(cells), rank), cells, terms, extra, targets)
    assert_allclose(sparse["draws"], banded["draws"], atol=1e-12)


def test_squares_of_rows_that_repeat_an_unknown(rng):
    cells = cells_of("repeats", rng)
    weights, scales = rng.normal(size=cells.shape), rng.random(len(cells))
    pattern = Pattern([cells], places(cells))
    terms = scales[:, None, None] * weights[:, :, None] * weights[:, None]
    expected = pattern.assemble(terms, pattern.positions(cells))
    assert_allclose(pattern.squares(cells, weights) @ scales, expected, atol=1e-13)


@pytest.mark.parametrize("kind", ["plane", "pieces"])
def test_an_indefinite_matrix_is_reported(kind, rng):
    cells = cells_of(kind, rng)
    terms, extra, _ = system(cells, rng)
    pattern = Pattern([cells], places(cells))
    matrix = pattern.assemble(terms, pattern.positions(cells))
    assert pattern.factorize(matrix, extra).succeeded
    for unknown in pattern.order[[0, len(extra) // 2, -1]]:
        is_it = np.arange(len(extra)) == unknown
        assert not pattern.factorize(matrix, np.where(is_it, -1e3, extra)).succeeded


def test_a_planar_factor_grows_little_faster_than_the_mesh():
    """Sixteen times the vertices give a band 64 times the entries."""
    charts = (Mesh.grid([0, 0], 1, side).chart for side in (50, 200))
    small, large = (Pattern([each.simplices], each.local()).factor_entries for each in charts)
    assert large < 24 * small


def test_unknowns_that_are_all_coupled_come_last(rng):
    cells, shared = cells_of("plane", rng), rng.choice(403, 30, replace=False)
    pattern = Pattern([cells], places(cells), dense=shared)
    terms, extra, dense = system(cells, rng)
    dense[np.ix_(shared, shared)] += 1
    matrix = pattern.assemble(terms, pattern.positions(cells))
    matrix += pattern.assemble(np.ones((1, 30, 30)), pattern.positions(shared[None]))
    assert_allclose(dense @ pattern.factorize(matrix, extra).solve(extra), extra)
    assert pattern.rank[shared].min() >= pattern.fronts[-1].start
