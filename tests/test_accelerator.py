"""What runs where. The second CPU device stands in for a GPU, and takes a GPU's branches."""

import contextlib
from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxj
from jaxj import Density, Mesh
from jaxj.data.rows import as_rows
from jaxj.data.sample import Sample
from jaxj.log_concave.solver import adam
from jaxj.penalized import placement, solve
from jaxj.special import integrals
from tests.devices import simulated_accelerator
from tests.meshes import star, table, tilted_box


@pytest.fixture
def accelerator():
    with simulated_accelerator() as device:
        yield device


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled."""
    names = []

    def record(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


@pytest.fixture
def devices_used(monkeypatch):
    """Those that hold any array that a transfer or one of the host's kernels returns."""
    used = set()

    def watch(function):
        def watched(*arguments, **options):
            results = function(*arguments, **options)
            arrays = [leaf for leaf in jax.tree.leaves(results) if isinstance(leaf, jax.Array)]
            used.update(
                *(leaf.devices() for leaf in arrays if not isinstance(leaf, jax.core.Tracer))
            )
            return results

        return watched

    monkeypatch.setattr(jax, "device_put", watch(jax.device_put))
    monkeypatch.setattr(jax.stages.Compiled, "__call__", watch(jax.stages.Compiled.__call__))
    return used


def test_work_on_the_host_stays_there(accelerator, devices_used):
    integrals._program.cache_clear()
    adam._update.cache_clear()
    x = table("faithful")
    with compilations() as names:
        results = jaxj.fit(x), jaxj.fit_log_concave(x, tol=1e-3)
        answers = results[0].band(x), [result.density.log_prob(x) for result in results]
    assert all(result.converged for result in results)
    assert set(names) <= {"jit(_first_blocks)", "jit(update_fn)"}
    arrays = [leaf for leaf in jax.tree.leaves((results, answers)) if isinstance(leaf, jax.Array)]
    assert devices_used.union(*(leaf.devices() for leaf in arrays)) == {jax.devices()[0]}
    # Nothing is committed to the host, so a model can use it as it is.
    assert jax.jit(Density.log_prob)(results[0].density, x).devices() == {accelerator}


@pytest.fixture
def solves(monkeypatch):
    """The devices that hold the arguments of each compiled solve."""
    seen, optimize = [], solve._compiled_formulate

    def watched(*arguments):
        seen.append(set().union(*(leaf.devices() for leaf in jax.tree.leaves(arguments))))
        return optimize(*arguments)

    monkeypatch.setattr(solve, "_compiled_formulate", watched)
    return seen


@pytest.fixture
def any_size(monkeypatch):
    """Small problems go to the device, as large ones do."""
    monkeypatch.setattr(placement, "LEAST_DEVICE_WORK", 0)


def assert_same_fit(x, device, **options):
    there, here = jaxj.fit(jax.device_put(x, device), **options), jaxj.fit(x, **options)
    assert there.converged and there.notes == here.notes
    assert_allclose(there.density.log_prob(x[:500]), here.density.log_prob(x[:500]), atol=2e-3)
    assert_allclose(there.smoothing, here.smoothing, rtol=1e-3)
    return there


def test_a_small_table_on_the_device_is_fitted_as_on_the_host(accelerator, rng):
    x = rng.gamma(4, size=(2000, 2)).astype(np.float32)
    here, placed = jaxj.fit(x), jax.device_put(x, accelerator)
    with compilations() as names:
        there = jaxj.fit(placed)
    assert names == []
    assert_array_equal(there.density.values, here.density.values)


@pytest.mark.slow
def test_large_tables_are_summed_on_the_device_by_the_same_programs(accelerator, solves, rng):
    sizes = [40_000, 70_000, 140_000]
    tables = [rng.gamma(4 + k, size=(n, 2)).astype(np.float32) for k, n in enumerate(sizes)]
    with compilations() as names:
        results = [assert_same_fit(x, accelerator) for x in tables]
    assert len({len(result.density.values) for result in results}) == 3
    assert solves == []
    assert 0 < names.count("jit(_reduce_block)") <= 6  # one for each kind of pass over the rows
    assert set(names) <= {"jit(_reduce_block)", "jit(_cut_block)", "jit(_first_blocks)"}


