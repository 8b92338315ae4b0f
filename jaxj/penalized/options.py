"""Checks and defaults for the options of `fit`."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxj._inputs import check_number
from jaxj.backend.arrays import namespace
from jaxj.penalized.penalties import PenaltySpec, as_spec
from jaxj.penalized.solver.minimize import Stopping


class Options(NamedTuple):
    """The options of `fit`, checked. A smoothing of None is to be chosen.

    `device` is the accelerator that holds the data, if one does.
    """

    smoothing: Any
    spec: PenaltySpec
    optimizer: optax.GradientTransformation | None
    tol: float | None
    max_steps: int | None
    progress: bool
    device: jax.Device | None

    @classmethod
    def of(
        cls,
        smoothing: Any,
        penalty: Any,
        optimizer: optax.GradientTransformation | None,
        tol: float | None,
        max_steps: int | None,
        progress: bool,
        device: jax.Device | None,
    ) -> "Options":
        spec = as_spec(penalty)
        if isinstance(smoothing, str) and smoothing == "auto":
            smoothing = spec.own_smoothing
        else:
            check_number(smoothing, "smoothing", '"auto" or a finite number ≥ 0')
        if optimizer is not None and not hasattr(optimizer, "update"):
            raise TypeError("optimizer must be an optax optimizer, such as optax.lbfgs(). Call it.")
        if optimizer is not None:
            _check_takes_one_array(optimizer)
        if tol is not None:
            check_number(tol, "tol")
        if max_steps is not None:
            check_number(max_steps, "max_steps")
        return cls(smoothing, spec, optimizer, tol, max_steps, progress, device)

    @classmethod
    def automatic(cls, progress: bool, device: jax.Device | None) -> "Options":
        return cls.of("auto", "curvature", None, None, None, progress, device)

    @property
    def is_automatic(self) -> bool:
        """Whether they are the defaults."""
        given = self.smoothing, self.optimizer, self.tol, self.max_steps
        return self.spec.is_adaptable and all(option is None for option in given)

    @property
    def may_cut_edges(self) -> bool:
        """A given smoothing, or a penalty with arrays of its own, belongs to the mesh as it is."""
        return self.smoothing is None and self.spec.is_named

    @property
    def reads_ties(self) -> bool:
        """A number for the smoothing of a plain penalty is a fit to the rows as they are given."""
        return self.smoothing is None or self.spec.own_smoothing is not None

    def stoppings(self, dtype: np.dtype) -> tuple[Stopping, Stopping]:
        """For the optimizer that finishes the fit, and for Newton's method before it.

        Newton's last step squares its tolerance, so that it ends near machine precision.
        """
        is_double = dtype == np.float64
        softness = np.asarray(1e-9 if is_double else 1e-5)

        def stopping(tol: Any, max_steps: Any) -> Stopping:
            xp = namespace(tol, max_steps)
            return Stopping(xp.asarray(1.0 * tol), xp.asarray(max_steps, np.int32), softness)

        by_newton = stopping(1e-8 if is_double else 1e-3, self.spec.newton_steps)
        default = (
            by_newton if self.optimizer is None else stopping(1e-6 if is_double else 1e-3, 10_000)
        )
        last = stopping(
            default.tol if self.tol is None else self.tol,
            default.max_steps if self.max_steps is None else self.max_steps,
        )
        return last, last if self.optimizer is None else by_newton


def _check_takes_one_array(optimizer: optax.GradientTransformation) -> None:
    """Try one step on shapes alone, so that an unsuitable optimizer fails here and says why."""
    method = optax.with_extra_args_support(optimizer)

    def step(values: Any) -> Any:
        extra = {"value": values.sum(), "grad": values, "value_fn": lambda point: point.sum()}
        update, _ = method.update(values, method.init(values), values, **extra)
        return values + update

    try:
        jax.eval_shape(step, np.zeros(2))
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            "optimizer cannot be used: fit needs one that updates a single array from its gradient "
            "and loss. optax.lookahead, whose parameters are a pair, is not one. Pass the "
            f"optimizer that it wraps. ({error})"
        ) from error
