"""A finite mixture of densities."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._arrays import ArrayLike, is_on_host, is_traced, log_sum_exp, to_device, to_host
from jaxj._inputs import as_real, as_shape
from jaxj._module import Module
from jaxj.density.density import Density
from jaxj.density.law import Law
from jaxj.density.marginal import Marginal
from jaxj.density.queries import approximate_levels, line, regions
from jaxj.density.queries.conditional import OutsideSupport
from jaxj.density.queries.roots import invert_distribution


class Mixture(Module, Law):
    """A draw comes from `components[k]` with probability `proportions[k]`.

    Args:
        components: Densities of one dimension, each on its own mesh.
        proportions: One positive number for each. They are scaled to sum to one.

    Attributes:
        components: The densities.
        proportions: Their probabilities.
    """

    components: tuple[Density, ...]
    proportions: Float[Array, " components"]

    def __init__(
        self, components: Sequence[Density], proportions: Float[ArrayLike, " components"]
    ) -> None:
        self.components = tuple(components)
        shares = as_real(proportions, "proportions")
        if len({component.mesh.dim for component in self.components}) != 1:
            raise ValueError("components must be one or more densities, all of one dimension.")
        usable = is_traced(shares) or (np.isfinite(shares) & (shares > 0)).all()
        if shares.shape != (len(self.components),) or not usable:
            raise ValueError(
                f"proportions must be {len(self.components)} positive numbers, not {shares}."
            )
        self.proportions = to_device(shares / shares.sum(), self.components[0].values.dtype)

    def log_prob(self, x: Float[ArrayLike, "*batch d"]) -> Float[Array, "*batch"]:
        """The log-density, which is −inf outside every component."""
        return _log_mix([each.log_prob(x) for each in self.components], self.proportions)

    def responsibilities(
        self, x: Float[ArrayLike, "*batch d"]
    ) -> Float[Array, "*batch components"]:
        """The probability that each component drew x. Outside them all, the proportions."""
        logs = jnp.stack([each.log_prob(x) for each in self.components], -1)
        logs = jnp.where((logs == -jnp.inf).all(-1, keepdims=True), 0, logs)
        return jax.nn.softmax(
            logs + jax.lax.broadcast_to_rank(jnp.log(self.proportions), logs.ndim)
        )

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "*sample_shape d"]:
        """Exact draws."""
        shape = as_shape(sample_shape)
        choice_key, *keys = jax.random.split(key, len(self.components) + 1)
        chosen = jax.random.choice(choice_key, len(keys), shape, p=self.proportions)
        pairs = zip(self.components, keys, strict=True)
        draws = jnp.stack([component.sample(own_key, shape) for component, own_key in pairs])
        return jnp.take_along_axis(draws, chosen[None, ..., None], 0)[0]

    def probability(self, lower: Any = None, upper: Any = None) -> Float[Array, "*batch"]:
        """The mass of a box, as for `Density.probability`."""
        return _mix([each.probability(lower, upper) for each in self.components], self.proportions)

    def hdr_level(self, mass: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """The density whose upper level set holds `mass`.

        It is deterministic, and good to about 1e-4 in mass up to two dimensions, and 1e-3 in
        three. It cannot be traced.
        """
        shares = regions.as_masses(mass)
        levels = approximate_levels.of_mixture(
            self.components, self.proportions, self.log_prob, shares
        )
        return to_device(levels, self.proportions.dtype)

    def marginal(self, axis: int | Sequence[int]) -> "MixedMarginal":
        """The exact law of one coordinate, or the joint law of a tuple of them."""
        parts = tuple(component.marginal(axis) for component in self.components)
        return MixedMarginal(parts, self.proportions)

    def conditional(self, axis: int, value: float) -> "Mixture":
        """The mixture of the components that have mass where coordinate `axis` is `value`."""
        slices, logs, reasons = [], [], []
        for component, share in zip(self.components, self.proportions, strict=True):
            try:
                slices.append(component.conditional(axis, value))
            except OutsideSupport as error:
                reasons.append(str(error))
            else:
                logs.append(np.log(share) + float(component.marginal(axis).log_prob(value)))
        if not slices:
            raise OutsideSupport(f"No component reaches that value. {' '.join(reasons)}")
        shares = np.exp(np.subtract(logs, max(logs)))
        return Mixture(slices, shares.clip(np.finfo(self.proportions.dtype).tiny))

    def cdf(self, x: Float[ArrayLike, "*batch 1"]) -> Float[Array, "*batch"]:
        """The probability of a draw at or below x, in one dimension."""
        return _mix([each.cdf(x) for each in self.components], self.proportions)

    def icdf(self, p: Float[ArrayLike, "*batch"]) -> Float[Array, "*batch"]:
        """The quantiles, in one dimension."""
        line.require(self.components[0].mesh.dim, "icdf")
        return self.marginal(0).icdf(p)

    def __repr__(self) -> str:
        return f"Mixture(dim={self.components[0].mesh.dim}, components={len(self.components)})"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MixedMarginal(Law):
    """What `Mixture.marginal` returns. It has the methods of a `Marginal`."""

    parts: tuple[Marginal, ...]
    proportions: Float[Array, " components"]

    def log_prob(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log-density."""
        return _log_mix([part.log_prob(t) for part in self.parts], self.proportions)

    def cdf(self, t: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The probability of a coordinate at or below t."""
        return _mix([part.cdf(t) for part in self.parts], self.proportions)

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles, each of which lies between those of the components."""
        shares = as_real(p, "p")
        dtype = self.proportions.dtype
        xp = jnp if is_traced(self, shares) else np
        flat = xp.asarray(shares, dtype).ravel()
        ends = xp.stack([xp.asarray(part.icdf(flat)) for part in self.parts])

        def evaluate(law: MixedMarginal, t: Any) -> tuple[Any, Any]:
            return xp.asarray(law.cdf(t)), xp.asarray(law.prob(t))

        upper = xp.where(flat == 0, ends.min(0), ends.max(0))
        lower = xp.where(flat == 1, ends.max(0), ends.min(0))
        quantiles = invert_distribution(evaluate, self, flat, lower, upper)
        return to_device(quantiles.reshape(shares.shape), dtype)


def _where_they_lie(parts: list[Array], proportions: Array) -> tuple[Any, list[tuple[Any, Any]]]:
    """Each part with its share, in NumPy if that spares a compilation."""
    xp = np if is_on_host(parts, proportions) else jnp
    if xp is np:
        parts, proportions = to_host((parts, proportions))
    return xp, list(zip(parts, proportions / proportions.sum(), strict=True))


def _mix(parts: list[Array], proportions: Array) -> Float[Array, "..."]:
    _, pairs = _where_they_lie(parts, proportions)
    return to_device(sum(share * part for part, share in pairs), parts[0].dtype)


def _log_mix(logs: list[Array], proportions: Array) -> Float[Array, "..."]:
    xp, pairs = _where_they_lie(logs, proportions)
    joint = xp.stack([log + xp.log(share) for log, share in pairs], -1)
    return to_device(log_sum_exp(joint), logs[0].dtype)
