"""One member of the ensemble: a small network from a row's features to a law of the response.

The law mixes two log-linear densities, each normalized by J.

- The moving one is of z = (t − location) / scale, where t is the warped response. It follows a
  trend to any precision, and past the range of the data.
- The fixed one is of u = F(y), where F is the marginal distribution function. It is a ratio to
  the marginal density, so it keeps that law's atoms, edges and tails.

A saved fit depends on the knots and the basis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxj.backend.arrays import fusion_barrier, matmul, stop_gradient
from jaxj.conditional.ensemble import pieces
from jaxj.special.integrals import J

HIDDEN = 48

# Both sets are symmetric, so that a mirrored law has the same knots.
MOVING_KNOTS = 1.3 * np.sinh(np.linspace(-2.45, 2.45, 21))
_SCORES = np.concatenate([[-3.5, -2.5], ndtri(np.linspace(0, 1, 25)[1:-1]), [2.5, 3.5]])
FIXED_KNOTS = np.concatenate([[0], ndtr(_SCORES[1:-1]), [1]])

_LOG_SCALES = -10, 1  # of t, whose own deviation is one
_PAST_A_LIMIT = 4  # scales, by which a location may pass a limit and still leave mass within it
_MOST_DEPTH = 60  # of ψ below its top, so that float32 can hold every mass


def _cosines(count: int) -> Float[np.ndarray, "waves count"]:
    """Under one penalty for all, rougher shapes cost more."""
    waves = np.arange(1, count)[:, None]
    return np.cos(np.pi * waves * (np.arange(count) + 0.5) / count) / waves


_MOVING_BASIS = _cosines(len(MOVING_KNOTS)) / 2
_FIXED_BASIS = np.vstack([2 * _SCORES, (1 - _SCORES**2) / 2, _cosines(len(_SCORES))])
OUTPUTS = 3 + len(_MOVING_BASIS) + len(_FIXED_BASIS)


class Parameters(NamedTuple):
    """What is trained. The inputs are the features, and last the member's centre."""

    gains: Float[Any, "*members inputs"]
    first: Float[Any, "*members inputs hidden"]
    first_bias: Float[Any, "*members hidden"]
    second: Float[Any, "*members hidden hidden"]
    second_bias: Float[Any, "*members hidden"]
    last: Float[Any, "*members hidden outputs"]
    last_bias: Float[Any, "*members outputs"]
    direct: Float[Any, "*members inputs outputs"]

    @classmethod
    def at_random(
        cls,
        rng: np.random.Generator,
        gains: Float[np.ndarray, "members inputs"],
        used: int,
        outputs: int = OUTPUTS,
    ) -> "Parameters":
        """With no output yet. Only so many of the inputs are not padding."""
        members, inputs = gains.shape
        return cls(
            gains,
            rng.normal(0, 0.7 / used**0.5, (members, inputs, HIDDEN)),
            rng.normal(0, 0.5, (members, HIDDEN)),
            rng.normal(0, HIDDEN**-0.5, (members, HIDDEN, HIDDEN)),
            np.zeros((members, HIDDEN)),
            np.zeros((members, HIDDEN, outputs)),
            np.zeros((members, outputs)),
            np.zeros((members, inputs, outputs)),
        )

    @classmethod
    def zeros(cls, members: int, inputs: int, outputs: int = OUTPUTS) -> "Parameters":
        return cls(
            *(np.zeros(each, np.float32) for each in shapes(members, inputs, HIDDEN, outputs))
        )


def shapes(members: int, inputs: int, hidden: int, outputs: int) -> list[tuple[int, ...]]:
    """Of the `Parameters`, in their order."""
    own = [(inputs,), (inputs, hidden), (hidden,), (hidden, hidden), (hidden,)]
    own += [(hidden, outputs), (outputs,), (inputs, outputs)]
    return [(members, *shape) for shape in own]