def test_only_a_large_mesh_goes_to_the_device_and_one_that_is_too_large_is_refused(rng):
    def goes(side, free):
        device = SimpleNamespace(
            device_kind="card",
            memory_stats=lambda: {"bytes_limit": free + 9e9, "bytes_in_use": 9e9},
        )
        graph = Mesh.grid([0, 0], 1, side).chart.topology.graph
        return placement.goes_to(device, graph, SimpleNamespace(censoring=None))

    assert not goes(100, free=1e6)
    assert goes(200, free=2e9)
    with pytest.raises(ValueError, match=r"40,000 vertices.*the card .* 0\.2 GB free.*NumPy"):
        goes(200, free=2e8)


@pytest.mark.slow
def test_the_last_digits_of_the_sums_do_not_tip_a_fit(accelerator):
    """One of these rows lies on a facet of their mesh, and the pilot depends on its side."""
    x = np.random.default_rng(0).standard_gamma(3, (100_000, 2), np.float32)
    there, here = jaxj.fit(jax.device_put(x, accelerator)), jaxj.fit(x)
    assert_allclose(there.density.values, here.density.values, atol=1e-5)


def test_many_rows_never_leave_the_device(accelerator, monkeypatch, rng):
    x = jax.device_put(rng.normal(size=(400_000, 1)).astype(np.float32), accelerator)
    fetch, trips = jax.device_get, []
    monkeypatch.setattr(jax, "device_get", lambda tree: trips.append(tree) or fetch(tree))
    assert jaxj.fit(x).converged
    assert len(trips) <= 8
    assert max(leaf.size for leaf in jax.tree.leaves(trips)) <= 2**16


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.lbfgs(), "smoothing": 0.01, "mesh": Mesh.grid(-5, 5, 40)},
        {"penalty": "total_variation", "mesh": Mesh.grid(-5, 5, 40)},
        {"bounds": (-2, 2), "periodic": True, "resolution": 0.1},
        {"progress": True, "weights": np.linspace(0, 2, 300), "mesh": Mesh.grid(-5, 5, 700)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_every_kind_of_fit_agrees_with_the_host(options, accelerator, solves, any_size, rng):
    x = rng.normal(size=(300, 1)).astype(np.float32)
    result = assert_same_fit(x, accelerator, **options)
    assert solves and all(devices == {accelerator} for devices in solves)
    if "progress" in options:
        assert_same_fit(x, accelerator, penalty=result.penalty, **options)


@pytest.mark.slow
def test_a_network_in_pieces_agrees_with_the_host(accelerator, solves, any_size, rng):
    vertices = [[0, 0], [1, 0], [2, 0], [1, 1], [0, 2], [1, 2]]
    mesh = Mesh(vertices, [[0, 1], [1, 2], [1, 3], [4, 5]])
    x = np.column_stack([2 * rng.beta(2, 5, 300), 0.02 * rng.normal(size=300)]).astype(np.float32)
    x[:3] = [0.3, 2], [0.5, 2], [0.6, 2]
    assert_same_fit(x, accelerator, mesh=mesh)
    assert solves == [{accelerator}]


@pytest.mark.slow
def test_censored_rows_are_solved_on_the_device(accelerator, solves, any_size, rng):
    """They are enough to have a sketch, and the mesh to have landmarks."""
    x, limits = rng.uniform([[0], [0.3]], 1, size=(2, 3000)).astype(np.float32)
    time, event, mesh = np.minimum(x**2, limits), x**2 < limits, Mesh.grid(0, 1, 600)
    here = jaxj.fit(jaxj.Censored.right(time, event), mesh)
    assert solves == []
    there = jaxj.fit(jaxj.Censored.right(*jax.device_put((time, event), accelerator)), mesh)
    assert solves == [{accelerator}] and there.density.values.devices() == {accelerator}
    assert there.steps == here.steps and there.notes == here.notes
    assert_allclose(there.density.values, here.density.values, atol=1e-3)
    assert_allclose(there.band(0.5, kind="sf"), here.band(0.5, kind="sf"), rtol=1e-3)


@pytest.mark.parametrize("where", ["accelerator", "sharded"])
def test_the_sums_that_lay_out_the_mesh_are_the_hosts(where, accelerator, rng):
    """With float32's rounding, one table in twenty would get another mesh."""
    x = rng.gamma(5, size=(70_000, 2)).astype(np.float32)
    weights = rng.random(70_000).astype(np.float32)
    pair = jax.make_mesh((2,), ("rows",), devices=jax.devices()[2:])
    place = accelerator if where == "accelerator" else jax.NamedSharding(pair, jax.P("rows"))
    there = Sample.of(as_rows(*jax.device_put((x, weights), place)))
    here = Sample.of(as_rows(x, weights))
    assert isinstance(there.rows.x, jax.Array)
    assert_allclose(there.size, here.size, rtol=1e-12)
    assert_allclose(there.ellipsoid.centre, here.ellipsoid.centre, rtol=1e-12)
    assert_allclose(there.extent(there.ellipsoid), here.extent(here.ellipsoid), rtol=1e-11)


@pytest.mark.parametrize("kind", ["plane", pytest.param("network", marks=pytest.mark.slow)])
def test_each_row_falls_in_the_simplex_that_the_host_finds(kind, accelerator, rng):
    """They lie within float32's rounding of the grid's lines."""
    mesh = Mesh.grid([0, 0], [1, 1], 11) if kind == "plane" else star()
    x = np.column_stack([rng.choice([0.1, 0.3, 0.7], 40_000), rng.random(40_000)])
    if kind == "network":
        x = np.asarray(Density(mesh, np.zeros(4)).sample(jax.random.key(0), 40_000))
    x = (x + 3e-8 * rng.normal(size=x.shape)).astype(np.float32)
    there, here = (jaxj.summarize(each, mesh).sums.moments for each in (jax.device_put(x), x))
    assert_allclose(there, here, rtol=1e-6, atol=1e-6)


def test_bad_rows_on_a_device_are_named(accelerator):
    x = np.linspace(0, 1, 70_000, dtype=np.float32)[:, None]
    x[69_000] = np.nan
    with pytest.raises(ValueError, match="first at row 69000"):
        jaxj.fit(jax.device_put(x, accelerator))


@pytest.mark.parametrize("dim", [1, 2])
def test_a_small_eager_question_compiles_nothing(dim, accelerator, rng):
    def ask(count):
        mesh = Mesh.grid(np.zeros(dim), 1, count)
        values, x, p = jax.device_put(
            (rng.normal(size=(2, count**dim)), rng.random((count, 1, dim)), rng.random((count, 1)))
        )
        assert x.devices() == {accelerator}
        law = jax.tree.map(lambda _: values, Density(mesh, values))
        law.prob(x), law.mean, law.covariance_matrix, law.entropy(), law.probability(None, x)
        law.hdr_level(p), law.marginal(0).icdf(p), law.marginal(0).hazard(p), mesh.roughness(values)

    ask(3)
    with compilations() as names:
        ask(4)
    assert names == []


def test_a_large_question_stays_on_the_device_and_takes_its_branches(accelerator, rng):
    density, x = tilted_box([1.0, -2.0]), rng.random((50_000, 2)).astype(np.float32)
    result = density.log_prob(jax.device_put(x, accelerator))
    assert result.devices() == {accelerator}
    assert_allclose(result, density.log_prob(x), atol=1e-5)
    assert "while" not in jax.jit(jaxj.log_J).lower(np.zeros((50_000, 3))).as_text()


def test_a_training_step_lowers_for_cuda_with_no_callback(rng):
    line, plane = Mesh.grid(0, 1, 9), Mesh.grid([0, 0], [1, 1], 3)
    globe = Density(Mesh.sphere(0), np.arange(12.0))

    def loss(values, x):
        hazards = line.integrate_exp(values, lower=0, upper=x[:, 0])
        tails = Density(line, values).log_sf(x[:, 1])
        curved = Density(star(), values[:, :4]).log_prob(x) + globe.log_prob(x)
        return (
            Density(plane, values).log_prob(x) + plane.roughness(values) + hazards + tails + curved
        ).sum()

    arguments = rng.normal(size=(256, 9)).astype("f"), rng.random((256, 2)).astype("f")
    exported = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(*arguments)
    assert "callback" not in exported.mlir_module()
