"""The `Density` class."""

import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Complex, Float, PRNGKeyArray

from jaxj._inputs import as_points, as_real, as_shape, describe_rows
from jaxj.backend.arrays import AnyArray, ArrayLike, is_traced, suits_numpy
from jaxj.backend.batches import member_at
from jaxj.density.law import require_line, require_one
from jaxj.density.marginal import Marginal, as_axes
from jaxj.density.mesh_law import (
    MeshLaw,
    held,
    marked_as_normalized,
    normalize,
    normalized_values,
    parts_of,
    tail_of,
    warn_if_blurred,
    with_tail,
)
from jaxj.density.queries import boxes, coordinate, level_sets, line, moments, pointwise, regions
from jaxj.density.queries.characteristic import characteristic_function
from jaxj.density.queries.conditional import as_conditions, conditional
from jaxj.density.sampling import points
from jaxj.density.stack import Stack
from jaxj.density.storage import npz
from jaxj.density.tail import Tail
from jaxj.mesh import Mesh
from jaxj.mesh.kinds import require_cartesian, require_flat
from jaxj.mesh.location import Location
from jaxj.mesh.mesh import as_vertex_values, check_mesh, evaluate
from jaxj.space.names import in_order


class Density(MeshLaw):
    """The probability density exp ψ, where ψ is linear on each simplex of a mesh.

    Points have shape (..., d). In one dimension a flat array works too. As a leaf of a model, a
    density trains its values, keeps its mesh, and always integrates to one. On a network, a surface
    or the sphere it is per unit of length, area or solid angle, and has no marginals.

    A default fit also has a tail: it is (1 − ε) exp ψ + ε g, where g is a broad law that goes on
    past the mesh, and ε is `tail_weight`. Every method answers for that whole law.
    `Density(law.mesh, law.values)` is exp ψ alone.

    `save`, `conditional`, `hdr_intervals`, `hdr_polygons`, plots and bands take no batch. Index
    a batch for its members, as in `batch[k]`.

    Args:
        mesh: The support.
        values: ψ at each vertex, up to a constant. Any leading axes are a batch of densities,
            which share the mesh, and broadcast against points.

    Attributes:
        values: ψ at each vertex, with the constant fixed so that exp ψ integrates to one.
            An optimizer may move that constant, which then has no effect.

    Examples:
        >>> density = Density(Mesh.grid(0, 2, 3), [0, 0, 0])
        >>> print(f"{density.prob(0.3):.2f} {density.mean[0]:.2f}")
        0.50 1.00
    """

    def __init__(self, mesh: Mesh, values: Float[ArrayLike, "*batch vertices"]) -> None:
        check_mesh(mesh)
        heights = as_vertex_values(mesh, values)
        if not is_traced(heights):
            _check_finite(heights)
        self._mesh = held(mesh)
        self.values = normalize(mesh, heights)
        self._tail = None
        marked_as_normalized(self)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """(d,), in one dimension too."""
        return (self.mesh.dim,)

    def log_prob(self, x: Float[ArrayLike, "... d"] | Location) -> Float[Array, "..."]:
        """The log-density. With no tail it is ψ(x), and −inf outside the mesh. For points that a
        model reuses, pass `mesh.locate(x)`."""
        mesh, values, tail = parts_of(self)
        if tail is None:
            return evaluate(mesh, values, x, -np.inf)
        return pointwise.log_prob(mesh, values, tail, x)

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "... d"]:
        """Exact draws. No gradient flows through them. For one that does, see `rsample`.

        Returns:
            An array of shape `(*sample_shape, *batch_shape, d)`.
        """
        return points.draw(key, *parts_of(self), as_shape(sample_shape))

    def rsample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "... 1"]:
        """Exact draws with pathwise derivatives, in one dimension. They are quantiles.

        Returns:
            An array of shape `(*sample_shape, *batch_shape, 1)`.
        """
        require_flat(self.mesh, "rsample")
        if self.mesh.dim != 1:
            raise ValueError(
                f"rsample needs one dimension, and this density has {self.mesh.dim}. Its draws "
                "have no pathwise gradient. Use sample, with a score-function estimator."
            )
        dtype = np.promote_types(self.values.dtype, np.float32)
        least = float(np.finfo(dtype).eps) / 2  # zero would be the end, where ψ can be anything
        shape = as_shape(sample_shape) + self.batch_shape
        return self.icdf(jax.random.uniform(key, shape, dtype, least))[..., None]

    @property
    def mean(self) -> Float[Array, "*batch d"]:
        """The exact mean."""
        require_cartesian(self.mesh, "mean")
        return moments.mean(*parts_of(self))

    @property
    def covariance_matrix(self) -> Float[Array, "*batch d d"]:
        """The exact covariance."""
        require_cartesian(self.mesh, "covariance_matrix")
        return moments.covariance(*parts_of(self))

    @property
    def mode(self) -> Float[Array, "*batch d"]:
        """A point of highest density. With no tail it is a vertex."""
        return moments.mode(*parts_of(self))

    def entropy(self) -> Float[Array, "*batch"]:
        """The differential entropy, in nats."""
        return moments.entropy(*parts_of(self))

    def marginal(self, axis: int | str | Sequence[int | str]) -> Marginal:
        """The exact law of one coordinate, or the joint law of a tuple of them, by index or name.

        Returns:
            A `Marginal`. For one axis it has `cdf`, `icdf` and `hdr_intervals` too.
        """
        require_flat(self.mesh, "A marginal")
        law = Marginal(self.mesh, normalized_values(self), as_axes(axis, self.mesh))
        return with_tail(marked_as_normalized(law), tail_of(self))

    def conditional(self, axis: int | str | Sequence[int | str], value: Any) -> "Density | Stack":
        """The exact law of the other coordinates, given that those on `axis` have this value.

        It builds a mesh for each value, so it cannot be traced. Outside the support it raises an
        error. For many covariates or many values, see `fit_conditional`.

        Args:
            axis: An index or a name, or a sequence of k of them.
            value: For one axis, a number or an array of them. For a sequence, points of shape
                (..., k), or a frame or a dictionary that has those names.

        Returns:
            A `Density` in the other coordinates. For an array of values, a `Stack` of them with
            that batch shape.

        Examples:
            >>> ramp = Density(Mesh.grid([0, 0], [1, 1], 2), [0, 0, 0, 0])
            >>> print(ramp.conditional(0, [0.2, 0.5, 0.9]).cdf(0.25))
            [0.25 0.25 0.25]
        """
        require_one(self, "conditional")
        require_flat(self.mesh, "A conditional")
        axes, points = as_conditions(self, axis, value)

        def given(point: Float[np.ndarray, " k"]) -> Density:
            law = self
            for place in np.argsort(axes)[::-1]:  # from the last, so the rest keep their indices
                mesh, values, tail = conditional(law, axes[place], point[place])
                law = with_tail(Density(mesh, values), tail)
            return law

        if points.ndim == 1:
            return given(points)
        return Stack(tuple(map(given, points.reshape(-1, len(axes)))), points.shape[:-1])

    def probability(self, lower: Any = None, upper: Any = None) -> Float[Array, "..."]:
        """The exact mass of a box.

        Above two dimensions a traced box is far slower than a concrete one, and under `vmap` slower
        still. Leave open sides as constants, and pass many boxes as one array.

        Args:
            lower: Its least corner, of shape (..., d). None or −inf, for the corner or for one of
                its entries, is an open end. A dictionary by name leaves the other columns open.
            upper: Its greatest corner, likewise. On a periodic axis it may be the lower of the
                two, and then the box goes across the seam.

        Returns:
            One probability for each box.

        Examples:
            >>> square = Density(Mesh.grid([0, 0], [1, 1], 2), [0, 0, 0, 0])
            >>> print(f"{square.probability([0.5, None], [None, 0.2]):.2f}")
            0.10
        """
        require_cartesian(self.mesh, "The probability of a box")
        return boxes.probability(*parts_of(self), lower, upper)

    def hdr_level(self, mass: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The density whose upper level set holds `mass`: the edge of a highest-density region.

        Where the density is flat, the set holds at least that mass.

        Returns:
            One density, not its logarithm, for each mass.
        """
        shares = regions.as_masses(mass)
        return regions.hdr_level(*parts_of(self), shares, axes=shares.ndim)

    def hdr_intervals(self, mass: Float[ArrayLike, ""]) -> Float[np.ndarray, "pieces 2"]:
        """The exact ends of the highest-density region that holds `mass`, in one dimension.

        It is where the density is at least `hdr_level(mass)`. It cannot be traced.

        Returns:
            A float64 NumPy array with the lower and the upper end of each piece, from left to
            right. A region that goes across a periodic seam has a piece on each side.

        Examples:
            >>> valley = Density(Mesh.grid(-1, 1, 3), [0, -3, 0])
            >>> print(valley.hdr_intervals(0.9).round(2).tolist())
            [[-1.0, -0.36], [0.36, 1.0]]
        """
        share = level_sets.checked_mass(self, mass, "hdr_intervals")
        require_flat(self.mesh, "hdr_intervals")
        require_line(self.mesh.dim, "hdr_intervals")
        return level_sets.intervals(self, 0, share)

    def hdr_polygons(self, mass: Float[ArrayLike, ""]) -> Any:
        """The exact highest-density region that holds `mass`, in the plane.

        It is where the density is at least `hdr_level(mass)`. It needs the `spatial` extra, and
        cannot be traced.

        Returns:
            A shapely `MultiPolygon` in the data's coordinates. For an animal's locations, its
            `area` is the home range.
        """
        share = level_sets.checked_mass(self, mass, "hdr_polygons")
        require_flat(self.mesh, "hdr_polygons")
        if self.mesh.dim != 2:
            raise ValueError(
                f"hdr_polygons needs two dimensions, and this density has {self.mesh.dim}. Use "
                "hdr_intervals on a line or a marginal, or fit two columns by themselves."
            )
        return level_sets.polygons(self, share)

    def characteristic_function(self, t: Float[ArrayLike, "... d"]) -> Complex[Array, "..."]:
        """The exact mean of exp(i t · X), which is the density's Fourier transform.

        Returns:
            One complex number for each t.
        """
        require_cartesian(self.mesh, "characteristic_function")
        frequencies = as_points(in_order(self.names, t), self.mesh.dim, "t")
        return characteristic_function(*parts_of(self), frequencies)

    def hazard(self, x: Float[ArrayLike, "... 1"]) -> Float[Array, "..."]:
        """The density over `sf`, in one dimension. It is infinite once no mass is left."""
        return self._on_line(coordinate.hazard, x, "hazard")

    def integrated_cdf(self, x: Float[ArrayLike, "... 1"]) -> Float[Array, "..."]:
        """The integral of `cdf` up to x, in one dimension.

        For a log-concave fit it is nowhere above the data's, and equals that at the knots.
        """
        return self._on_line(coordinate.integrated_cdf, x, "integrated_cdf")

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles, in one dimension. NaN where p is not in [0, 1]."""
        require_flat(self.mesh, "icdf")
        require_line(self.mesh.dim, "icdf")
        shares = as_real(p, "p")
        warn_if_blurred(self, 0)
        return coordinate.icdf(*parts_of(self), shares, axes=shares.ndim, axis=0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, at exactly this path."""
        require_one(self, "save")
        npz.write(path, self.mesh, normalized_values(self), tail_of(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Density":
        """Read what `save` wrote, bit for bit. Nothing is unpickled.

        Returns:
            The `Density` that was saved.
        """
        return from_parts(*npz.read(path))

    def __getitem__(self, index: Any) -> "Density":
        """Members of a batch."""
        values = member_at(normalized_values(self), index)
        return already_normalized(self.mesh, values, tail_of(self))

    def __repr__(self) -> str:
        batch = getattr(self.values, "shape", ())[:-1]
        suffix = f", batch_shape={batch})" if batch else ")"
        return repr(self.mesh).replace("Mesh", "Density", 1).removesuffix(")") + suffix

    def _cumulative(self, x: ArrayLike, question: str) -> Float[Array, "..."]:
        offsets = self._offsets(x, question)
        return coordinate.cumulative(*parts_of(self), offsets, 0, question)

    def _on_line(self, query: Any, x: ArrayLike, name: str) -> Float[Array, "..."]:
        offsets = self._offsets(x, name)
        return query(*parts_of(self), offsets, axes=offsets.ndim)

    def _offsets(self, x: ArrayLike, name: str) -> Float[Any, "..."]:
        require_flat(self.mesh, name)
        require_line(self.mesh.dim, name)
        return line.as_offsets(self.mesh, x)


def from_parts(mesh: Mesh, values: Float[Array, " vertices"], tail: Tail | None) -> Density:
    """One that was saved, bit for bit."""
    rounded_again = Density(mesh, values)
    density = jax.tree.map(lambda _: values, rounded_again)
    is_normalized = np.allclose(rounded_again.values, values, rtol=1e-5, atol=1e-4)
    return with_tail(marked_as_normalized(density) if is_normalized else density, tail)


def already_normalized(
    mesh: Mesh, values: Float[AnyArray, "*batch vertices"], tail: Tail | None = None
) -> Density:
    """The density with these very values. They are not checked, so they may be NaN."""
    density = object.__new__(Density)
    vars(density).update(_mesh=held(mesh), values=values)
    return with_tail(marked_as_normalized(density), tail)


def batch_for_vmap(
    mesh: Mesh, values: Float[Array, "count vertices"], tail: Tail | None
) -> Density:
    """Densities with these normalized values. `vmap` needs a traced mesh repeated for each."""
    if is_traced(mesh):
        mesh = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, values.shape[:1]), mesh)
    return already_normalized(mesh, values, tail)


def _check_finite(values: Float[Array, "*batch vertices"]) -> None:
    xp = np if suits_numpy(values) else jnp
    is_bad = ~xp.isfinite(xp.asarray(values)).all(tuple(range(values.ndim - 1)))
    if is_bad.any():
        raise ValueError(
            f"values is NaN or infinite at {describe_rows(is_bad, 'vertices')}. To give a region "
            "no mass, cut it out with mesh.submesh."
        )
