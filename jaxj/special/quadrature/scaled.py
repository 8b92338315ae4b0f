"""Products and exponentials with the binary exponent kept apart, so nothing overflows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxj.special.quadrature.fusion import larger, smaller

# log 2, in a 12-bit part, another 12-bit part, and the rest to double precision.
_LOG2_PARTS = (0.693115234375, 3.193318843841553e-05, 1.2996506893889889e-08)
_LOG2_HIGH = _LOG2_PARTS[0] + _LOG2_PARTS[1]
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
        return _log_of_mantissa(mantissa) + (exponent + self.exponent) * math.log(2)

    def value(self) -> Float[Array, "..."]:
        limit = 2 * (jnp.finfo(self.mantissa.dtype).maxexp - 2)
        exponent = smaller(larger(self.exponent, -limit), limit)
        half = jnp.floor(exponent / 2)
        return self.mantissa * _power_of_two(half) * _power_of_two(exponent - half)


def _log_of_mantissa(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """On [1, 2], to an absolute eps. jaxlib 0.10 takes float64's logarithms one at a time."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    is_high = x > 2**0.5
    centre = jnp.where(is_high, 2, 1)
    ratio = (x - centre) / (x + centre)
    series = jnp.zeros_like(x)  # of 2 artanh(ratio) / ratio
    for power in range(19, 0, -2):
        series = series * ratio**2 + 2 / power
    return ratio * series + jnp.where(is_high, math.log(2), 0)


def _integer_twin(dtype: DTypeLike) -> np.dtype:
    return np.dtype(f"int{jnp.finfo(dtype).bits}")


def _power_of_two(exponent: Float[Array, "..."]) -> Float[Array, "..."]:
    info = jnp.finfo(exponent.dtype)
    # This sum leaves the biased exponent in the lowest bits, sooner than a conversion would.
    biased = exponent + (2.0**info.nmant + info.maxexp - 1)
    bits = lax.bitcast_convert_type(biased, _integer_twin(info.dtype))
    return lax.bitcast_convert_type(bits << info.nmant, info.dtype)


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
    x = smaller(larger(x, -1e8), 1e8)
    exponent = jnp.round(x / math.log(2))
    if x.dtype == jnp.float64:
        return Scaled(jnp.exp(x - exponent * _LOG2_HIGH - exponent * _LOG2_PARTS[2]), exponent)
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
        x = first.mantissa
        exponent = exponent + first.exponent.sum(0)
    return Scaled(x[0], exponent)


def complex_product(
    real: Float[Array, "n ..."], imag: Float[Array, "n ..."]
) -> tuple[Float[Array, "..."], Float[Array, "..."], Float[Array, "..."]]:
    """The product over the first axis, as real part, imaginary part and exponent.

    Any eight factors must multiply without overflow. A product that underflows is zero.
    """
    exponent = jnp.zeros_like(real[0])
    needs_scaling = len(real) > _RADIX
    while len(real) > 1:
        (real, imag), *others = zip(_groups(real, 1.0), _groups(imag, 0.0), strict=True)
        for u, v in others:
            real, imag = real * u - imag * v, real * v + imag * u
        if needs_scaling:
            size = split(jnp.abs(real) + jnp.abs(imag)).exponent
            real = real * _power_of_two(-size)
            imag = imag * _power_of_two(-size)
            exponent = exponent + size.sum(0)
    return real[0], imag[0], exponent
