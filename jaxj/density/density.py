"""The `Density` class."""

import functools
import math
import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._arrays import ArrayLike, as_float, as_points, describe_rows, is_traced, matmul
from jaxj._pytree import assemble, pytree
from jaxj.density import barycentric, line, storage
from jaxj.density.marginal import Marginal
from jaxj.mesh import Mesh
from jaxj.special import barycentric_covariance, log_J, log_J_and_mean


@pytree
class Density:
    """The probability density exp ψ, where ψ is linear on each simplex of a mesh.

    Points have shape (..., d). In one dimension a flat array works too.

    Args:
        mesh: The support.
        values: ψ at each vertex, up to a constant. `.values` has that constant fixed so
            that the density integrates to one.

    Examples:
        >>> density = Density(Mesh.grid(0, 2, 3), [0, 0, 0])
        >>> print(f"{density.prob(0.3):.2f} {density.mean[0]:.2f}")
        0.50 1.00
    """

    mesh: Mesh
    values: Float[Array, " vertices"]

    def __init__(self, mesh: Mesh, values: Float[ArrayLike, " vertices"]) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jaxj.Mesh, not {type(mesh).__name__}.")
        values = mesh._vertex_values(values)
        if not is_traced(values) and (bad := ~np.isfinite(values)).any():
            raise ValueError(
                f"values is NaN or infinite at {describe_rows(bad, 'vertices')}. To give a "
                "region no mass, cut it out with mesh.submesh."
            )
        self.mesh, self.values = mesh, _normalize(mesh, values)

    def log_prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """ψ(x), which is −inf outside the mesh."""
        batch, query = self.mesh._query(x)
        return self.mesh._interpolate(self.values, query, -np.inf).reshape(batch)

    def prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """exp ψ(x), which is 0 outside the mesh."""
        return jnp.exp(self.log_prob(x))

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_shape d"]:
        """Exact draws. They come from rejection, so no gradient flows through them."""
        return _sample(key, self, barycentric.as_shape(sample_shape))

    @property
    @jax.jit
    def mean(self) -> Float[Array, " d"]:
        """The exact mean."""
        shares, centres = self._pieces()
        return self.mesh._frame.from_local(matmul(shares, centres)[None])[0]

    @property
    @jax.jit
    def covariance_matrix(self) -> Float[Array, "d d"]:
        """The exact covariance: that within the simplices plus that between them."""
        mesh, (shares, centres) = self.mesh, self._pieces()
        spread = centres - matmul(shares, centres)[None]
        arms = mesh._local()[mesh.simplices] - centres[:, None]
        within = matmul(arms.mT, matmul(barycentric_covariance(self.values[mesh.simplices]), arms))
        local = (shares[:, None, None] * (within + spread[:, None] * spread[..., None])).sum(0)
        result = matmul(mesh._frame.colouring.T, matmul(local, mesh._frame.colouring))
        return (result + result.T) / 2

    @property
    @jax.jit
    def mode(self) -> Float[Array, " d"]:
        """A point of highest density. It is always a vertex."""
        used = self.mesh.simplices.ravel()
        return self.mesh.vertices[used[self.values[used].argmax()]]

    @jax.jit
    def entropy(self) -> Float[Array, ""]:
        """The exact differential entropy, in nats."""
        heights, log_sizes = self.values[self.mesh.simplices], self.mesh._log_determinants()
        log_shares = jax.nn.log_softmax(log_sizes + log_J(heights))
        return matmul(jnp.exp(log_shares), barycentric.entropy(heights) + log_sizes - log_shares)

    def marginal(self, axis: int) -> Marginal:
        """The exact law of coordinate `axis`, with `log_prob(t)` and `prob(t)`."""
        if axis not in range(-self.mesh.dim, self.mesh.dim):
            raise ValueError(f"axis must be from 0 to {self.mesh.dim - 1}, but is {axis}.")
        return Marginal(self.mesh, self.values, int(axis) % self.mesh.dim)

    def cdf(self, x: Float[ArrayLike, "*batch 1"]) -> Float[Array, "*batch"]:
        """The probability of a draw at or below x, in one dimension."""
        self._require_line("cdf")
        x = as_points(x, 1)
        offsets = self.mesh._offsets(x.ravel(), 0)
        return line.cdf(self.mesh, self.values, offsets).reshape(x.shape[:-1])

    def icdf(self, p: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """The quantiles, in one dimension. NaN where p is not in [0, 1]."""
        self._require_line("icdf")
        p = as_float(p, "p").astype(self.values.dtype)
        return line.icdf(self.mesh, self.values, p.ravel()).reshape(p.shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, at exactly this path."""
        storage.write(path, self.mesh, self.values)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Density":
        """Read what `save` wrote, bit for bit. Nothing is unpickled."""
        mesh, values = storage.read(path)
        return assemble(cls, mesh=mesh, values=values)

    def __repr__(self) -> str:
        return repr(self.mesh).replace("Mesh", "Density", 1)

    def _pieces(self) -> tuple[Float[Array, " simplices"], Float[Array, "simplices d"]]:
        """The probability of each simplex, and the mean within it in local coordinates."""
        log_integrals, means = log_J_and_mean(self.values[self.mesh.simplices])
        shares = jax.nn.softmax(self.mesh._log_determinants() + log_integrals)
        return shares, (means[..., None] * self.mesh._local()[self.mesh.simplices]).sum(1)

    def _require_line(self, name: str) -> None:
        if self.mesh.dim != 1:
            raise ValueError(
                f"{name} needs one dimension, and this density has {self.mesh.dim}. Use "
                "marginal(axis) for the density of one coordinate."
            )


@jax.jit
def _normalize(mesh: Mesh, values: Float[Array, " vertices"]) -> Float[Array, " vertices"]:
    values = values.astype(jnp.result_type(values, mesh.vertices))
    values = values - jax.lax.stop_gradient(values[mesh.simplices].max())
    return values - mesh.log_integrate_exp(values)


@functools.partial(jax.jit, static_argnames="shape")
def _sample(key: PRNGKeyArray, density: Density, shape: tuple[int, ...]) -> Array:
    density = jax.lax.stop_gradient(density)
    mesh, (first, second) = density.mesh, jax.random.split(key)
    chosen = jax.random.choice(first, mesh.simplices, (math.prod(shape),), p=density._pieces()[0])
    weights = barycentric.sample(second, density.values[chosen])
    points = mesh._frame.from_local((weights[..., None] * mesh._local()[chosen]).sum(1))
    return mesh._clip(points).reshape(*shape, mesh.dim)
