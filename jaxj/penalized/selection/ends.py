"""Log-densities that fall as a power of the distance to an end of the data.

Beta and gamma laws do, and so do most positive quantities. Their curvature has no bound at that
end, so a penalty that rests only at straight lines and parabolas rounds it off.
"""

import numpy as np
from jaxtyping import Float

from jaxj.penalized.selection.axis import Axis
from jaxj.penalized.selection.survey import Survey

# Where the density may vanish: past the last row, in units of the last few rows' spread. The
# higher the power, the further out that is, and a blend of these stands for any place between.
_MARGINS = 0.3, 2.0
_LEAST_DISTANCE = 0.5  # of the margin. From there on the logarithm follows its tangent


def log_distances(
    survey: Survey, vertices: Float[np.ndarray, "vertices d"]
) -> Float[np.ndarray, "shapes vertices"]:
    """To each margin of each end of each column that does not wrap."""
    scatter = survey.scatter
    shapes = []
    for column in np.flatnonzero(np.logical_not(survey.sample.bounds.periodic)):
        axis = Axis.of(scatter.points[:, column], scatter.weights)
        for last, inward in zip(axis.outermost, axis.inward(survey.size), strict=True):
            for margin in _MARGINS if inward else ():
                distances = 1 + (vertices[:, column] - last) / (margin * inward)
                kept = np.maximum(distances, _LEAST_DISTANCE)
                shapes.append(np.log(kept) + (distances - kept) / _LEAST_DISTANCE)
    return np.reshape(shapes, (-1, len(vertices)))


def skews(
    survey: Survey, vertices: Float[np.ndarray, "vertices d"]
) -> Float[np.ndarray, "columns vertices"]:
    """A cubic in each column that does not wrap. It flattens out in the tails."""
    deviations = np.linalg.norm(survey.ellipsoid.colouring, axis=0)
    scores = (vertices - survey.ellipsoid.centre) / deviations
    cubics = (2 * np.arcsinh(scores / 2)) ** 3 / 6
    return cubics.T[np.logical_not(survey.sample.bounds.periodic)]
