"""Each law's support, and the map onto it through which NumPyro's samplers and guides move."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from jaxj.backend.arrays import is_traced, with_rank
from jaxj.chain.law import TableLaw, parts_of
from jaxj.chain.links import NumberLink
from jaxj.data.covariates import Quantity
from jaxj.density import Density, Mixture
from jaxj.density.law import RealLaw, Support, support_of
from jaxj.mesh.kinds import measure_of


def constraint_for(law: RealLaw) -> constraints.Constraint:
    with jax.ensure_compile_time_eval():
        support = support_of(law)
    first = law.components[0] if isinstance(law, Mixture) else law
    measure = measure_of(first.mesh) if isinstance(first, Density) else "space"
    each: constraints.Constraint
    if measure != "space":
        each = (_Degrees if measure == "sphere" else _Embedded)(support)
    elif is_traced(support) or np.isfinite(support[:2]).all():
        each = constraints.interval(support.lower, support.upper)
    else:
        each = _Box(support)
    return constraints.independent(each, 1) if law.event_shape else each


def constraint_for_table(law: TableLaw) -> constraints.Constraint:
    schema, _, order, chain, _ = parts_of(law)
    columns = np.empty((len(order), 4))
    for axis, link, kind in zip(order, chain.links, chain.covariates.kinds[::2], strict=True):
        if not (isinstance(link, NumberLink) and isinstance(kind, Quantity)):
            raise ValueError(
                f"A sampler cannot move in {schema.name(axis)}, which is constant. Fit the table "
                "without it."
            )
        columns[axis] = *link.grain.limits(), kind.centre, kind.scale
    return constraints.independent(_Box(Support(*columns.T)), 1)


class _Box(constraints.Constraint):
    """Each coordinate lies between its own ends, either of which may be infinite."""

    def __init__(self, support: Support) -> None:
        self.support = support

    def __call__(self, x: Any) -> Bool[Array, "..."]:
        lower, upper, _, _ = _beside(self.support, x)
        return jnp.isfinite(x) & (lower <= x) & (x <= upper)

    def feasible_like(self, prototype: Any) -> Float[Array, "..."]:
        return jnp.broadcast_to(_beside(self.support, prototype).centre, jnp.shape(prototype))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.support,), (("support",), {})


class _Degrees(_Box):
    """Longitude and latitude."""


class _Embedded(_Box):
    """The box around a network or a surface."""


class _OntoBox(Transform):
    """Open sides are reached exponentially, where a tail that falls as a power becomes light."""

    def __init__(self, support: Support) -> None:
        self.support = support

    @property
    def codomain(self) -> constraints.Constraint:
        return _Box(self.support)

    def __call__(self, z: Any) -> Float[Array, "..."]:
        lower, upper, centre, scale = self._finite(z)
        return self._by_kind(
            z,
            lower + (upper - lower) * jax.nn.sigmoid(z),
            lower + scale * jnp.exp(z),
            upper - scale * jnp.exp(-z),
            centre + scale * jnp.sinh(z),
        )

    def _inverse(self, x: Any) -> Float[Array, "..."]:
        lower, upper, centre, scale = self._finite(x)
        above = jnp.log(self._by_kind(x, x - lower, x - lower, scale, scale) / scale)
        below = jnp.log(self._by_kind(x, upper - x, scale, upper - x, scale) / scale)
        return self._by_kind(x, above - below, above, -below, jnp.arcsinh((x - centre) / scale))

    def log_abs_det_jacobian(
        self, z: Any, x: Any, intermediates: Any = None
    ) -> Float[Array, "..."]:
        lower, upper, _, scale = self._finite(z)
        between = jnp.log((upper - lower) / scale) + jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
        return jnp.log(scale) + self._by_kind(z, between, z, -z, jnp.logaddexp(z, -z) - np.log(2))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.support,), (("support",), {})

    def _finite(self, like: Any) -> Support:
        """With a harmless number for each infinite end."""
        lower, upper, centre, scale = _beside(self.support, like)
        lower = jnp.where(jnp.isinf(lower), centre - scale, lower)
        return Support(lower, jnp.where(jnp.isinf(upper), centre + scale, upper), centre, scale)

    def _by_kind(self, like: Any, both: Any, lower: Any, upper: Any, neither: Any) -> Array:
        """By which of each coordinate's ends are finite."""
        has_lower, has_upper = map(jnp.isfinite, _beside(self.support, like)[:2])
        return jnp.where(
            has_lower, jnp.where(has_upper, both, lower), jnp.where(has_upper, upper, neither)
        )


class _OntoSphere(_OntoBox):
    """Its Jacobian is in steradians, as the density is."""

    def log_abs_det_jacobian(
        self, z: Any, x: Any, intermediates: Any = None
    ) -> Float[Array, "..."]:
        from_the_pole = np.pi * jax.nn.sigmoid(-abs(z))
        is_latitude = with_rank(np.array([False, True]), jnp.ndim(z))
        narrowing = jnp.where(is_latitude, jnp.log(jnp.sin(from_the_pole)), 0)
        return super().log_abs_det_jacobian(z, x) + np.log(np.pi / 180) + narrowing


def _beside(support: Support, x: Any) -> Support:
    dtype = jnp.result_type(x, float)
    return Support(*(with_rank(jnp.asarray(part, dtype), jnp.ndim(x)) for part in support))


def _refuse(constraint: _Embedded) -> NoReturn:
    raise ValueError(
        "A law on a network or a surface has no coordinates for a sampler or an autoguide to move "
        "in, and its draws would leave the mesh. Use it for observed sites or in Predictive, or "
        "draw from it with its own sample."
    )


biject_to.register(_Box, lambda box: _OntoBox(box.support))
biject_to.register(_Degrees, lambda box: _OntoSphere(box.support))
biject_to.register(_Embedded, _refuse)
