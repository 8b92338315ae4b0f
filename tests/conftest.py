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
gc.set_threshold(100_000)  # tracing makes many objects, and few of them are garbage
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def set_quick_compilation(is_quick):
    """XLA optimizes less, and under jax 0.10 it uses its older and quicker code generator."""
    jax.config.update("jax_disable_most_optimizations", is_quick)
    if jax.__version_info__ < (0, 11):
        # With the first flag, XLA reads the variable again for each program.
        emitters = f"--xla_cpu_use_fusion_emitters={str(not is_quick).lower()}"
        os.environ["XLA_FLAGS"] = f"--xla_flags_reset=true {emitters} " + os.environ.get("XF", "")


set_quick_compilation(True)


@pytest.fixture(autouse=True, scope="module")
def compile_quickly(request):
    """Compiling is most of the suite's time. J's own tests keep XLA's full optimization."""
    set_quick_compilation(request.path.parent.name != "special")


@pytest.fixture(autouse=True)
def check_shapes_afresh():
    shapes.calls.clear()


@pytest.fixture
def full_optimization():
    """XLA as users have it, with nothing left over that was compiled otherwise."""
    set_quick_compilation(False)
    jax.clear_caches()
    integrals._program.cache_clear()
    yield
    set_quick_compilation(True)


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
