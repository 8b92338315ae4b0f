"""Fitting each group's tilt of the pooled law, by Newton's method and the evidence in turn."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxj.conditional.estimate import Outcome, errors_of
from jaxj.conditional.groups import effects
from jaxj.conditional.groups.basis import Basis, mass_matrix
from jaxj.conditional.groups.effects import Coefficients, Effects, Layout, Logs, Posterior, Sites
from jaxj.conditional.groups.estimate import Tilts, kinds_of_effects, memberships
from jaxj.data.covariates import Covariates, Design
from jaxj.data.rows import Rows
from jaxj.density.mesh_law import parts_in_float64
from jaxj.fitting.result import Fit
from jaxj.mesh import integrals
from jaxj.mesh.chart import Chart
from jaxj.recording.sketch import distinct_rows

# In the basis. A tilt has about the square root of so many bumps along each side of the data.
FUNCTIONS = 160
MOST_GROUPS = 500
MOST_LEVELS = 80  # of all the covariates together, where there are several

_MOST_SHARED = 1000  # coefficients, whose dense inverse takes a twentieth of a second
_DRAWS = 256  # which give a standard error to about 4%
_ROUNDS = 20
_SETTLED = 0.05  # in the log evidence
_STEPS = 50
_BLOCK = 2**16  # rows


class Groups(NamedTuple):
    """The distinct rows of codes, and which of them each row is."""

    codes: Float[np.ndarray, "groups covariates"]
    of_row: Int[np.ndarray, " n"]

    @classmethod
    def of(cls, design: Design, counted: Int[np.ndarray, " n"]) -> "Groups":
        groups = cls(*distinct_rows(design.codes(counted)))
        levels = memberships(design.covariates, groups.codes).shape[1] - 1
        if len(groups.codes) > MOST_GROUPS or levels > MOST_LEVELS:
            raise ValueError(
                f"For a response in several columns, x may make up to {MOST_GROUPS} groups, and "
                f"several covariates may have {MOST_LEVELS} levels in all. These make "
                f"{len(groups.codes)} groups. Merge rare levels, or drop a covariate."
            )
        return groups


class _Likelihood(NamedTuple):
    """Each group's is sumsᵀθ − size · log ∫ exp(ψ + functions θ)."""

    chart: Chart
    values: Float[np.ndarray, " vertices"]
    functions: Float[np.ndarray, "vertices k"]
    sums: Coefficients
    sizes: Float[np.ndarray, " groups"]

    def value(self, totals: Coefficients) -> float:
        tilted = (self.values + self.functions @ each for each in totals)
        logs = [integrals.log_integrate_exp(self.chart, each) for each in tilted]
        return float(np.vdot(self.sums, totals) - self.sizes @ logs)

    def sites(self, totals: Coefficients) -> Sites:
        precisions, pulls = [], []
        for own, sums, size in zip(totals, self.sums, self.sizes, strict=True):
            values = integrals.normalized(self.chart, self.values + self.functions @ own)
            weighted = mass_matrix(self.chart, values) @ self.functions
            means = weighted.sum(0)
            precisions.append(size * (self.functions.T @ weighted - np.outer(means, means)))
            pulls.append(sums - size * means + precisions[-1] @ own)
        return Sites(np.array(precisions), np.array(pulls))


def fit_tilts(
    covariates: Covariates,
    groups: Groups,
    rows: Rows,
    pooled: Fit,
    max_steps: float,
    report: Callable[..., None],
) -> Outcome:
    chart, values, _ = parts_in_float64(pooled.density)
    members = memberships(covariates, groups.codes)
    basis = Basis.of(chart, values, min(FUNCTIONS, _MOST_SHARED // members.shape[1]))
    layout = Layout(members, kinds_of_effects(covariates), basis.roughness)
    size = float(np.asarray(pooled.effective_size))
    at_vertices = size * _shares_at_vertices(chart, rows, groups)
    likelihood = _Likelihood(
        chart, values, basis.functions, at_vertices @ basis.functions, at_vertices.sum(1)
    )

    count = len(basis.roughness)
    mode = Effects(np.zeros((members.shape[1], count)), np.zeros((len(members), count)))
    logs, steps, has_ended = layout.first_logs(), 0, False
    for _ in range(_ROUNDS):
        mode, posterior, taken = _climb(likelihood, layout, logs, mode, max_steps - steps)
        steps += taken
        report(evidence=f"{posterior.evidence:.1f}")
        logs = effects.likeliest(layout, posterior.sites, logs)
        promise = Posterior(layout, posterior.sites, logs).score - posterior.score
        has_ended = promise < _SETTLED and taken < _STEPS and steps < max_steps
        if has_ended or steps >= max_steps:
            break

    posterior, rng = posterior.widened(), np.random.default_rng(0)
    deviations = posterior.deviations(rng, _DRAWS)
    unseen = rng.normal(size=(_DRAWS, 1, count)) * layout.variances(posterior.logs)[1] ** 0.5
    deviations = deviations._replace(own=np.hstack([deviations.own, unseen]))
    tables = (
        groups.codes,
        basis.functions,
        mode,
        Effects(*(each.astype(np.float32) for each in deviations)),
    )
    estimate = Tilts(covariates, pooled.density, errors_of(pooled), *tables)
    return Outcome(estimate, likelihood.value(mode.totals(layout)) / size, steps, has_ended)


def _shares_at_vertices(
    chart: Chart, rows: Rows, groups: Groups
) -> Float[np.ndarray, "groups vertices"]:
    """Each row's share of the weight, divided among its simplex's corners."""
    shape = len(groups.codes), len(chart.topology.twins)
    totals = np.zeros(shape[0] * shape[1])
    for start in range(0, len(rows.x), _BLOCK):
        block = slice(start, start + _BLOCK)
        simplex, shares = chart.locate(chart.query(np.asarray(rows.x[block], float)))
        weights = 1.0 if rows.weights is None else rows.weights[block, None]
        slots = shape[1] * groups.of_row[block, None] + chart.simplices[simplex]
        totals += np.bincount(slots.ravel(), (weights * shares).ravel(), len(totals))
    return totals.reshape(shape) / totals.sum()


def _climb(
    likelihood: _Likelihood, layout: Layout, logs: Logs, mode: Effects, max_steps: float
) -> tuple[Effects, Posterior, int]:
    """The mode under one prior. The problem is concave, and Newton's step is to the sites' mean."""

    def objective(effects: Effects) -> float:
        return likelihood.value(effects.totals(layout)) - effects.penalty(layout, logs)

    reached, steps = objective(mode), 0
    while True:
        posterior = Posterior(layout, likelihood.sites(mode.totals(layout)), logs)
        before, steps = reached, steps + 1
        for length in 0.5 ** np.arange(30):
            pairs = zip(mode, posterior.mean, strict=True)
            trial = Effects(*(old + length * (new - old) for old, new in pairs))
            if (value := objective(trial)) >= before:
                mode, reached = trial, value
                break
        if reached - before < 1e-3 or steps >= min(max_steps, _STEPS):
            return mode, posterior, steps
