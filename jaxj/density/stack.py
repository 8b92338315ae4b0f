"""The `Stack` class."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from jaxj._inputs import as_points, as_real, as_shape
from jaxj.backend.arrays import ArrayLike, library_of, suits_numpy, to_device, with_rank
from jaxj.backend.batches import joint_shape
from jaxj.density.law import RealLaw, Support, support_of
from jaxj.space import Space


class Stack(RealLaw):
    """A batch of densities that each have their own mesh, as `Density.conditional` gives.

    A question is put to each member in turn. `stack[k]` is one of them, which has every method of
    a `Density`.
    """

    _members: tuple[RealLaw, ...]
    _shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """That of the values which it is conditioned on."""
        return self._shape

    @property
    def event_shape(self) -> tuple[int, ...]:
        """That of each member."""
        return self._members[0].event_shape

    @property
    def space(self) -> Space:
        """Its columns' names and units of time."""
        return self._members[0].space

    def __getitem__(self, index: Any) -> Any:
        places = np.arange(len(self._members)).reshape(self._shape)[index]
        if np.ndim(places) == 0:
            return self._members[places]
        return Stack(tuple(self._members[place] for place in places.flat), places.shape)

    def log_prob(self, x: Float[ArrayLike, "... d"]) -> Float[Array, "..."]:
        """The log-density."""
        return self._at_points("log_prob", x)

    def icdf(self, p: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The quantiles, in one dimension."""
        return self._paired(lambda law, own: law.icdf(own[..., 0]), as_real(p, "p")[..., None])

    def sample(
        self, key: PRNGKeyArray, sample_shape: int | Sequence[int] = ()
    ) -> Float[Array, "... d"]:
        """Exact draws, of shape `(*sample_shape, *batch_shape, d)`."""
        pairs = zip(self._members, jax.random.split(key, len(self._members)), strict=True)
        draws = [law.sample(own, sample_shape) for law, own in pairs]
        return self._stacked(draws, len(as_shape(sample_shape)))

    @property
    def mean(self) -> Float[Array, "*batch d"]:
        """The exact means."""
        return self._stacked([law.mean for law in self._members], 0)

    @property
    def covariance_matrix(self) -> Float[Array, "*batch d d"]:
        """The exact covariances."""
        return self._stacked([law.covariance_matrix for law in self._members], 0)

    def __repr__(self) -> str:
        return f"Stack(dim={self.event_shape[0]}, batch_shape={self._shape})"

    def _cumulative(self, x: ArrayLike, question: str) -> Float[Array, "..."]:
        return self._at_points(question, x)

    def _support(self) -> Support:
        lower, upper, centre, scale = map(
            jnp.array, zip(*map(support_of, self._members), strict=True)
        )
        return Support(lower.min(0), upper.max(0), centre.mean(0), scale.max(0))

    def _at_points(self, question: str, x: ArrayLike) -> Float[Array, "..."]:
        (dim,) = self.event_shape
        points = as_points(self.space.read(x, dim), dim)
        return self._paired(lambda law, own: getattr(law, question)(own), points)

    def _paired(self, ask: Callable[[Any, Any], Any], points: Any) -> Float[Array, "..."]:
        """Each member gets the points that it is paired with by broadcasting."""
        shape = joint_shape(self._shape, points.shape[:-1])
        points = library_of(points).broadcast_to(
            with_rank(points, len(shape) + 1), (*shape, points.shape[-1])
        )
        owners = np.broadcast_to(np.arange(len(self._members)).reshape(self._shape), shape)
        order = np.argsort(owners, axis=None, kind="stable")
        each = points.reshape(math.prod(shape), points.shape[-1])[
            order.reshape(len(self._members), -1)
        ]
        answers = _joined([ask(law, own) for law, own in zip(self._members, each, strict=True)], 0)
        return to_device(answers.reshape(-1)[np.argsort(order)].reshape(shape), answers.dtype)

    def _stacked(self, answers: list[Any], axis: int) -> Float[Array, "..."]:
        whole = _joined(answers, axis)
        shape = (*whole.shape[:axis], *self._shape, *whole.shape[axis + 1 :])
        return to_device(whole.reshape(shape), whole.dtype)


def _joined(answers: list[Any], axis: int) -> Any:
    return (np if suits_numpy(answers) else jnp).stack(answers, axis)
