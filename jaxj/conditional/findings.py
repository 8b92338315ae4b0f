"""What a conditional fit has to tell, beyond what the fit of its response alone does."""

import numpy as np

from jaxj.conditional.data import Data
from jaxj.conditional.ensemble import features
from jaxj.conditional.ensemble.response import Response
from jaxj.conditional.estimate import Outcome
from jaxj.data.covariates import Category, Covariates
from jaxj.fitting.result import ConvergenceWarning
from jaxj.fitting.status import Status
from jaxj.penalized.report import Finding
from jaxj.recording.sketch import distinct_rows


def on_the_levels(covariates: Covariates) -> list[Finding]:
    found = []
    for axis, kind in enumerate(covariates.kinds):
        if isinstance(kind, Category) and (
            lone := len(kind.levels) - len(features.own_levels(kind))
        ):
            name = covariates.name(axis)
            found.append(Finding(f"{lone} levels of {name} have one row each, and share one law."))
    return found


def on_determinants(by_the_kernel: list[int], data: Data, response: Response) -> list[Finding]:
    if not (axes := by_the_kernel or _determining_categories(data, response)):
        return []
    names = " and ".join(map(data.design.covariates.name, axes))
    note = (
        f"The fit cannot be trusted: y is almost exactly a function of {names}, so given the "
        "covariates it has no density. Drop any that was computed from y, or that y was computed "
        "from."
    )
    return [Finding(note, RuntimeWarning, Status.on_a_curve)]


def _determining_categories(data: Data, response: Response) -> list[int]:
    """Those whose levels have several rows each, but one response. Such rows may have been taken
    for repeats, and then the kernel never saw a level that it was tested on."""
    ends, codes = response.ends(data.some).T, data.design.codes(data.some)
    return [
        axis
        for axis, kind in enumerate(data.design.covariates.kinds)
        if isinstance(kind, Category)
        and 2 * (levels := len(np.unique(codes[:, axis]))) <= len(codes)
        and len(distinct_rows(np.column_stack([codes[:, axis], ends]))[0]) == levels
    ]


def on_the_search(outcome: Outcome, max_steps: float) -> list[Finding]:
    if outcome.has_ended:
        return []
    note = "The search for the smoothing did not finish, so the fit may be too smooth."
    if outcome.steps < max_steps:
        return [
            Finding(
                f"{note} Merge the smallest groups.", ConvergenceWarning, Status.smoothing_unsettled
            )
        ]
    return [Finding(f"{note} Raise max_steps.", ConvergenceWarning, Status.max_steps_reached)]
