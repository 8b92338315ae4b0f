"""The even lattice on which all of a column's values lie, if there is one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import namespace

# Of a value, by which it may miss the lattice: after a few operations in float64 or in float32.
_NOISES = 1e-14, 2e-7
_MOST_SLACK = 0.02  # of a step. With more, any values would be near enough by chance
_LEAST_TO_GUESS = 5  # distinct values, to believe in a step that is no power of ten

Scalar = float | Float[Any, ""]


class Lattice(NamedTuple):
    """The points (first + k · stride) / scale. For decimals all three are whole, so each point is
    the float that its digits stand for."""

    first: Scalar
    stride: Scalar
    scale: Scalar

    @classmethod
    def through(cls, values: Float[np.ndarray, " distinct"]) -> "Lattice | None":
        """The coarsest that holds these values, which are in order."""
        size, least = abs(values).max(), min(len(values), _LEAST_TO_GUESS)
        for decimals in range(15):
            scaled = values * 10.0**decimals
            whole = np.round(scaled)
            # Tiny values beside a large one are not the noise of its zero.
            points = 1 + np.count_nonzero(np.diff(whole))
            noises = _NOISES if points >= least else _NOISES[:1]
            slacks = [noise * size * 10.0**decimals for noise in noises]
            slack = max((each for each in slacks if each < _MOST_SLACK), default=0)
            if abs(whole).max() < 2**52 and abs(scaled - whole).max() <= slack and points > 1:
                steps = (whole - whole[0]).astype(np.int64)
                stride = np.gcd.reduce(steps) if points >= _LEAST_TO_GUESS else 1
                return cls(float(whole[len(whole) // 2]), float(stride), 10.0**decimals)
        if least < _LEAST_TO_GUESS:
            return None
        span = values[-1] - values[0]
        guess = cls(float(values[0]), float(span / np.round(span / np.diff(values).min())), 1.0)
        slack = _NOISES[1] * size
        is_near = abs(guess.nearest(values) - values).max() <= slack < _MOST_SLACK * guess.step
        return guess if is_near else None

    @property
    def step(self) -> Scalar:
        return self.stride / self.scale

    @property
    def is_count(self) -> bool:
        return self.scale == self.stride == 1 and self.first % 1 == 0

    def nearest(self, x: Float[Any, "..."]) -> Float[Any, "..."]:
        places = namespace(x).floor((x - self.first / self.scale) / self.step + 0.5)
        return (self.first + places * self.stride) / self.scale
