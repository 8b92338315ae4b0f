"""A fitted ensemble, and the densities that it gives each row."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import cast, namespace
from jaxj.backend.compile import ahead_of_time
from jaxj.conditional.ensemble import features, network
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.descent import for_each
from jaxj.conditional.ensemble.kernel import Kernel
from jaxj.conditional.ensemble.network import Heads, Parameters, Start
from jaxj.data.covariates import Covariates

BLOCK = 512  # rows, for which one program is compiled


class Networks(NamedTuple):
    """The members: for each fold one that is centred on the kernel, and then a free one for each.

    Attributes:
        log_shares: Of each member in the mixture, and last of the marginal law.
    """

    parameters: Parameters
    start: Start
    log_shares: Float[Any, " parts"]


class Model(NamedTuple):
    """All that a question needs."""

    covariates: Covariates
    axis: Axis
    kernel: Kernel
    networks: Networks

    def heads(self, codes: Float[Any, "rows covariates"], dtype: np.dtype) -> Heads:
        """With the members first, and one more fixed density, which is the marginal law.

        NumPy's rows, up to a `BLOCK`, go through one program that computes in `dtype`.
        """
        own = features.of(self.covariates, codes)
        inputs = own, centres_of_members(self.kernel(own)).T
        limits = self.axis.warped(self.axis.limits)
        if namespace(codes) is not np:
            return _heads(self.networks, limits, *inputs)
        padded = [np.pad(each, [(0, BLOCK - len(codes)), (0, 0)]) for each in inputs]
        arguments = cast((self.networks, limits, *padded), dtype)
        leaves, structure = jax.tree.flatten(arguments)
        with jax.enable_x64(dtype == np.float64):
            program = _program(structure, tuple(leaf.shape for leaf in leaves), dtype)
            return Heads(*(np.asarray(each)[:, : len(codes)] for each in program(*arguments)))


def centres_of_members(means: Float[Any, "rows folds"]) -> Float[Any, "members rows"]:
    xp = namespace(means)
    return xp.vstack([means.T, xp.zeros_like(means.T)])


def _heads(networks: Networks, limits: Any, own: Any, centres: Any) -> Heads:
    def of_member(member: tuple[Parameters, Start, Any, Any]) -> Heads:
        parameters, start, log_share, centres = member
        heads = network.heads(parameters, start, limits, own, centres)
        return heads._replace(moving=heads.moving + log_share, fixed=heads.fixed + log_share)

    parameters, start, log_shares = networks
    heads = for_each(of_member, (parameters, start, log_shares[:-1], centres.T))
    marginal = jnp.full_like(heads.fixed[:1], log_shares[-1])
    return heads._replace(fixed=jnp.concatenate([heads.fixed, marginal]))


@functools.cache
def _program(structure: Any, shapes: tuple[Any, ...], dtype: np.dtype) -> Callable[..., Heads]:
    examples = jax.tree.unflatten(structure, [np.zeros(shape, dtype) for shape in shapes])
    return ahead_of_time(_heads, *examples)
