"""The ensemble as an `Estimate`. Its bands are from the jackknife over its folds."""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import numpy as np

from jaxj.backend.arrays import to_device
from jaxj.backend.fixed import Fixed
from jaxj.conditional.ensemble import saving
from jaxj.conditional.ensemble.folds import FOLDS
from jaxj.conditional.ensemble.law import ConditionalLaw
from jaxj.conditional.ensemble.model import NO_SHARE, Model
from jaxj.conditional.estimate import Estimate, Spread
from jaxj.data.covariates import Codes
from jaxj.density import Density
from jaxj.density.queries import line
from jaxj.density.storage.archive import Archive, Damaged


@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble(Estimate):
    name: ClassVar[str] = "ensemble"
    degrees: ClassVar[float] = FOLDS - 1

    model: Model

    @functools.cached_property
    def _fitted(self) -> Fixed[tuple[Model, Density]]:
        return Fixed((self.model, self.marginal))

    def given(self, codes: Codes) -> ConditionalLaw:
        return ConditionalLaw(to_device(codes, self.marginal.mesh.dtype), self._fitted)

    def spread(self, y: Any, codes: Codes, kind: str, size: float) -> Spread:
        law = self.given(codes)
        centre = _curve(law, y, kind)
        curves = np.array(
            [_curve(self._without(fold).given(codes), y, kind) for fold in range(FOLDS)]
        )
        deviations = (1 - 1 / FOLDS) ** 0.5 * (curves - curves.mean(0))
        return Spread(centre, deviations, self._least_error(law, y, kind, size))

    def _without(self, fold: int) -> "Ensemble":
        """The members that never saw this fold."""
        networks = self.model.networks
        members, marginal = networks.log_shares[:-1], networks.log_shares[-1]
        members = np.where(
            np.arange(len(members)) % FOLDS == fold, members + np.log(FOLDS), NO_SHARE
        )
        networks = networks._replace(log_shares=np.append(members, marginal))
        return dataclasses.replace(self, model=self.model._replace(networks=networks))

    def _least_error(self, law: ConditionalLaw, y: Any, kind: str, size: float) -> Any:
        """That which the curve would have if all the rows were of this law. Five folds can agree
        by chance, and they share one marginal fit."""
        if kind == "quantile":
            p = np.asarray(y, float)
            heights = np.asarray(law.prob(np.asarray(law.icdf(p))[..., None]))
            return (p * (1 - p) / size) ** 0.5 / heights
        if kind in ("cdf", "sf"):
            below = np.asarray(law.cdf(y), float)
            return np.maximum(size * below * (1 - below), 1) ** -0.5
        mesh = self.marginal.mesh
        vertices = mesh.chart.vertex_offsets()[:, 0]
        order = np.argsort(vertices)
        return np.interp(line.as_offsets(mesh, y), vertices[order], self.errors[order])

    def arrays(self) -> dict[str, Any]:
        return saving.arrays_of_model(self.model)

    @classmethod
    def from_arrays(cls, archive: Archive, *fields: Any) -> Self:
        covariates, marginal, errors = fields
        model = saving.read_model(archive, covariates, marginal)
        if len(model.kernel.intercepts) != FOLDS:
            raise Damaged("it has too few folds")
        return cls(covariates, marginal, errors, model)


def _curve(law: ConditionalLaw, y: Any, kind: str) -> np.ndarray:
    def ask(question: str) -> np.ndarray:
        return np.asarray(getattr(law, question)(y), float)

    if kind == "quantile":
        return ask("icdf")
    if kind == "density":
        return ask("log_prob")
    log_odds = ask("log_prob" if kind == "hazard" else "log_cdf") - ask("log_sf")
    return np.asarray(-log_odds if kind == "sf" else log_odds)
