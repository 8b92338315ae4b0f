import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxj import Mesh
from jaxj.linalg import conjugate_gradients
from jaxj.linalg.range_sums import range_spread
from jaxj.linalg.systems import _RIDGE, FrontalSystem, PlanarSystem


def test_conjugate_gradients_say_when_they_run_out_of_steps():
    diagonal, target = np.geomspace(1, 100, 30), np.ones(30)

    def solve(steps):
        return conjugate_gradients.solve(np, diagonal.__mul__, np.copy, target, 1e-24, steps)

    assert not solve(3)[1]
    solution, solved = solve(200)
    assert solved
    assert_allclose(solution, 1 / diagonal)


@pytest.mark.parametrize("kind", [FrontalSystem, PlanarSystem])
def test_sums_of_terms_and_squares_factor_again_and_again(kind, rng):
    chart = Mesh.delaunay(rng.random((120, 2))).chart
    stencils, cells = chart.stencils(), chart.simplices.astype(int)
    unknowns = stencils.vertices.astype(int)
    sums = kind(cells, unknowns, stencils.weights, chart.local())
    rows, target = stencils.as_matrix(120).toarray(), rng.normal(size=120)
    for _ in range(2):
        roots, stiffness = rng.normal(size=(len(cells), 3, 3)), rng.random(len(rows))
        dense = rows.T * stiffness @ rows
        np.add.at(dense, (cells[:, :, None], cells[:, None]), roots @ roots.mT)
        assert_allclose(dense @ sums.factorize(roots @ roots.mT, stiffness)(target), target, 1e-6)


@pytest.mark.parametrize("kind", [FrontalSystem, PlanarSystem])
def test_a_matrix_that_turns_singular_is_detected(kind):
    cells = np.array([[0, 1]])
    system = kind(cells, cells, np.ones((1, 2)), np.eye(2))
    assert_allclose(system.factorize(np.eye(2)[None], np.zeros(1))(np.ones(2)), 1)
    off_diagonal = 1 + _RIDGE  # as large as the diagonal, once that has its ridge
    with pytest.raises(np.linalg.LinAlgError):
        system.factorize(np.array([[[1, off_diagonal], [off_diagonal, 1]]]), np.zeros(1))


@pytest.mark.parametrize("count", [1, 2, 7, 64, 65])
def test_amounts_are_spread_over_their_ranges(count, rng):
    start, stop = rng.integers(count + 1, size=(2, 3, 50))
    amounts = np.exp(rng.normal(0, 30, (3, 50)))  # which no difference of sums could keep
    holds = (start[..., None] <= np.arange(count)) & (np.arange(count) < stop[..., None])
    expected = (amounts[..., None] * holds).sum((0, 1))
    assert_allclose(range_spread(amounts, start, stop, count), expected, rtol=1e-13)
