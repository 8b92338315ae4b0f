"""Roughness penalties. Each answers the solver's and the search's questions for itself."""

from collections.abc import Callable
from typing import Any

from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.custom import Custom, PenaltyFunction
from jaxj.penalized.penalties.interface import Penalty, PenaltySpec, WhitenedMesh
from jaxj.penalized.penalties.total_variation import TotalVariation

__all__ = ["Curvature", "Penalty", "PenaltyFunction", "PenaltySpec", "WhitenedMesh", "as_spec"]

_BY_NAME: dict[str, Callable[[], PenaltySpec]] = {
    "curvature": Curvature.spec,
    "total_variation": TotalVariation.spec,
}


def as_spec(penalty: Any) -> PenaltySpec:
    """What a user passed as `penalty`: a name, an earlier fit's penalty, or a function."""
    if isinstance(penalty, PenaltySpec):
        return penalty
    if callable(penalty):
        return Custom.of(penalty)
    if isinstance(penalty, str) and penalty in _BY_NAME:
        return _BY_NAME[penalty]()
    raise ValueError(
        f"penalty must be one of {tuple(_BY_NAME)}, the .penalty of an earlier fit, or a function "
        f"of (mesh, values), not {penalty!r}."
    )
