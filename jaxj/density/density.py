"""The `Density` class."""

import functools
import math
import os
import weakref
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, PRNGKeyArray

from jaxj._arrays import AnyArray, ArrayLike, combine, is_traced, library_of
from jaxj._inputs import as_points, as_real, as_shape, describe_rows
from jaxj._module import Module
from jaxj._names import in_fitted_order
from jaxj.density.law import Law
from jaxj.density.marginal import Marginal, as_axes, as_axis, warn_if_blurred
from jaxj.density.queries import line, moments, regions
from jaxj.density.queries.characteristic import characteristic_function
from jaxj.density.queries.conditional import slice_through
from jaxj.density.sampling import barycentric
from jaxj.density.storage import npz
from jaxj.mesh import Mesh, integrals
from jaxj.mesh.dispatch import on_mesh, on_rows
from jaxj.mesh.mapping import Mapping
from jaxj.mesh.mesh import as_vertex_values, check_mesh

# Densities straight from the constructor. Any other was rebuilt from its leaves, which an
# optimizer may have moved, so it normalizes them again when it is used.
_NORMALIZED: "weakref.WeakSet[Density]" = weakref.WeakSet()


class Density(Module, Law):
    """The probability density exp ψ, where ψ is linear on each simplex of a mesh.

    Points have shape (..., d). In one dimension a flat array works too. As a leaf of a model, a
    density trains its values, keeps its mesh, and always integrates to one.

    Args:
        mesh: The support.
        values: ψ at each vertex, up to a constant.

    Attributes:
        mesh: The support.
        values: ψ at each vertex, with the constant fixed so that the density integrates to one.

    Examples:
        >>> density = Density(Mesh.grid(0, 2, 3), [0, 0, 0])
        >>> print(f"{density.prob(0.3):.2f} {density.mean[0]:.2f}")
        0.50 1.00
    """

    mesh: Mesh
    values: Float[Array, " vertices"]

    def __init__(self, mesh: Mesh, values: Float[ArrayLike, " vertices"]) -> None:
        check_mesh(mesh)
        heights = as_vertex_values(mesh, values)
        if not is_traced(heights) and (bad := ~np.isfinite(np.asarray(heights))).any():
            raise ValueError(
                f"values is NaN or infinite at {describe_rows(bad, 'vertices')}. To give a "
                "region no mass, cut it out with mesh.submesh."
            )
        self.mesh = mesh
        self.values = _normalize(mesh, heights)
        _NORMALIZED.add(self)

    def log_prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """ψ(x), which is −inf outside the mesh."""
        query = self.mesh.mapping.query(in_fitted_order(self, x))
        return _interpolate(self.mesh, self._psi(), query, axes=query.slack.ndim, outside=-np.inf)

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_shape d"]:
        """Exact draws. No gradient flows through them. For one that does, see `rsample`."""
        return _sample(key, self.mesh, self.values, as_shape(sample_shape))

    def rsample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_shape 1"]:
        """Exact draws with pathwise derivatives, in one dimension. They are quantiles."""
        if self.mesh.dim != 1:
            raise ValueError(
                f"rsample needs one dimension, and this density has {self.mesh.dim}. Its draws "
                "have no pathwise gradient. Use sample, with a score-function estimator."
            )
        dtype = self.values.dtype
        least = float(np.finfo(dtype).eps) / 2  # zero would be the end, where ψ can be anything
        return self.icdf(jax.random.uniform(key, as_shape(sample_shape), dtype, least))[..., None]

    @property
    def mean(self) -> Float[Array, " d"]:
        """The exact mean."""
        return _mean(self.mesh, self.values)

    @property
    def covariance_matrix(self) -> Float[Array, "d d"]:
        """The exact covariance."""
        return _covariance(self.mesh, self.values)

    @property
    def mode(self) -> Float[Array, " d"]:
        """A point of highest density. It is always a vertex."""
        return _mode(self.mesh, self.values)

    def entropy(self) -> Float[Array, ""]:
        """The exact differential entropy, in nats."""
        return _entropy(self.mesh, self.values)

    def marginal(self, axis: int | Sequence[int]) -> Marginal:
        """The exact law of one coordinate, or the joint law of a tuple of them."""
        return Marginal(self.mesh, self._psi(), as_axes(axis, self.mesh.dim))

    def conditional(self, axis: int, value: float) -> "Density":
        """The exact law of the other coordinates, given that coordinate `axis` is `value`.

        It builds a mesh, so it cannot be traced. Outside the support it raises an error.
        """
        index = as_axis(axis, self.mesh.dim)
        return Density(*slice_through(self.mesh, self.values, index, value))

    def probability(self, lower: Any = None, upper: Any = None) -> Float[Array, "*batch"]:
        """The exact mass of a box.

        Args:
            lower: Its least corner, of shape (..., d). None or −inf, for the corner or for one of
                its entries, is an open end.
            upper: Its greatest corner, likewise. On a periodic axis it may be the lower of the
                two, and then the box goes across the seam.

        Examples:
            >>> square = Density(Mesh.grid([0, 0], [1, 1], 2), [0, 0, 0, 0])
            >>> print(f"{square.probability([0.5, None], [None, 0.2]):.2f}")
            0.10
        """
        mapping = self.mesh.mapping
        box = regions.as_box(lower, upper, self.mesh.dim)
        regions.check_box(box, self.mesh.periodic)
        sides = regions.closed_sides(box, self.mesh.periodic)
        columns = [mapping.offsets(box[..., axis], axis) for axis in range(self.mesh.dim)]
        offsets = library_of(*columns).stack(columns, -1)
        return _probability(self.mesh, self._psi(), offsets, axes=box.ndim - 2, sides=sides)

    def hdr_level(self, mass: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """The density whose upper level set holds `mass`: the edge of a highest-density region.

        Where the density is flat, the set holds at least that mass.
        """
        shares = regions.as_masses(mass)
        return _hdr_level(self.mesh, self._psi(), shares, axes=shares.ndim)

    def characteristic_function(self, t: Float[ArrayLike, "*batch d"]) -> Complex[Array, "*batch"]:
        """The exact mean of exp(i t · X), which is the density's Fourier transform."""
        return characteristic_function(self.mesh, self._psi(), as_points(t, self.mesh.dim, "t"))

    def cdf(self, x: Float[ArrayLike, "*batch 1"]) -> Float[Array, "*batch"]:
        """The probability of a draw at or below x, in one dimension."""
        offsets = self._offsets_on_line(x, "cdf")
        return _cdf(self.mesh, self._psi(), offsets, axes=offsets.ndim)

    def integrated_cdf(self, x: Float[ArrayLike, "*batch 1"]) -> Float[Array, "*batch"]:
        """The integral of `cdf` up to x, in one dimension.

        For a log-concave fit it is nowhere above the data's, and equals that at the knots.
        """
        offsets = self._offsets_on_line(x, "integrated_cdf")
        return _integrated_cdf(self.mesh, self._psi(), offsets, axes=offsets.ndim)

    def icdf(self, p: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """The quantiles, in one dimension. NaN where p is not in [0, 1]."""
        line.require(self.mesh.dim, "icdf")
        shares = as_real(p, "p")
        warn_if_blurred(self.mesh, self.values, 0)
        return _icdf(self.mesh, self._psi(), shares, axes=shares.ndim)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, at exactly this path."""
        is_single = self.values.ndim == 1
        npz.write(path, self.mesh, self._psi() if is_single else self.values)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Density":
        """Read what `save` wrote, bit for bit. Nothing is unpickled."""
        mesh, values = npz.read(path)
        rounded_again = cls(mesh, values)
        density = eqx.tree_at(lambda each: each.values, rounded_again, values)
        if np.allclose(rounded_again.values, values, rtol=1e-5, atol=1e-4):
            _NORMALIZED.add(density)
        return density

    def __repr__(self) -> str:
        return repr(self.mesh).replace("Mesh", "Density", 1)

    def _offsets_on_line(self, x: ArrayLike, question: str) -> Float[AnyArray, "*batch"]:
        line.require(self.mesh.dim, question)
        mapping = self.mesh.mapping
        return mapping.offsets(mapping.wrap(as_points(x, 1)[..., 0], 0), 0)

    def _psi(self) -> Float[Array, " vertices"]:
        return self.values if self in _NORMALIZED else _normalize(self.mesh, self.values)


def already_normalized(mesh: Mesh, values: Float[Array, " vertices"]) -> Density:
    """The density with these very values. They are not checked, so they may be NaN."""
    density = object.__new__(Density)
    object.__setattr__(density, "mesh", mesh)
    object.__setattr__(density, "values", values)
    _NORMALIZED.add(density)
    return density


def batch_on(mesh: Mesh, values: Float[Array, "count vertices"]) -> Density:
    """Densities with these normalized values, stacked as `vmap` would stack them."""

    def repeat(leaf: Array) -> Array:
        return library_of(leaf).broadcast_to(leaf, (len(values), *leaf.shape))

    # NumPy's copies share their memory, and JAX's would not.
    meshes = jax.tree.map(repeat, mesh if is_traced(mesh) else jax.device_get(mesh))
    return eqx.tree_at(lambda each: each.mesh, already_normalized(mesh, values), meshes)


_normalize = on_mesh(integrals.normalized)
_mean = on_mesh(moments.mean)
_covariance = on_mesh(moments.covariance)
_mode = on_mesh(moments.mode)
_entropy = on_mesh(moments.entropy)
_interpolate = on_rows(Mapping.interpolate)
_cdf = on_rows(line.cdf)
_icdf = on_rows(line.icdf)
_integrated_cdf = on_rows(line.integrated_cdf)
_probability = on_rows(regions.probability)
_hdr_level = on_rows(regions.hdr_level)


@functools.partial(jax.jit, static_argnames="shape")
def _sample(key: PRNGKeyArray, mesh: Mesh, values: Array, shape: tuple[int, ...]) -> Array:
    mapping, values = jax.lax.stop_gradient((mesh.mapping, values))
    simplex_key, point_key = jax.random.split(key)
    shares, _ = integrals.shares_and_centres(mapping, values)
    chosen = jax.random.choice(simplex_key, mapping.simplices, (math.prod(shape),), p=shares)
    weights = barycentric.sample(point_key, values[chosen])
    points = mapping.frame.from_local(combine(weights, mapping.local()[chosen]))
    return mapping.clip(points).reshape(*shape, mesh.dim)
