"""J and the main questions of meshes, laws and fits, under JAX's transformations, on two devices.

The reference is the eager result, which for most of them is computed in NumPy.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxj
from jaxj import ContinuousCategorical
from tests.marks import ON_THE_NEWEST
from tests.meshes import tilted_box

KEY = jax.random.key(0)
X = np.random.default_rng(0).uniform(0.05, 0.95, (24, 2)).astype(np.float32)
PLANE, LINE = tilted_box([1.0, -2.0], 3), tilted_box([3.0])
MIXTURE = jaxj.Mixture([PLANE, tilted_box([0.0, 1.0], 2)], [1, 2])
BLURRED_LINE = jaxj.SmoothedDensity(LINE, [[0.1]])
BLURRED_PLANE = jaxj.SmoothedDensity(PLANE, 0.3 * np.eye(2))
SHEET = jaxj.Density(jaxj.Mesh([[-1, -1, 0], [4, -1, 0], [-1, 4, 0.1]], [[0, 1, 2]]), [0, 3, -2])
GLOBE = jaxj.Density(jaxj.Mesh.sphere(0), np.arange(12) / 3)
CLASSES = ContinuousCategorical([1.0, -1.0])
FIT = jaxj.fit(X, PLANE.mesh, smoothing=0.1)
TAILED = jaxj.fit(X[:, 0]).density


def network(mesh, x):
    """One density for each row."""
    weights = np.random.default_rng(2).normal(size=(2, len(mesh.vertices))).astype(np.float32)
    return jaxj.Density(mesh, jnp.tanh(jnp.matmul(x, weights)))


BY_ROW = {
    "J": jaxj.J,
    "log_J": lambda x: jaxj.log_J(jnp.concatenate([x, 3 * x], -1)),
    "log_J of many": lambda x: jaxj.log_J(jnp.concatenate([k * x for k in range(5)], -1)),
    "J_derivative": lambda x: jaxj.J_derivative(x, (1, 0)),
    "complex J": lambda x: jaxj.J(jax.lax.complex(x, 9 * x)).imag,
    "locate": lambda x: PLANE.mesh.locate(x).barycentric,
    "interpolate": lambda x: PLANE.mesh.interpolate(PLANE.values, x),
    "log_prob": PLANE.log_prob,
    "past the mesh": lambda x: TAILED.log_prob(9 * x[..., :1] + 2) + TAILED.log_sf(x[..., 1:] + 3),
    "embedded": lambda x: (
        SHEET.log_prob(jnp.concatenate([x, x[..., :1] / 9], -1)) + GLOBE.log_prob(9 * x + 5)
    ),
    "cdf": lambda x: LINE.cdf(x[..., :1]) + LINE.integrated_cdf(x[..., 1:]),
    "icdf": LINE.icdf,
    "marginal": lambda x: PLANE.marginal(0).prob(x) + PLANE.marginal(1).cdf(x),
    "marginal icdf": PLANE.marginal(1).icdf,
    "pair": PLANE.marginal((1, 0)).log_prob,
    "probability": lambda x: PLANE.probability(None, x),
    "hdr_level": PLANE.hdr_level,
    "characteristic_function": lambda x: PLANE.characteristic_function(x).real,
    "mixture": lambda x: MIXTURE.log_prob(x) + MIXTURE.responsibilities(x)[..., 0],
    "smoothed line": lambda x: BLURRED_LINE.prob(x[..., :1]) + BLURRED_LINE.cdf(x[..., 1:]),
    "smoothed plane": BLURRED_PLANE.log_prob,
    "categorical": lambda x: (
        ContinuousCategorical(x).entropy()
        + ContinuousCategorical(x).covariance_matrix[..., 0, 1]
        + ContinuousCategorical(x).log_prob([0.25, 0.75])
    ),
    "kl_divergence": lambda x: ContinuousCategorical(x).kl_divergence(CLASSES),
    # The hazard itself bends too sharply for a central difference. test_tails.py has it exactly.
    "tails": lambda x: LINE.log_sf(x[..., :1]) + jnp.log(LINE.hazard(x[..., 1:])),
    "interval": lambda x: LINE.mesh.integrate_exp(
        LINE.values, lower=x[..., :1] / 30, upper=x[..., 1:]
    ),
    "batch": lambda x: network(PLANE.mesh, x).log_prob(x),
    "batch on a line": lambda x: (
        (law := network(LINE.mesh, x)).log_cdf(x[..., :1]) + law.icdf(0.3) + law.mean[..., 0]
    ),
    "batch of values": lambda x: (
        PLANE.mesh.roughness(values := network(PLANE.mesh, x).values)
        + PLANE.mesh.integrate_exp(values / 2)
    ),
    "vmap of a layer": jax.vmap(lambda x: network(PLANE.mesh, x).log_prob(x)),
    "band": lambda x: FIT.band(x)[1],
}
WHOLE = {
    "draws": lambda x: ContinuousCategorical(x).sample(KEY, 3).swapaxes(0, 1),
    "pathwise draws": lambda x: ContinuousCategorical(x).rsample(KEY),
    "moments": lambda x: (
        (density := jaxj.Density(PLANE.mesh, PLANE.values * x.mean())).mean
        + density.covariance_matrix[0]
        + density.mode
        + density.entropy()
    ),
    "density draws": lambda x: jaxj.Density(PLANE.mesh, PLANE.values * x.mean()).sample(KEY, 2),
    "batch draws": lambda x: network(PLANE.mesh, x).sample(KEY, 3).swapaxes(0, 1),
    "quantile draws": lambda x: jaxj.Density(LINE.mesh, LINE.values * x.mean()).rsample(KEY, 2),
    "summarize": lambda x: jaxj.summarize(x, PLANE.mesh).vertex_weights,
    "fit": lambda x: jaxj.fit(x, PLANE.mesh, smoothing=0.1).density.values,
}
FUNCTIONS = BY_ROW | WHOLE


def devices(kind):
    return jax.make_mesh((2,), ("rows",), axis_types=(kind,), devices=jax.devices()[:2])


def sharded(kind):
    return jax.device_put(X, jax.NamedSharding(devices(kind), jax.P("rows")))


def per_half(function):
    return np.stack([function(half) for half in np.split(X, 2)])


def vmap_in_the_debugging_modes(function, name):
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.debug_infs(True):
        return jax.jit(jax.vmap(function))(X.reshape(2, 12, 2)), per_half(function)


def gradient_under_automatic_sharding(function, name):
    """Reverse mode along one direction, against a central difference."""
    step = 1e-3 * np.cos(np.arange(48, dtype=np.float32)).reshape(X.shape) + 1e-3
    weights = np.random.default_rng(1).normal(size=np.shape(function(X))).astype(np.float32)
    slope = jax.jit(jax.grad(lambda x: (function(x) * weights).sum()))(sharded(AxisType.Auto))
    if name in ("draws", "density draws", "batch draws"):  # `sample` passes no gradient
        return abs(slope).sum(), 0
    if name == "pathwise draws":  # which jump as their law moves, so that no difference serves
        change = jax.jit(lambda x: jax.jvp(function, (x,), (step,))[1])(X)
        assert abs((change * weights).sum()) > 1e-4
    else:
        change = (function(X + step) - function(X - step)) / 2
    return (slope * step).sum(), (change * weights).sum()


def second_derivative_through_scan_and_remat(function, name):
    """Reverse over reverse, against a central difference of the gradient with no loop."""
    halves = X.reshape(2, 12, 2)
    step = np.cos(7 * halves)
    weights = np.random.default_rng(1).normal(size=np.shape(function(halves[0]))).astype("f")

    def total(x):
        return jnp.sin(function(x) * weights).sum()

    def scanned(xs):
        # JAX treats a body under remat apart, so each form gets one half.
        plain = jax.lax.scan(lambda sum_, x: (sum_ + total(x), None), 0.0, xs[:1])[0]
        return plain + jax.lax.map(jax.checkpoint(total), xs[1:]).sum()

    result = jax.jit(jax.grad(lambda xs: (jax.grad(scanned)(xs) * step).sum()))(halves)
    pairs = list(zip(halves, step, strict=True))
    if name == "pathwise draws":  # which jump as their law moves
        change = jax.jit(lambda x, move: jax.jvp(jax.grad(total), (x,), (move,))[1])
        expected = np.stack([change(x, move) for x, move in pairs])
    else:
        slope = jax.jit(jax.grad(total))
        expected = np.stack([slope(x + 5e-4 * move) - slope(x - 5e-4 * move) for x, move in pairs])
        expected /= 1e-3
    scale = abs(expected).max() + 1e-4
    return result / scale, expected / scale


def explicit_sharding(function, name):
    x = sharded(AxisType.Explicit)
    with jax.set_mesh(x.sharding.mesh):
        result = jax.jit(function)(x)
    if name in BY_ROW or name in ("draws", "pathwise draws", "batch draws"):
        assert result.sharding.spec[0] == "rows"
    return result, function(X)


def vmap_under_explicit_sharding(function, name):
    """The axis that is split is hidden from the function."""
    halves = jax.NamedSharding(devices(AxisType.Explicit), jax.P("rows"))
    with jax.set_mesh(halves.mesh):
        result = jax.jit(jax.vmap(function))(jax.device_put(X.reshape(2, 12, 2), halves))
    assert result.sharding.spec[0] == "rows"
    return result, per_half(function)


def shard_map(function, name):
    x = sharded(AxisType.Explicit)
    rows = jax.P("rows")
    mapped = jax.shard_map(
        lambda x: function(x)[None], mesh=x.sharding.mesh, in_specs=rows, out_specs=rows
    )
    return jax.jit(mapped)(x), per_half(function)


def symbolic_export(function, name):
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 2"), X.dtype)
    exported = jax.export.export(jax.jit(function))(shape)
    return exported.call(X[:17]), function(X[:17])


@pytest.mark.parametrize(
    "transform",
    [
        vmap_in_the_debugging_modes,
        pytest.param(gradient_under_automatic_sharding, marks=pytest.mark.slow),
        pytest.param(second_derivative_through_scan_and_remat, marks=pytest.mark.slow),
        pytest.param(explicit_sharding, marks=ON_THE_NEWEST),
        pytest.param(vmap_under_explicit_sharding, marks=pytest.mark.slow),
        pytest.param(shard_map, marks=ON_THE_NEWEST),
        pytest.param(symbolic_export, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_gives_the_eager_result(name, transform):
    result, expected = transform(FUNCTIONS[name], name)
    rtol, atol = {
        gradient_under_automatic_sharding: (0.02, 2e-5),
        second_derivative_through_scan_and_remat: (0, 5e-3),
    }.get(transform, (2e-4, 2e-5))
    assert_allclose(result, expected, rtol=rtol, atol=atol)


@pytest.mark.parametrize(
    "name", ["log_J", "log_prob", "cdf", "marginal", "kl_divergence", "batch", "vmap of a layer"]
)
@pytest.mark.parametrize("has_mesh", [False, True])
@pytest.mark.slow
def test_eager_calls_keep_rows_sharded(name, has_mesh):
    x = sharded(AxisType.Explicit)
    with jax.set_mesh(x.sharding.mesh) if has_mesh else contextlib.nullcontext():
        result = FUNCTIONS[name](x)
    assert result.sharding.spec[0] == "rows"
    assert_allclose(result, FUNCTIONS[name](X), rtol=2e-4, atol=2e-5)


@pytest.mark.parametrize("nodes", [2, 3, 12])
def test_a_large_automatically_sharded_batch_is_not_gathered(nodes, rng):
    y = rng.normal(size=(20_000, nodes)).astype(np.float32)
    placed = jax.device_put(y, jax.NamedSharding(devices(AxisType.Auto), jax.P("rows")))
    program = jax.jit(jax.vmap(jax.value_and_grad(jaxj.log_J))).lower(placed).compile()
    assert "all-gather" not in program.as_text() and "all-to-all" not in program.as_text()
    assert_allclose(program(placed)[0], jaxj.log_J(y), atol=1e-5)


@pytest.mark.users_flags
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_a_sharded_batch_of_densities_trains_with_no_gather(kind, rng):
    def loss(values, x):
        return jaxj.Density(PLANE.mesh, values).log_prob(x).mean()

    arrays = rng.normal(size=(1000, 9)).astype("f"), rng.random((1000, 2)).astype("f")
    placed = jax.device_put(arrays, jax.NamedSharding(devices(kind), jax.P("rows")))
    with jax.set_mesh(devices(kind)):
        program = jax.jit(jax.grad(loss)).lower(*placed).compile()
        gradient = program(*placed)
    assert "all-gather" not in program.as_text() and "all-to-all" not in program.as_text()
    assert gradient.sharding.spec[0] == "rows"
    assert_allclose(gradient, jax.grad(loss)(*arrays), atol=1e-8)


@pytest.mark.parametrize("name", ["log_J", "log_J of many", "log_prob", "smoothed plane"])
def test_a_large_batch_adds_no_loop_on_an_accelerator(name):
    def loops(rows, platform):
        shape = jax.ShapeDtypeStruct((rows, 2), np.float32)
        exported = jax.export.export(jax.jit(FUNCTIONS[name]), platforms=[platform])(shape)
        return exported.mlir_module().count("stablehlo.while")

    assert loops(10**5, "cuda") == loops(8, "cuda") < loops(10**5, "cpu")


@pytest.mark.slow
def test_ordinary_fits_raise_nothing_in_the_debugging_modes(rng):
    x = rng.normal(size=(200, 1))
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.debug_infs(True):
        result = jaxj.fit(x)
        assert result.converged and jaxj.fit_log_concave(x).converged
        assert jaxj.fit(x, result.density.mesh, penalty="total_variation").converged
        assert jaxj.fit(x, jaxj.Mesh.grid(-4, 4, 9), penalty=lambda _, psi: psi.var()).converged
        assert jax.jit(lambda x: jaxj.fit(x, result.density.mesh).converged)(x)


@pytest.mark.parametrize("resolution", [None, 0.5])
@pytest.mark.slow
def test_a_traced_fit_and_its_band_promote_no_dtype(resolution, dtype, rng):
    x = rng.normal(size=(50, 2)).astype(dtype)
    mesh = jaxj.Mesh.grid([-4, -4], [4, 4], 4, periodic=[True, False])
    with jax.numpy_dtype_promotion("strict"):
        band = jax.eval_shape(lambda x: jaxj.fit(x, mesh, resolution=resolution).band(x), x)
    assert band[0].dtype == dtype
