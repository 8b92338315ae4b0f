"""A fitted ensemble, and the densities that it gives each row."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import namespace
from jaxj.backend.compile import on_padded_rows
from jaxj.conditional.ensemble import features, network
from jaxj.conditional.ensemble.axis import Axis
from jaxj.conditional.ensemble.descent import for_each
from jaxj.conditional.ensemble.kernel import Kernel
from jaxj.conditional.ensemble.network import Heads, Parameters, Start
from jaxj.conditional.ensemble.warp import Warp
from jaxj.data.covariates import Covariates
from jaxj.density import Density

BLOCK = 512  # rows, for which one program is compiled
NO_SHARE = -1e3  # in logarithms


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

    @classmethod
    def idle(cls, covariates: Covariates, marginal: Density, folds: int) -> "Model":
        """The marginal law, for any covariates."""
        vertices = marginal.mesh.chart.vertex_offsets()[:, 0]
        warp = Warp(*map(np.asarray, (np.median(vertices), np.ptp(vertices), 0.0, 1.0)))
        axis = Axis.of(marginal, warp, np.array([-np.inf, np.inf]))
        plain = features.plain_count(covariates)
        shapes = (plain,), (1, plain), (1, folds), (plain, folds), (folds,)
        kernel = Kernel(*(np.zeros(shape) for shape in shapes))
        parameters = Parameters.zeros(2 * folds, features.width(covariates) + 1)
        log_shares = np.append(np.full(2 * folds, NO_SHARE), 0)
        networks = Networks(parameters, Start(*np.ones((4, 2 * folds))), log_shares)
        return cls(covariates, axis, kernel, networks)

    def heads(self, codes: Float[Any, "rows covariates"], dtype: np.dtype, masses: bool) -> Heads:
        """With the members first, and one more fixed density, which is the marginal law.

        NumPy's rows go through a program that computes in `dtype`. Only some questions need the
        segments' `masses`.
        """
        return self.heads_at(features.of(self.covariates, codes.astype(dtype)), masses)

    def heads_at(self, own: Float[Any, "rows features"], masses: bool) -> Heads:
        rows = own, centres_of_members(self.kernel(own)).T
        shared = self.networks, self.axis.warped(self.axis.limits)
        function = _heads if masses else _heads_with_no_masses
        if namespace(own) is np:
            return on_padded_rows(function, shared, rows, BLOCK, own.dtype, axis=1)
        return function(shared, rows)


def centres_of_members(means: Float[Any, "rows folds"]) -> Float[Any, "members rows"]:
    xp = namespace(means)
    return xp.vstack([means.T, xp.zeros_like(means.T)])


def _heads(shared: tuple[Networks, Any], rows: tuple[Any, Any]) -> Heads:
    ((parameters, start, log_shares), limits), (own, centres) = shared, rows

    def of_member(member: tuple[Parameters, Start, Any, Any]) -> Heads:
        parameters, start, log_share, centres = member
        return network.heads(parameters, start, limits, own, centres, log_share)

    heads = for_each(of_member, (parameters, start, log_shares[:-1], centres.T))
    flat = jnp.full_like(heads.fixed[:1], log_shares[-1])
    masses = jnp.exp(flat[..., 1:]) * np.diff(network.FIXED_KNOTS).astype(flat.dtype)[None, None]
    return heads._replace(
        fixed=jnp.concatenate([heads.fixed, flat]),
        fixed_masses=jnp.concatenate([heads.fixed_masses, masses]),
    )


def _heads_with_no_masses(shared: tuple[Networks, Any], rows: tuple[Any, Any]) -> Heads:
    return _heads(shared, rows)._replace(moving_masses=None, fixed_masses=None)
