"""Why a fit stopped, or why it cannot be trusted."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxj.backend.arrays import is_traced, namespace


class Status(eqx.Enumeration):
    """How a fit ended, as in `result.status == Status.converged`.

    A status is a pytree, so it passes through `jit` and `vmap`. `Status[result.status]` is a
    sentence that gives the cause and the remedy. The first cause in this order is reported:

    - `invalid_data`: under a transformation, the data or an argument would have raised an error.
    - `not_finite`: the optimizer diverged.
    - `max_steps_reached`: it ran out of steps.
    - `stalled`: rounding, or a round of EM that failed, stopped it short of the optimum.
    - `smoothing_unsettled`: the search for the smoothing ran out of rounds.
    - `unread_ties`: a summary or traced rows have ties, whose cells could not be read.
    - `low_precision`: the dtype blurs some of the data.
    - `on_a_curve`: one column is a function of another, so there is no density.
    - `misfit`: a fitted marginal strays from the data's.
    - `max_vertices_reached`: that limit, or the memory, stopped the default mesh from growing.
    - `converged`: none of these.

    For the first four, `Fit.converged` is False.
    """

    converged = "The fit converged."
    invalid_data = (
        "The fit did not converge: the data or an argument are invalid, or the likelihood has no "
        "maximum. Call fit outside jit and vmap for an error that names the cause."
    )
    not_finite = (
        "The fit did not converge: its values overflowed. Use the default optimizer or a smaller "
        "learning rate, and check that your own penalty is finite."
    )
    max_steps_reached = (
        "The fit did not converge within max_steps. Raise that, or a mixture's max_rounds, or "
        "loosen tol. If columns span many orders of magnitude, take their logarithms."
    )
    stalled = (
        "The fit did not converge: it stalled short of the optimum. Use a less extreme smoothing "
        "or a coarser mesh, or for a mixture fewer components or another init."
    )
    smoothing_unsettled = (
        "The search for the smoothing did not settle, so the fit may be too rough or too smooth. "
        "Look at result.path, and pass a number for smoothing."
    )
    unread_ties = (
        "The data have ties, which cannot be read from a summary or under jit, so the fit may be "
        "too smooth. Give their rounding width as resolution, or fit the rows outside jit."
    )
    low_precision = (
        "The fit cannot be trusted: some rows lie so close together, and so far from the rest, "
        "that the dtype blurs them. Enable jax_enable_x64, or fit each cluster apart."
    )
    on_a_curve = (
        "The fit cannot be trusted: one column is a function of another, so the rows have no "
        "density. Drop one of the two."
    )
    misfit = (
        "The fit cannot be trusted: a fitted marginal strays from the data's by more than the "
        "sample size allows. Take logarithms of any column that spans orders of magnitude, check "
        "effective_size and resolution, or use a finer mesh."
    )
    max_vertices_reached = (
        "The fit converged, but its mesh could not grow as far as the data asked. Raise "
        "max_vertices, if memory allows."
    )


NAMES = (
    "converged",
    "invalid_data",
    "not_finite",
    "max_steps_reached",
    "stalled",
    "smoothing_unsettled",
    "unread_ties",
    "low_precision",
    "on_a_curve",
    "misfit",
    "max_vertices_reached",
)


def name_of(status: Any) -> str:
    """Of one that is concrete, as is the next."""
    return next(name for name in NAMES if equals(status, getattr(Status, name)))


def has_converged(status: Any) -> bool:
    return not 0 < _code(status) <= _code(Status.stalled)


def first_of(*causes: tuple[Bool[Any, ""] | bool, Any], otherwise: Any = Status.converged) -> Any:
    """The status of the first cause that holds."""
    xp = namespace(causes, otherwise)
    code = _code(otherwise)
    for holds, status in reversed(causes):
        code = xp.where(xp.asarray(holds), _code(status), code)
    return jax.tree.map(lambda _: code, Status.converged)


def gravest(*statuses: Any) -> Any:
    """The first in `Status`'s order, of some that are concrete."""
    return min(statuses, key=lambda status: int(_code(status)) or np.inf)


def equals(status: Any, other: Any) -> Bool[Any, "..."]:
    """`==`, which compiles nothing for a concrete status."""
    return _code(status) == _code(other)


def explain(status: Any) -> str:
    return Status[status]  # type: ignore[misc]


def _code(status: Any) -> Int[Any, "..."]:
    (code,) = jax.tree.leaves(status)
    return code if is_traced(code) else np.asarray(code, np.int32)
