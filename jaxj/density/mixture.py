"""A finite mixture of densities."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._inputs import as_real, as_shape
from jaxj.backend.arrays import ArrayLike, is_traced, library_of, to_device, widened, with_rank
from jaxj.density.density import Density
from jaxj.density.law import entrywise, require_line, require_one
from jaxj.density.marginal import Marginal, MarginalOfJoint, as_axes, only_axis
from jaxj.density.mesh_law import renamed, tail_of, with_tail
from jaxj.density.mixing import Mixed, log_softmax, mix, side_by_side
from jaxj.density.queries import approximate_levels, level_sets, regions
from jaxj.density.queries.conditional import OutsideSupport
from jaxj.density.queries.roots import invert_distribution
from jaxj.mesh.kinds import measure_of, require_cartesian, require_flat
from jaxj.space import Space
from jaxj.space.names import places_of


class Mixture(Mixed):
    """A draw comes from `components[k]` with probability `proportions[k]`.

    As a leaf of a model it trains its components' values, and the logs of its proportions.

    `icdf` and `hdr_level` take no batch, and `hdr_level` cannot be traced.

    Args:
        components: Densities of one dimension, each on its own mesh.
        proportions: One positive number for each, on the last axis. They are scaled to sum to one.
            Any leading axes are a batch, which broadcasts with those of the components.

    Attributes:
        components: The densities.
    """

    components: tuple[Density, ...]
    _logits: Float[Array, "*batch components"]

    def __init__(
        self, components: Sequence[Density], proportions: Float[ArrayLike, "*batch components"]
    ) -> None:
        shares = as_real(proportions, "proportions")
        if len({component.mesh.dim for component in components}) != 1:
            raise ValueError("components must be one or more densities, all of one dimension.")
        self.components = _in_one_space(components)
        if len({measure_of(component.mesh) for component in self.components}) != 1:
            raise ValueError(
                "components must all be per unit of the same thing: length, area, volume or solid "
                "angle. Fit them on meshes of one kind."
            )
        usable = is_traced(shares) or (np.isfinite(shares) & (shares > 0)).all()
        if shares.shape[-1:] != (len(self.components),) or not usable:
            raise ValueError(
                f"proportions must be {len(self.components)} positive numbers, not {shares}."
            )
        shapes = [shares.shape[:-1], *(component.batch_shape for component in self.components)]
        try:
            jnp.broadcast_shapes(*shapes)
        except ValueError as error:
            raise ValueError(
                f"The batch shapes of the proportions and the components, {shapes}, must broadcast."
            ) from error
        logits = library_of(shares).log(shares / shares.max(-1, keepdims=True))
        self._logits = to_device(logits, self.components[0].values.dtype)

    @property
    def proportions(self) -> Float[Array, "*batch components"]:
        """The components' probabilities."""
        return entrywise(lambda xp, logits: xp.exp(log_softmax(logits)), self._logits)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Those of the components and the proportions, broadcast together."""
        shapes = (component.batch_shape for component in self.components)
        return jnp.broadcast_shapes(self._logits.shape[:-1], *shapes)

    @property
    def event_shape(self) -> tuple[int, ...]:
        """(d,), in one dimension too."""
        return self.components[0].event_shape

    @property
    def space(self) -> Space:
        """That of its components."""
        return self.components[0].space

    def responsibilities(self, x: Float[ArrayLike, "... d"]) -> Float[Array, "... components"]:
        """The probability that each component drew x. Outside them all, the proportions."""

        def by_bayes(xp: Any, logs: Any, logits: Any) -> Any:
            logs = xp.where((logs == -np.inf).all(-1, keepdims=True), 0, logs)
            return xp.exp(log_softmax(logs + logits))

        logs = side_by_side([component.log_prob(x) for component in self.components])
        return entrywise(by_bayes, logs, self._logits)

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "... d"]:
        """Exact draws. No gradient flows through them."""
        shape, batch = as_shape(sample_shape), self.batch_shape
        choice_key, *keys = jax.random.split(key, len(self.components) + 1)
        totals = with_rank(jnp.cumsum(self.proportions, -1), len(shape + batch) + 1)
        chances = jax.random.uniform(choice_key, (*shape, *batch, 1), totals.dtype)
        chosen = jnp.count_nonzero(totals < totals[..., -1:] * (1 - chances), -1, keepdims=True)
        pairs = zip(self.components, keys, strict=True)
        draws = [
            _broadcast(component, batch).sample(own_key, shape) for component, own_key in pairs
        ]
        return jnp.select([chosen == index for index in range(len(draws))], draws)

    @property
    def mean(self) -> Float[Array, "*batch d"]:
        """The exact mean."""
        return mix([component.mean for component in self.components], self._logits[..., None, :])

    @property
    def covariance_matrix(self) -> Float[Array, "*batch d d"]:
        """The exact covariance: that within the components plus that between them."""
        mean = self.mean

        def about_the_mean(component: Density) -> Float[Array, "... d d"]:
            arm = mean - with_rank(component.mean, mean.ndim)
            within = with_rank(component.covariance_matrix, mean.ndim + 1)
            return within + arm[..., None] * arm[..., None, :]

        return mix(list(map(about_the_mean, self.components)), self._logits[..., None, None, :])

    def probability(self, lower: Any = None, upper: Any = None) -> Float[Array, "..."]:
        """The mass of a box, as for `Density.probability`."""
        return mix([each.probability(lower, upper) for each in self.components], self._logits)

    def hdr_level(self, mass: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The density whose upper level set holds `mass`.

        It is deterministic, and good to about 1e-4 in mass up to two dimensions, and 1e-3 in
        three. It cannot be traced.
        """
        require_one(self, "hdr_level of a mixture")
        require_cartesian(self.components[0].mesh, "hdr_level of a mixture")
        shares = regions.as_masses(mass)
        levels = approximate_levels.of_mixture(
            self.components, self.proportions, self.log_prob, shares
        )
        return to_device(levels, self.proportions.dtype)

    def hdr_intervals(self, mass: Float[ArrayLike, ""]) -> Float[np.ndarray, "pieces 2"]:
        """The ends of each piece of the highest-density region, as for `Density.hdr_intervals`."""
        require_flat(self.components[0].mesh, "hdr_intervals")
        require_line(self.components[0].mesh.dim, "hdr_intervals")
        return self.marginal(0).hdr_intervals(mass)

    def marginal(self, axis: int | str | Sequence[int | str]) -> "MixedMarginal":
        """The exact law of one coordinate, or the joint law of a tuple of them."""
        require_flat(self.components[0].mesh, "A marginal")
        return MixedMarginal(self, as_axes(axis, self.components[0].mesh))

    def conditional(self, axis: int | str, value: Any) -> "Mixture":
        """The mixture of the components that have mass where coordinate `axis` is `value`."""
        require_one(self, "conditional")
        if np.ndim(axis) or np.ndim(value):
            raise ValueError("A mixture takes one axis and one value. Call conditional for each.")
        slices, logs, reasons = [], [], []
        for component, share in zip(self.components, self.proportions, strict=True):
            try:
                slices.append(cast(Density, component.conditional(axis, value)))
            except OutsideSupport as error:
                reasons.append(str(error))
            else:
                logs.append(np.log(share) + float(component.marginal(axis).log_prob(value)))
        if not slices:
            raise OutsideSupport(f"No component reaches that value. {' '.join(reasons)}")
        shares = np.exp(np.subtract(logs, max(logs)))
        return Mixture(slices, shares.clip(np.finfo(self.proportions.dtype).tiny))

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles, in one dimension."""
        require_flat(self.components[0].mesh, "icdf")
        require_line(self.components[0].mesh.dim, "icdf")
        return self.marginal(0).icdf(p)

    def __repr__(self) -> str:
        return f"Mixture(dim={self.components[0].mesh.dim}, components={len(self.components)})"

    def _parts(self) -> tuple[Sequence[Density], Float[Array, "... components"]]:
        return self.components, widened(self._logits)


class MixedMarginal(MarginalOfJoint, Mixed):
    """What `Mixture.marginal` returns. It has the methods of a `Marginal`."""

    joint: Mixture

    @property
    def parts(self) -> tuple[Marginal, ...]:
        """The components' marginals."""
        return tuple(component.marginal(self.axis) for component in self.joint.components)

    @property
    def proportions(self) -> Float[Array, "*batch components"]:
        """Their probabilities."""
        return self.joint.proportions

    def log_prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return super().log_prob(t)

    def cdf(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        return super().cdf(t)

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles, each of which lies between those of the components."""
        require_one(self, "icdf of a mixture")
        parts, logits = self._parts()
        shares = as_real(p, "p")
        xp = jnp if is_traced(self, shares) else np
        flat = xp.asarray(shares, logits.dtype).ravel()
        ends = xp.stack([xp.asarray(part.icdf(flat)) for part in parts])

        def evaluate(law: MixedMarginal, t: Any) -> tuple[Any, Any]:
            return xp.asarray(law.cdf(t)), xp.asarray(law.prob(t))

        upper = xp.where(flat == 0, ends.min(0), ends.max(0))
        lower = xp.where(flat == 1, ends.max(0), ends.min(0))
        quantiles = invert_distribution(evaluate, self, flat, lower, upper)
        return to_device(quantiles.reshape(shares.shape), logits.dtype)

    def hdr_intervals(self, mass: Float[ArrayLike, ""]) -> Float[np.ndarray, "pieces 2"]:
        """The ends of each piece of the highest-density region, as for `Density.hdr_intervals`."""
        share = level_sets.checked_mass(self, mass, "hdr_intervals")
        axis = only_axis(self.axis, "hdr_intervals")
        proportions = np.asarray(self.proportions, float)
        return level_sets.intervals_of_marginal(self.joint.components, proportions, axis, share)

    def _parts(self) -> tuple[Sequence[Marginal], Float[Array, "... components"]]:
        _, logits = self.joint._parts()  # noqa: SLF001
        return self.parts, logits


def _broadcast(component: Density, batch: tuple[int, ...]) -> Density:
    if component.batch_shape == batch:
        return component
    values = component.values
    repeated = Density(component.mesh, jnp.broadcast_to(values, (*batch, values.shape[-1])))
    return with_tail(repeated, tail_of(component))


def _in_one_space(components: Sequence[Density]) -> tuple[Density, ...]:
    """So that all of them read a table alike."""
    space = functools.reduce(Space.filled_from, (each.space for each in components))
    for own in (each.space for each in components):
        is_reordered = places_of(space.names, own.names) is not None
        if is_reordered or own.crs not in (None, space.crs) or own.units not in (None, space.units):
            raise ValueError(
                f"components must share their columns' order, units and CRS, but one has {own} and "
                f"another {space}. Fit them to the same columns."
            )
    return tuple(renamed(each, space) for each in components)