class Start(NamedTuple):
    """A member's law where its network says nothing.

    Attributes:
        scale: Of the moving density, which is then normal about the member's centre.
        log_odds: Of the moving density against the fixed one, which is then flat.
        pull: The factor by which the centre becomes an input.
        sharpness: The power to which both densities are raised. It is one while they are fitted.
    """

    scale: Float[Any, "*members"]
    log_odds: Float[Any, "*members"]
    pull: Float[Any, "*members"]
    sharpness: Float[Any, "*members"]


class Heads(NamedTuple):
    """The two densities, as ψ at their knots. Their masses are their shares of the mixture."""

    location: Float[Any, "*batch"]
    scale: Float[Any, "*batch"]
    moving: Float[Any, "*batch moving"]
    fixed: Float[Any, "*other fixed"]
    moving_masses: Any  # of the segments, or None
    fixed_masses: Any

    def scores(self, t: Any) -> Float[Any, "..."]:
        return (t - self.location) / self.scale


def heads(
    parameters: Parameters,
    start: Start,
    limits: Float[Array, " 2"],
    features: Float[Array, "rows features"],
    centres: Float[Array, " rows"],
    log_share: Any = 0.0,
) -> Heads:
    """Of one member, with this share in all. The moving density is cut to these limits of t."""
    outputs = outputs_of(parameters, jnp.column_stack([features, start.pull * centres]))
    dtype = outputs.dtype
    scale = jnp.exp(jnp.clip(jnp.log(start.scale) + outputs[:, 1], *_LOG_SCALES))
    reach = _PAST_A_LIMIT * scale
    location = jnp.clip(centres + start.scale * outputs[:, 0], limits[0] - reach, limits[1] + reach)
    log_odds = start.log_odds + outputs[:, 2]
    of_moving, of_fixed = jnp.split(outputs[:, 3:], [len(_MOVING_BASIS)], 1)
    normal = (-(MOVING_KNOTS[None] ** 2) / 2).astype(dtype)
    moving = normal + matmul(of_moving, _MOVING_BASIS.astype(dtype))
    fixed = matmul(of_fixed, _FIXED_BASIS.astype(dtype))
    moving, fixed = (_below_the_top(start.sharpness * each) for each in (moving, fixed))
    lower, upper = ((limit - location) / scale for limit in limits)
    moving, moving_masses = _with_mass(
        moving,
        pieces.between(MOVING_KNOTS, moving, lower, upper).masses(),
        log_share + jax.nn.log_sigmoid(log_odds),
    )
    fixed, fixed_masses = _with_mass(
        fixed,
        J(jnp.stack([fixed[:, :-1], fixed[:, 1:]], -1)) * np.diff(FIXED_KNOTS).astype(dtype)[None],
        log_share + jax.nn.log_sigmoid(-log_odds),
    )
    return Heads(location, scale, moving, fixed, moving_masses, fixed_masses)


def _with_mass(
    values: Float[Array, "rows knots"],
    masses: Float[Array, "rows segments"],
    logs: Float[Array, " rows"],
) -> tuple[Float[Array, "rows knots"], Float[Array, "rows segments"]]:
    shifts = (logs - jnp.log(fusion_barrier(masses.sum(1))))[:, None]
    return values + shifts, masses * jnp.exp(shifts)


def outputs_of(
    parameters: Parameters, inputs: Float[Array, "rows inputs"]
) -> Float[Array, "rows outputs"]:
    inputs = inputs * parameters.gains[None]
    hidden = jax.nn.silu(matmul(inputs, parameters.first) + parameters.first_bias[None])
    hidden = jax.nn.silu(matmul(hidden, parameters.second) + parameters.second_bias[None])
    through = matmul(hidden, parameters.last) * (2 / hidden.shape[1] ** 0.5)
    return through + matmul(inputs, parameters.direct) / 2 + parameters.last_bias[None]


def _below_the_top(values: Float[Array, "rows knots"]) -> Float[Array, "rows knots"]:
    return jnp.maximum(values - stop_gradient(values.max(1, keepdims=True)), -_MOST_DEPTH)
