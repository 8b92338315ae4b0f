"""What a `ConditionalFit` asks of either kind of model."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri, stdtrit

from jaxj.data.covariates import Codes, Covariates
from jaxj.density import Density
from jaxj.density.storage.archive import Archive
from jaxj.fitting.result import Fit
from jaxj.penalized.laplace import compress

_MOST_ERROR = 10.0  # of a log-density, past which a band says nothing


class Spread(NamedTuple):
    """An estimate, on a scale where its error is about normal.

    Attributes:
        centre: The estimate.
        deviations: Their sum of squares is its variance. They pair up between two estimates.
        least: A floor on its standard error.
    """

    centre: Float[np.ndarray, "*batch"]
    deviations: Float[np.ndarray, "replicates *batch"]
    least: Any

    def less(self, other: "Spread") -> "Spread":
        ours, theirs = (np.moveaxis(each.deviations, 0, -1) for each in (self, other))
        return Spread(
            np.asarray(self.centre - other.centre), np.moveaxis(ours - theirs, -1, 0), 0.0
        )

    def ends(self, level: float, degrees: float, is_rate: bool) -> Float[np.ndarray, "2 *batch"]:
        """The log of a density or a hazard errs less far upward, as in `fit`'s bands."""
        errors = np.maximum((self.deviations**2).sum(0) ** 0.5, self.least)
        reach = np.where(np.isfinite(self.centre), stdtrit(degrees, (1 + level) / 2) * errors, 0)
        return np.array(
            [self.centre - reach, self.centre + (compress(reach) if is_rate else reach)]
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate(abc.ABC):
    """`errors` are the standard errors of the marginal's log-density, at its vertices."""

    name: ClassVar[str]  # in a saved file
    degrees: ClassVar[float]  # of freedom, of the variance that a `Spread` gives

    covariates: Covariates
    marginal: Density
    errors: Float[np.ndarray, " vertices"]

    @abc.abstractmethod
    def given(self, codes: Codes) -> Any:
        """The batch of laws."""

    @abc.abstractmethod
    def spread(self, y: Any, codes: Codes, kind: str, size: float) -> Spread:
        """Of the log of a density or a hazard, the log odds of a cdf or an sf, or a quantile."""

    @abc.abstractmethod
    def arrays(self) -> dict[str, Any]:
        """What is saved beside the three fields."""

    @classmethod
    @abc.abstractmethod
    def from_arrays(cls, archive: Archive, *fields: Any) -> Self: ...


class Outcome(NamedTuple):
    """A fitted model. `has_ended` is whether its search did so before any limit."""

    estimate: Estimate
    gain: float
    steps: int
    has_ended: bool


def errors_of(pooled: Fit) -> Float[np.ndarray, " vertices"]:
    vertices = pooled.density.mesh.chart.as_users(pooled.density.mesh.chart.vertices())
    logs, lower = (
        np.asarray(pooled.density.log_prob(vertices)),
        np.asarray(pooled.band(vertices)[0]),
    )
    errors = (logs - np.log(lower.astype(float))) / ndtri(0.975)
    return np.nan_to_num(errors, nan=_MOST_ERROR).clip(0, _MOST_ERROR)
