"""The blend of the prior's shapes at which the hinges rest, and how well the data know it."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import nnls

from jaxj.penalized.penalties.hinges import PerHinge
from jaxj.penalized.penalties.interface import Vector
from jaxj.penalized.selection.prior import Prior
from jaxj.penalized.solver.hessian import Hessian

_NORMAL_PRECISION = 3.0  # of the prior on a normal shape's share
_POWER_PRECISION = 1.0
_PRICE = 1.0  # in log evidence, of each power that is used
_LEAST_SHARE = 0.05

Blend = Float[np.ndarray, " shapes"]


class Rest:
    """How a fit with this Hessian, and these weights on its hinges, follows their rest."""

    def __init__(self, hessian: Hessian, prior: Prior, weights: PerHinge, size: float) -> None:
        assert hessian.factor is not None
        self._factor = hessian.factor
        self._prior = prior
        self._weights = weights
        self._size = size
        self._bends = prior.curvature.stencils.as_matrix(len(hessian.pinned))

    def best(self, blend: Blend, values: Vector, free: int) -> tuple[Blend, Vector]:
        """The blend that minimizes the loss once the fit has followed it, and that fit.

        The normal shapes are capped, so that a normal fit gets the covariance that best predicts
        a new point.
        """
        shapes = self._prior.shapes
        responses, information = self._respond(shapes)
        pull = self._size * (shapes * self._weights) @ (self._bends @ values - blend @ shapes)
        if len(shapes) == 0 or not np.isfinite([*information.ravel(), *pull]).all():
            return blend, values
        is_normal = self._prior.is_normal
        precision = information + np.diag(np.where(is_normal, _NORMAL_PRECISION, _POWER_PRECISION))
        best = _sparse_blend(precision, pull + information @ blend, ~is_normal)
        most = max(self._size - free - 1, 1) / (self._size + 1)
        best[is_normal] *= most / max(most, best[is_normal].sum())
        return best, values + (best - blend) @ responses

    def doubts(self, blend: Blend) -> Float[np.ndarray, "directions vertices"]:
        """The numbers behind the rest were estimated too, so the posterior must let them vary.

        Where any power was used, it could as well have been another, a normal shape or a skew.
        """
        prior = self._prior
        is_used = blend > _LEAST_SHARE
        normals = np.flatnonzero(is_used & prior.is_normal).tolist()
        variations = [blend[index] * prior.variations(index) for index in normals]
        if (is_used & ~prior.is_normal).any():
            variations += [prior.shapes, prior.skews]
        responses, information = self._respond(np.vstack([prior.shapes[:0], *variations]))
        eigenvalues, directions = np.linalg.eigh(np.nan_to_num(information))
        return (directions / (eigenvalues.clip(0) + 1) ** 0.5).T @ responses

    def _respond(
        self, rests: Float[np.ndarray, "k hinges"]
    ) -> tuple[Float[np.ndarray, "k vertices"], Float[np.ndarray, "k k"]]:
        """The fit's response to each change in the rest, and the data's information on them."""
        stresses = rests * self._weights
        forces = stresses @ self._bends
        responses = self._factor.solve(forces)
        return responses, self._size * (stresses @ rests.T - forces @ responses.T)


def _sparse_blend(
    precision: Float[np.ndarray, "shapes shapes"], pull: Blend, is_priced: Bool[np.ndarray, " k"]
) -> Blend:
    """Minimize ½ bᵀ precision b − pull · b over b ≥ 0, less the shapes not worth their price."""
    scales = abs(precision.diagonal()) ** 0.5
    eigenvalues, directions = np.linalg.eigh(precision / np.outer(scales, scales))
    roots = eigenvalues.clip(1e-10) ** 0.5  # rounding may have made it indefinite
    matrix = roots[:, None] * directions.T
    target = directions.T @ (pull / scales) / roots

    def among(allowed: Bool[np.ndarray, " k"]) -> tuple[float, Blend]:
        blend, residual = nnls(matrix * allowed, target, maxiter=100 * len(pull))
        return residual**2 / 2 + _PRICE * (is_priced & (blend > 0)).sum(), blend

    best = among(np.ones(len(pull), bool))
    while True:
        allowed = ~is_priced | (best[1] > 0)
        without_one = allowed & ~np.eye(len(pull), dtype=bool)[allowed & is_priced]
        sparser = min(map(among, without_one), key=lambda trial: trial[0], default=best)
        if sparser[0] >= best[0]:
            return best[1] / scales
        best = sparser
