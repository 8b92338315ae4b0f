import gc
import os

os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run in parallel

# With no core to spare, the workers' XLA threads only compete. So each keeps to a core.
if hasattr(os, "sched_setaffinity") and (WORKER := os.environ.get("PYTEST_XDIST_WORKER")):
    CORES = sorted(os.sched_getaffinity(0))
    if len(CORES) == int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
        os.sched_setaffinity(0, {CORES[int(WORKER.removeprefix("gw")) % len(CORES)]})

import jax
import numpy as np
import pytest
from hypothesis import settings

from tests import shapes

shapes.import_jaxj_with_checks()

from jaxj.mesh import dispatch  # noqa: E402
from jaxj.special import integrals  # noqa: E402

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # pytest's deep stacks slow the lowering
gc.set_threshold(500_000)  # tracing makes many objects, and few of them are garbage
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def set_quick_compilation(is_quick):
    """XLA optimizes less, and under jax 0.10 it uses its older and quicker code generator."""
    jax.config.update("jax_disable_most_optimizations", is_quick)
    if jax.__version_info__ < (0, 11):
        # With the first flag, XLA reads the variable again for each program.
        os.environ["XLA_FLAGS"] = (
            f"--xla_flags_reset=true --xla_cpu_use_fusion_emitters={str(not is_quick).lower()} "
            f"--xla_cpu_parallel_codegen_split_count={1 if is_quick else 32}"
        )


set_quick_compilation(True)


def has_users_flags(item):
    return item.path.parent.name == "special" or bool(item.get_closest_marker("users_flags"))


def pytest_collection_modifyitems(items):
    """The tests that start from no compiled programs go last, so the rest share theirs."""
    items.sort(key=has_users_flags)


def pytest_runtest_setup():
    """What outlives a test is mostly JAX's caches, which the collector need not scan again."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def choose_flags(request):
    """Compiling is most of the suite's time, so only the main paths get XLA as users have it.
    They reuse nothing that was compiled otherwise."""
    if has_users_flags(request.node) and jax.config.read("jax_disable_most_optimizations"):
        jax.clear_caches()
        integrals._program.cache_clear()
    set_quick_compilation(not has_users_flags(request.node))


@pytest.fixture(autouse=True)
def check_shapes_afresh():
    shapes.calls.clear()


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Runs a test under JAX's default precision, and again under x64."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(params=["numpy", "jax"])
def library(request, monkeypatch):
    """Runs a test as eager questions run, and again with each one compiled, as under `jit`."""
    if request.param == "jax":
        monkeypatch.setattr(dispatch, "_MAX_HOST_ROWS", -1)
    return request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
