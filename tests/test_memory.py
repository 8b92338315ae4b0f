"""Work that would not fit in memory is refused, and says what to do."""

import tracemalloc

import pytest

from benchmarks.laws import clusters
from jaxj import Mesh, Status, fit
from jaxj.backend import memory


def leave(monkeypatch, megabytes):
    monkeypatch.setattr(memory, "MOST_BYTES", 1e6 * megabytes)


def peak_megabytes(call):
    """Of NumPy's arrays and Python's objects."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("dim", "side"), [(1, 10**12), (2, 10**6), (4, 1000), (12, 50)])
def test_a_grid_past_any_memory_is_refused(dim, side):
    with pytest.raises(ValueError, match=r"simplices needs about .* GB .* Use a coarser mesh"):
        Mesh.grid([0] * dim, 1, side)


def test_refining_past_memory_is_refused(monkeypatch):
    mesh = Mesh.grid([0, 0, 0], 1, 8)
    leave(monkeypatch, 5)
    assert len(Mesh(mesh.vertices, mesh.simplices).simplices) == 2058
    with pytest.raises(ValueError, match="A mesh of 16,464 simplices"):
        mesh.refine()


@pytest.mark.parametrize(("dim", "side"), [(1, 5000), (2, 70), (3, 13)])
@pytest.mark.slow
def test_a_fit_is_refused_at_about_the_memory_that_it_takes(dim, side, monkeypatch, rng):
    mesh, x = Mesh.grid([0] * dim, 1, side), rng.beta(3, 5, (2000, dim))
    fit(x, Mesh.grid([0] * dim, 1, 5))  # compiles
    peak = peak_megabytes(lambda: fit(x, mesh).band(x[:5]))
    leave(monkeypatch, 2 * peak)
    assert fit(x, mesh).converged
    leave(monkeypatch, 0.6 * peak)
    with pytest.raises(ValueError, match=f"mesh of {side**dim:,} vertices needs about .* coarser"):
        fit(x, mesh)


def test_a_default_mesh_stops_growing_where_memory_ends(monkeypatch, rng):
    x = clusters(40).draw(rng, 20_000)
    leave(monkeypatch, 16)
    with pytest.warns(RuntimeWarning, match="limit on memory"):
        result = fit(x)
    assert result.converged and result.status == Status.max_vertices_reached


@pytest.mark.slow
def test_memory_is_flat_in_the_rows(rng):
    x = rng.normal(size=(3_000_000, 2))
    fit(x[:1000])
    few, many = (peak_megabytes(lambda n=n: fit(x[:n])) for n in (600_000, len(x)))
    assert many < 1.1 * few
