"""What the weights say about the size of a sample."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import namespace


class WeightSums(NamedTuple):
    """These add across chunks."""

    total: Float[Any, ""]
    squares: Float[Any, ""]
    fractional: Float[Any, ""]  # how many weights are not whole numbers

    @classmethod
    def of(cls, xp: Any, weights: Float[Any, " n"]) -> "WeightSums":
        # A float too large to have a fraction is no sign of a count.
        is_count = (weights == xp.round(weights)) & (weights < 2.0**53)
        return cls(weights.sum(), (weights**2).sum(), (~is_count).sum().astype(weights.dtype))

    def sample_size(self) -> Float[Any, ""]:
        """Whole weights count repeats. Others are worth Kish's effective sample size."""
        kish = self.total * (self.total / self.squares)
        return namespace(self).where(self.fractional > 0, kish, self.total)

    def check(self) -> None:
        if self.total == 0:
            raise ValueError("Every weight is zero, so there is no data. Give some rows weight.")
        if not 0 < self.squares < np.inf:
            raise ValueError(
                "The weights are too small or large to square. Divide them by their maximum."
            )

    def check_size(self, least: float = 1 + 1e-6) -> None:
        if self.fractional > 0 and (size := self.sample_size()) < least:
            raise ValueError(
                f"The weights leave an effective sample size of {size:.3g}, which is too few for "
                "a density: nearly all the weight is on one row. Even the weights out, by "
                "tempering or clipping them for instance."
            )
