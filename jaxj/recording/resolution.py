"""The rounding width that a user states."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxj._inputs import as_real
from jaxj.backend.arrays import is_traced, namespace, to_host
from jaxj.space import Space


def as_resolution(resolution: Any, space: Space, dim: int) -> Float[Any, " d"] | None:
    """One width for each column. A traced one can be checked only for its shape."""
    if resolution is None:
        return None
    widths = as_real(space.option(resolution, dim, 0), "resolution")
    widths = widths if is_traced(widths) else to_host(widths)
    is_in_range = is_traced(widths) or ((widths >= 0) & (widths < np.inf)).all()
    if widths.shape not in ((), (dim,)) or not is_in_range:
        raise ValueError(
            f"resolution must be one finite width ≥ 0, or one for each of the {dim} columns, with "
            f"0 for an exact column. It is {resolution!r}."
        )
    return namespace(widths).broadcast_to(widths, (dim,))
