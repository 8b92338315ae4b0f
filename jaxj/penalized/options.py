"""Checks and defaults for the options of `fit`."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxj._arrays import namespace
from jaxj._inputs import check_number
from jaxj.penalized.penalties import Recipe, as_recipe
from jaxj.penalized.solver.minimize import Stopping


class Options(NamedTuple):
    """The options of `fit`, checked. A smoothing of None is to be chosen."""

    smoothing: Any
    recipe: Recipe
    optimizer: optax.GradientTransformation | None
    tol: float | None
    max_steps: int | None
    progress: bool

    @classmethod
    def of(
        cls,
        smoothing: Any,
        penalty: Any,
        optimizer: optax.GradientTransformation | None,
        tol: float | None,
        max_steps: int | None,
        progress: bool,
    ) -> "Options":
        recipe = as_recipe(penalty)
        if isinstance(smoothing, str) and smoothing == "auto":
            smoothing = recipe.own_smoothing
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
        return cls(smoothing, recipe, optimizer, tol, max_steps, progress)

    @property
    def adapts(self) -> bool:
        """Whether the penalty is left for the automatic fit to adapt, on a mesh of its own."""
        return self.smoothing is None and self.optimizer is None and self.recipe.is_adaptable

    def stopping(self, dtype: np.dtype) -> Stopping:
        """Newton's last step squares its tolerance, so that it ends near machine precision."""
        is_newton = self.optimizer is None
        is_double = dtype == np.float64
        tol = self.tol
        if tol is None:
            tol = (1e-8 if is_newton else 1e-6) if is_double else 1e-3
        max_steps = self.max_steps
        if max_steps is None:
            max_steps = self.recipe.newton_steps if is_newton else 10_000
        xp = namespace(tol, max_steps)
        softness = np.asarray(1e-9 if is_double else 1e-5, dtype)
        return Stopping(xp.asarray(tol, dtype), xp.asarray(max_steps, np.int32), softness)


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
