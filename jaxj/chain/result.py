"""The `TableFit` class."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxj.chain.law import TableLaw
from jaxj.fitting.status import has_converged, name_of


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TableFit:
    """The law of a table, and what was found in it. Print it to see what was assumed.

    Attributes:
        density: The estimate.
        status: A `Status`, which names why the fit cannot be trusted, if so.
        gains: For each column, what those before it in the chain add to its mean log-likelihood, in
            nats. They are cross-validated, and err low.
        effective_size: How many independent observations the rows were taken to be worth.
        notes: How each column was read, and any doubt about the fit.
    """

    density: TableLaw
    status: Any
    gains: Float[np.ndarray, " columns"]
    effective_size: float
    notes: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether the fit of each column's own law did."""
        return has_converged(self.status)

    def __repr__(self) -> str:
        figures = (
            f"columns={len(self.gains)}, status={name_of(self.status)}, "
            f"gain={self.gains.sum():.3g}, effective_size={self.effective_size:.6g}"
        )
        return "\n  ".join([f"TableFit({figures})", *self.notes])
