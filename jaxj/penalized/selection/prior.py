"""What the pilot mixture suggests for the penalty: how stiff each hinge is, and how it rests."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxj._arrays import dot
from jaxj.geometry.whitening import Ellipsoid
from jaxj.penalized.penalties import Curvature, Setting
from jaxj.penalized.penalties.hinges import HingeSizes
from jaxj.penalized.selection import ends
from jaxj.penalized.selection.survey import Survey


class Prior(NamedTuple):
    """A curvature penalty that is measured in the covariance of the clusters around each hinge.

    Attributes:
        curvature: That penalty, with the clusters' own shapes but the scale of a typical one.
        own_scales: What their own scales would add to the log of each weight.
        shapes: Sets of bends, a blend of which may cost nothing: those of one normal law for all
            the data, those of each cluster's own, and those of the powers in `ends`.
        is_normal: Whether each shape is one of the first two kinds.
        skews: The bends of a cubic in each column, which is what a power most nearly resembles.
        variations: For a normal shape's index, the bends by which it would change if one entry of
            one whitened precision matrix changed by one.
    """

    curvature: Curvature
    own_scales: Float[np.ndarray, " hinges"]
    shapes: Float[np.ndarray, "shapes hinges"]
    is_normal: Bool[np.ndarray, " shapes"]
    skews: Float[np.ndarray, "columns hinges"]
    variations: Callable[[int], Float[np.ndarray, "entries hinges"]]

    @classmethod
    def of(cls, survey: Survey, setting: Setting) -> "Prior":
        """The setting has the survey's ellipsoid."""
        pilot = survey.pilot
        mapping = setting.mesh.mapping
        plain = Curvature.of(setting)
        normals = HingeSizes.of(setting).normals
        directions = normals / dot(normals, normals)[:, None] ** 0.5
        z = setting.ellipsoid.whiten(mapping.local())
        # A hinge on a periodic seam belongs to neither side's clusters more than the other's.
        pairs = mapping.topology.hinges // (mapping.dim + 1)
        memberships = pilot.memberships(z[mapping.simplices].mean(1))[:, pairs].mean(2)

        by_shape = [_log_stretch(covariance, directions) for covariance in pilot.covariances]
        pooled_scale = np.linalg.slogdet(pilot.pooled())[1] / 2 / mapping.dim
        # Whitening by a scale s multiplies a weight by s to this power.
        power = 4 - mapping.dim
        own_scales = power * (np.log(pilot.scales) - pooled_scale) @ memberships
        weights = plain.weights * np.exp((memberships * by_shape).sum(0) + power * pooled_scale)
        curvature = Curvature(plain.stencils, weights)
        bends = plain.stencils.as_matrix(len(z))
        powers = ends.log_distances(survey, mapping.vertices()) @ bends.T
        skews = ends.skews(survey, mapping.vertices()) @ bends.T
        if any(mapping.topology.periodic):  # no normal law wraps
            is_normal = np.zeros(len(powers), bool)
            return cls(curvature, own_scales, powers, is_normal, skews, lambda _: powers[:0])

        scatter = survey.scatter
        whole = Ellipsoid.of(survey.ellipsoid.whiten(scatter.points), scatter.weights)
        one_normal = plain.stencils.bends(-whole.squared_radii(z) / 2)
        own_normals = np.array([plain.stencils.bends(logs) for logs in pilot.log_joint(z)])
        shapes = np.vstack([one_normal, (memberships * own_normals).sum(0), powers])
        is_normal = np.arange(len(shapes)) < 2

        def variations(index: int) -> Float[np.ndarray, "entries hinges"]:
            if index == 0:
                return (bends @ _quadratics(whole.whiten(z))).T
            whitenings = np.linalg.inv(np.linalg.cholesky(pilot.covariances)).mT
            each = [(bends @ _quadratics(z @ whitening)).T for whitening in whitenings]
            return np.concatenate(memberships[:, None] * each)

        return cls(curvature, own_scales, shapes, is_normal, skews, variations)


def _quadratics(z: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n entries"]:
    first, second = np.triu_indices(z.shape[1])
    return z[:, first] * z[:, second] / 2


def _log_stretch(
    covariance: Float[np.ndarray, "d d"], directions: Float[np.ndarray, "hinges d"]
) -> Float[np.ndarray, " hinges"]:
    """What whitening by a covariance of this shape, and unit volume, does to a hinge's weight."""
    variances = dot(directions @ covariance, directions)
    return 2 * np.log(variances) - 2 * np.linalg.slogdet(covariance)[1] / len(covariance)
