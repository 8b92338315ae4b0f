"""The law of a category: the same networks on the same path, with a softmax for their head."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxj.backend.arrays import cast, log_sum_exp, namespace
from jaxj.backend.compile import on_padded_rows
from jaxj.conditional.ensemble import features, network, path
from jaxj.conditional.ensemble.descent import Members, Table, for_each
from jaxj.conditional.ensemble.effort import Effort
from jaxj.conditional.ensemble.folds import Deck, Hand
from jaxj.conditional.ensemble.model import BLOCK, NO_SHARE
from jaxj.conditional.ensemble.network import Parameters
from jaxj.conditional.ensemble.tables import Inputs
from jaxj.data.covariates import Covariates, Design

# The factor from outputs to logits, for each kind of member. The second kind can all but rule a
# level out, which the penalty and the few steps would deny the first among hundreds.
STEEPNESS = 1.0, 4.0


class Softmax(NamedTuple):
    """A mixture of networks, each of which adds to the logarithms of the levels' own shares.

    Attributes:
        log_marginal: Those logarithms.
        steepness: Each member's factor from outputs to logits.
        log_shares: Of each member in the mixture, and last of the marginal law.
    """

    covariates: Covariates
    log_marginal: Float[Any, " levels"]
    parameters: Parameters
    steepness: Float[Any, " members"]
    log_shares: Float[Any, " parts"]

    @classmethod
    def idle(cls, covariates: Covariates, shares: Float[np.ndarray, " levels"]) -> "Softmax":
        """The marginal law, for any covariates."""
        parameters = Parameters.zeros(1, features.width(covariates) + 1, outputs(len(shares)))
        return cls(covariates, np.log(shares), parameters, np.ones(1), np.array([NO_SHARE, 0]))

    def log_probs(
        self, codes: Float[Any, "rows covariates"], dtype: np.dtype
    ) -> Float[Any, "rows levels"]:
        xp = namespace(codes)
        own = features.of(self.covariates, codes.astype(dtype))
        shared = _padded(self.log_marginal), self.parameters, self.steepness, self.log_shares
        if xp is np:
            logs = on_padded_rows(_mixed, shared, own, BLOCK, dtype).astype(float)
        else:
            logs = _mixed(shared, own)
        logs = logs[:, : len(self.log_marginal)]
        return logs - log_sum_exp(logs)[:, None]


def outputs(levels: int) -> int:
    """A power of eight, so that categories share their compiled programs."""
    return 8 ** max(-(-(levels - 1).bit_length() // 3), 1)


def fit_softmax(
    design: Design,
    levels: Int[np.ndarray, " n"],
    shares: Float[np.ndarray, " levels"],
    deck: Deck,
    effort: Effort,
    report: Callable[..., None],
) -> tuple[Softmax, float]:
    """The fit, and its held-out gain on the levels' own shares."""
    covariates, count = design.covariates, 2 * effort.folds
    gains = np.ones((count, features.width(covariates) + 1))
    used = features.plain_count(covariates)
    anchors = Parameters.at_random(np.random.default_rng(0), gains, used, outputs(len(shares)))
    steepness = np.repeat(STEEPNESS, effort.folds)
    members = Members(steepness, anchors, _padded(np.log(shares)))
    choice = path.follow(_Source(design, levels, count), deck, members, effort, np.inf, report)
    fitted = Softmax(covariates, np.log(shares), choice.parameters, steepness, choice.log_shares)
    return fitted, choice.gain


class _Levels(NamedTuple):
    """Rows as a compiled program takes them."""

    levels: Int[Any, " rows"]

    def log_ratios(
        self,
        parameters: Parameters,
        steepness: Float[Array, ""],
        log_marginal: Float[Array, " outputs"],
        own: Float[Array, "rows features"],
        centres: Float[Array, " rows"],
    ) -> Float[Array, " rows"]:
        ratios = _log_probs(parameters, steepness, log_marginal, own) - log_marginal[None]
        return (ratios * jax.nn.one_hot(self.levels, len(log_marginal), dtype=ratios.dtype)).sum(1)


class _Source(NamedTuple):
    design: Design
    levels: Int[np.ndarray, " n"]
    members: int

    def settled(self, hand: Hand, rng: np.random.Generator) -> "_Source":
        return self

    def inputs(self, hand: Hand) -> Inputs:
        own = features.of(self.design.covariates, self.design.codes(hand.rows))
        return own, np.zeros((self.members, len(own)))

    def table(self, hand: Hand, inputs: Inputs, size: int, rng: np.random.Generator) -> Table:
        index = np.arange(size) % len(hand.rows)
        table = Table(inputs[0][index], inputs[1][:, index], _Levels(self.levels[hand.rows[index]]))
        return jax.device_put(cast(table, np.dtype(np.float32)))


def _padded(log_marginal: Float[Any, " levels"]) -> Float[Any, " outputs"]:
    spare = outputs(len(log_marginal)) - len(log_marginal)
    return namespace(log_marginal).pad(log_marginal, (0, spare), constant_values=NO_SHARE)


def _log_probs(
    parameters: Parameters,
    steepness: Float[Array, ""],
    log_marginal: Float[Array, " outputs"],
    own: Float[Array, "rows features"],
) -> Float[Array, "rows outputs"]:
    inputs = jnp.pad(own, [(0, 0), (0, 1)])  # no member has a centre
    logits = log_marginal[None] + steepness * network.outputs_of(parameters, inputs)
    return logits - log_sum_exp(logits)[:, None]


def _mixed(shared: tuple[Any, ...], own: Float[Array, "rows features"]) -> Float[Array, "rows k"]:
    log_marginal, parameters, steepness, log_shares = shared

    def of_member(member: tuple[Parameters, Any]) -> Float[Array, "rows outputs"]:
        return _log_probs(*member, log_marginal, own)

    members = for_each(of_member, (parameters, steepness))
    marginal = jnp.broadcast_to(log_marginal[None, None], members[:1].shape)
    parts = jnp.concatenate([members, marginal])
    return log_sum_exp(jnp.moveaxis(parts + log_shares[:, None, None], 0, -1))
