"""Products and exponentials with the binary exponent kept apart, so nothing overflows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

# log 2, in a 12-bit part, another 12-bit part, and the rest to double precision.
_LOG2_PARTS = (0.693115234375, 3.193318843841553e-05, 1.2996506893889889e-08)
_RADIX = 8


class Scaled(NamedTuple):
    """The number mantissa · 2**exponent. The exponent is a whole number in a float."""

    mantissa: Float[Array, "..."]
    exponent: Float[Array, "..."]

    def times(self, other: "Scaled") -> "Scaled":
        return Scaled(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def over(self, other: "Scaled") -> "Scaled":
        return Scaled(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def log(self) -> Float[Array, "..."]:
        mantissa, exponent = split(self.mantissa)
        return jnp.log(mantissa) + (exponent + self.exponent) * math.log(2)

    def value(self) -> Float[Array, "..."]:
        mantissa, exponent = split(self.mantissa)
        limit = 2 * (jnp.finfo(mantissa.dtype).maxexp - 2)
        exponent = jnp.clip(exponent + self.exponent, -limit, limit)
        half = jnp.floor(exponent / 2)
        return mantissa * _power_of_two(half) * _power_of_two(exponent - half)


def _integer_twin(dtype: DTypeLike) -> np.dtype:
    return np.dtype(f"int{jnp.finfo(dtype).bits}")


def _power_of_two(exponent: Float[Array, "..."]) -> Float[Array, "..."]:
    info = jnp.finfo(exponent.dtype)
    biased = exponent.astype(jnp.int32).astype(_integer_twin(info.dtype)) + (info.maxexp - 1)
    return lax.bitcast_convert_type(biased << info.nmant, info.dtype)


def split(x: Float[Array, "..."]) -> Scaled:
    """A positive normal number with its mantissa in [1, 2). Cheaper than `jnp.frexp`."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, _integer_twin(x.dtype))
    exponent = (bits >> info.nmant) - (info.maxexp - 1)
    mantissa = lax.bitcast_convert_type(bits - (exponent << info.nmant), x.dtype)
    return Scaled(mantissa, exponent.astype(jnp.int32).astype(x.dtype))


def from_integer(n: int, dtype: DTypeLike) -> Scaled:
    """A Python integer of any size."""
    exponent = n.bit_length() - 1
    return Scaled(jnp.asarray(n / (1 << exponent), dtype), jnp.asarray(exponent, dtype))


def exp(x: Float[Array, "..."]) -> Scaled:
    """exp(x), to full relative accuracy while |x| < 2e6. Beyond 1e8 it saturates."""
    x = jnp.clip(x, -1e8, 1e8)
    exponent = jnp.round(x / math.log(2))
    # Halves of at most twelve bits, whose products with the parts of log 2 are exact
    # even in float32.
    high = jnp.round(exponent / 1024) * 1024
    for part in _LOG2_PARTS:
        x = x - high * part - (exponent - high) * part
    return Scaled(jnp.exp(x), exponent)


def _groups(x: Float[Array, "n ..."], fill: float) -> Sequence[Float[Array, "m ..."]]:
    """Up to eight slabs of equal size that together hold x."""
    size = -(-len(x) // _RADIX)
    count = -(-len(x) // size)
    padding = [(0, count * size - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.split(jnp.pad(x, padding, constant_values=fill), count)


def product(x: Float[Array, "n ..."]) -> Scaled:
    """The product of positive numbers over the first axis."""
    exponent = jnp.zeros_like(x[0])
    while len(x) > 1:
        first, *others = map(split, _groups(x, 1.0))
        for other in others:
            first = first.times(other)
        x, exponent = first.mantissa, exponent + first.exponent.sum(0)
    return Scaled(x[0], exponent)


def product_of_linear_factors(
    slopes: Float[Array, "n ..."], real: Float[Array, "..."], imag: Float[Array, "..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."], Float[Array, "..."]]:
    """Π (1 + slopes[i] (real + i imag)), as real part, imaginary part and exponent."""
    factors = [(1 + a * real[None], a * imag[None]) for a in _groups(slopes, 0.0)]
    exponent = jnp.zeros_like(real)
    while True:
        (u, v), *others = factors
        for p, q in others:
            u, v = u * p - v * q, u * q + v * p
        if len(u) == 1:
            return u[0], v[0], exponent
        if len(u) > _RADIX:
            size = split(jnp.abs(u) + jnp.abs(v)).exponent
            u, v = u * _power_of_two(-size), v * _power_of_two(-size)
            exponent = exponent + size.sum(0)
        factors = list(zip(_groups(u, 1.0), _groups(v, 0.0), strict=True))
