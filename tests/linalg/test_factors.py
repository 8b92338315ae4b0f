"""The sparse factor, in NumPy and compiled, against dense algebra."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import Mesh
from jaxj.linalg import ridge, schedule
from jaxj.linalg.full import Full
from jaxj.linalg.multifrontal import Pattern
from jaxj.linalg.staged import Staged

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


def answers(storage, positions, terms, extra, targets):
    matrix = storage.assemble(terms, positions)
    factor = storage.factorize(matrix, extra)
    return {
        "diagonal": storage.diagonal(matrix) + extra,
        "one": factor.solve(targets[0]),
        "many": factor.solve(targets),
        "inverse": factor.selected_inverse()[positions],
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
    targets = rng.normal(size=(3, len(dense)))
    for points in places(cells), len(dense):
        pattern = Pattern([cells], points)
        assert len(pattern.fronts) > 2
        found = answers(pattern, pattern.positions(cells), terms, extra, targets)
        check(found, cells, dense, targets)


@pytest.mark.parametrize(
    ("kind", "price"), [("pieces", 3e5), ("repeats", 1e9), ("line", 1e9), ("space", 1e6)]
)
def test_a_compiled_program_has_the_same_factor(kind, price, rng, monkeypatch):
    """A low price gives a small matrix several stages, and batches within them."""
    monkeypatch.setattr(schedule, "_PRICE_OF_A_STAGE", (0, price))
    monkeypatch.setattr(schedule, "_MOST_IDLE", 0.4)
    cells = cells_of(kind, rng)
    terms, extra, dense = system(cells, rng)
    pattern, targets = Pattern([cells], len(dense)), rng.normal(size=(3, len(dense)))
    stages = pattern.schedule.stages
    assert (len(stages) > 1) == (price < 1e9) and max(each.shape[1] for each in stages) > 1
    arguments = pattern.positions(cells), terms, extra, targets
    compiled = jax.jit(answers)(Staged(pattern.schedule), *arguments)
    check(compiled, cells, dense, targets)
    assert_allclose(compiled["draws"], answers(pattern, *arguments)["draws"], atol=1e-12)


def test_the_dense_factor(rng):
    cells = rng.integers(30, size=(60, 3))
    terms, extra, dense = system(cells, rng)
    full, targets = Full(len(dense)), rng.normal(size=(3, len(dense)))
    found = jax.jit(answers)(full, full.positions(cells), terms, extra, targets)
    check(found, cells, dense, targets)


def test_the_gradient_of_the_log_determinant_is_the_inverse(rng):
    cells = cells_of("plane", rng)
    terms, extra, dense = system(cells, rng)
    pattern = Pattern([cells], len(dense))
    staged, positions = Staged(pattern.schedule), pattern.positions(cells)

    def log_determinant(terms):
        return ridge.factorize(staged, staged.assemble(terms, positions), extra).log_determinant()

    expected = np.linalg.inv(dense)[cells[:, :, None], cells[:, None]]
    assert_allclose(jax.jit(jax.grad(log_determinant))(terms), expected, atol=1e-12)


def test_a_cpu_gets_no_batch_of_lapack_calls_which_could_hang(rng):
    cells = cells_of("plane", rng)
    pattern = Pattern([cells], places(cells))

    def log_determinant(matrix):
        return ridge.factorize(Staged(pattern.schedule), matrix, np.ones(403)).log_determinant()

    program = jax.jit(jax.vmap(jax.grad(log_determinant))).lower(np.ones((50, pattern.entries)))
    batches = re.findall(r'@lapack_.*num_batch_dims = "(\d+)"', program.as_text())
    assert set(batches) == {"0"}


@pytest.mark.parametrize("shape", [(20_000,), (150, 150), (20, 20, 20)])
def test_a_large_mesh_has_few_stages_and_little_padding(shape):
    pattern = Mesh.grid(np.zeros(len(shape)), 1, shape).chart.topology.graph.pattern()
    assert len(pattern.schedule.stages) <= 10
    assert pattern.schedule.size < 2 * pattern.factor_entries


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
    staged = Staged(pattern.schedule)
    compiled = jax.jit(lambda matrix, extra: staged.factorize(matrix, extra).succeeded)
    assert pattern.factorize(matrix, extra).succeeded and compiled(matrix, extra)
    for unknown in pattern.order[[0, len(extra) // 2, -1]]:
        is_it = np.arange(len(extra)) == unknown
        spoiled = np.where(is_it, -1e3, extra)
        assert not pattern.factorize(matrix, spoiled).succeeded and not compiled(matrix, spoiled)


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
