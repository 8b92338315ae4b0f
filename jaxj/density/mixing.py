"""The answers of a mixture, from those of its parts."""

import abc
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxj.backend.arrays import ArrayLike, log_sum_exp, stop_gradient
from jaxj.density.law import RealLaw, Support, entrywise, log_of_tail, support_of


class Mixed(RealLaw):
    """What a mixture and its marginals answer by mixing the answers of their parts."""

    @abc.abstractmethod
    def _parts(self) -> tuple[Sequence[RealLaw], Float[Array, "... components"]]:
        """The laws, and the logs of their shares up to a constant."""

    def log_prob(self, x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
        """The log-density, which is −inf outside every component."""
        parts, logits = self._parts()
        return _log_mix([part.log_prob(x) for part in parts], logits)

    def _cumulative(self, x: ArrayLike, question: str) -> Float[Array, "..."]:
        parts, logits = self._parts()
        answers = [getattr(part, question)(x) for part in parts]
        if not question.startswith("log"):
            return mix(answers, logits)
        rest = self.sf(x) if question == "log_cdf" else self.cdf(x)
        return entrywise(log_of_tail, _log_mix(answers, logits), rest)

    def _support(self) -> Support:
        supports = [support_of(part) for part in self._parts()[0]]
        lower, upper, centre, scale = (jnp.stack(each) for each in zip(*supports, strict=True))
        return Support(lower.min(0), upper.max(0), centre.mean(0), scale.max(0))


def log_softmax(logits: Float[Any, "*batch k"]) -> Float[Any, "*batch k"]:
    return logits - log_sum_exp(logits)[..., None]


def side_by_side(answers: list[Array]) -> Float[Array, "... components"]:
    return entrywise(lambda xp, *parts: xp.stack(parts, -1), *answers)


def mix(answers: list[Array], logits: Float[Array, "... components"]) -> Float[Array, "..."]:
    def weighted_mean(xp: Any, answers: Any, logits: Any) -> Any:
        weights = xp.exp(logits - stop_gradient(logits.max(-1, keepdims=True)))
        return (weights * answers).sum(-1) / weights.sum(-1)

    return entrywise(weighted_mean, side_by_side(answers), logits)


def _log_mix(logs: list[Array], logits: Float[Array, "... components"]) -> Float[Array, "..."]:
    log_shares = entrywise(lambda _, logits: log_softmax(logits), logits)
    return entrywise(lambda _, a, b: log_sum_exp(a + b), side_by_side(logs), log_shares)
