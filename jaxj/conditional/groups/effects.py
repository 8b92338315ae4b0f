"""The normal hierarchy of the groups' tilts, given a normal stand-in for each one's likelihood.

A group's coefficients are the sum of some shared effects and its own. One shared effect is common
to all, and where there are several covariates, each level has one. Each kind of effect has an
amplitude a, and the prior variance of a basis function's coefficient is a / (1 + roughness / κ).

The groups' own effects are integrated out one at a time, so the cost is linear in their number.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import cho_factor, cho_solve, lapack
from scipy.optimize import brentq, minimize

Coefficients = Float[np.ndarray, "groups k"]
Logs = Float[np.ndarray, " parameters"]  # of the shared amplitudes, of the own one, and of κ

_AMPLITUDES = -14.0, 6.0  # in logarithms
_SOME_EFFECT = -6.0  # a deviation of 5% for the smoothest tilts
# The mean and the deviation of the normal prior on log κ, of which data with no effect say nothing.
CUTOFF = 3.0, 3.0
# The bands take the greatest amplitudes whose evidence is within this of the best. The best are
# often zero, and would claim that two groups are known to be alike.
EVIDENCE_SLACK = 0.5


class Layout(NamedTuple):
    """Which shared effects each group has, the kind of each, and the basis functions' roughness."""

    members: Float[np.ndarray, "groups shared"]
    kinds: Int[np.ndarray, " shared"]
    roughness: Float[np.ndarray, " k"]

    def first_logs(self) -> Logs:
        return np.append(np.full(self.kinds.max() + 2, -3.0), CUTOFF[0])

    def variances(
        self, logs: Logs
    ) -> tuple[Float[np.ndarray, "shared k"], Float[np.ndarray, " k"]]:
        """Of the shared effects, and of a group's own."""
        spectrum = 1 / (1 + self.roughness * np.exp(-logs[-1]))
        return np.exp(logs[self.kinds])[:, None] * spectrum, np.exp(logs[-2]) * spectrum


class Sites(NamedTuple):
    """Each group's log-likelihood, as pullsᵀθ − θᵀ precisions θ / 2."""

    precisions: Float[np.ndarray, "groups k k"]
    pulls: Coefficients


class Effects(NamedTuple):
    shared: Float[np.ndarray, "*draws shared k"]
    own: Float[np.ndarray, "*draws groups k"]

    def totals(self, layout: Layout) -> Float[np.ndarray, "*draws groups k"]:
        return layout.members @ self.shared + self.own

    def penalty(self, layout: Layout, logs: Logs) -> float:
        pairs = zip(self, layout.variances(logs), strict=True)
        return sum(float((effect**2 / variances).sum()) for effect, variances in pairs) / 2


class Posterior:
    def __init__(self, layout: Layout, sites: Sites, logs: Logs) -> None:
        self.layout, self.sites, self.logs = layout, sites, logs
        members, (precisions, pulls) = layout.members, sites
        shared, own = (each**0.5 for each in layout.variances(logs))
        inner = np.linalg.cholesky(np.eye(len(own)) + own[:, None] * precisions * own)
        # Given the shared effects, a group's own has the covariance rootᵀ root.
        self.roots = np.linalg.inv(inner) * own
        self.covariances = self.roots.mT @ self.roots
        self.takeovers = self.covariances @ precisions
        alone = (self.covariances @ pulls[..., None])[..., 0]
        left = precisions - precisions @ self.takeovers
        left_pulls = members.T @ (pulls - (precisions @ alone[..., None])[..., 0])
        pairs = members[:, :, None] * members[:, None]
        joint = np.tensordot(pairs, left, (0, 0)).transpose(0, 2, 1, 3).reshape(shared.size, -1)
        self.scales = shared.ravel()
        self.factor = cho_factor(np.eye(shared.size) + np.outer(self.scales, self.scales) * joint)
        means = self.scales * cho_solve(self.factor, self.scales * left_pulls.ravel())
        means = means.reshape(shared.shape)
        self.mean = Effects(means, alone - self._taken_over(means))
        determinants = (
            np.log(inner.diagonal(0, 1, 2)).sum() + np.log(self.factor[0].diagonal()).sum()
        )
        self.evidence = (np.vdot(pulls, alone) + np.vdot(left_pulls, means)) / 2 - determinants

    @property
    def score(self) -> float:
        """The log evidence, with the prior on κ."""
        return self.evidence - ((self.logs[-1] - CUTOFF[0]) / CUTOFF[1]) ** 2 / 2

    def _taken_over(self, shared: Float[np.ndarray, "*draws shared k"]) -> Float[np.ndarray, "..."]:
        """What the groups' own effects give up to these shared ones."""
        return np.einsum(
            "gij,...gj->...gi", self.takeovers, self.layout.members @ shared, optimize=True
        )

    def slopes(self) -> Logs:
        """Of the score. In the log of one variance, that is (E θ² / variance − 1) / 2."""
        layout, shape = self.layout, self.mean.shared.shape
        upper = np.triu(lapack.dpotri(self.factor[0])[0])
        whole = (upper + np.triu(upper, 1).T) * np.outer(self.scales, self.scales)
        pairs = layout.members[:, :, None] * layout.members[:, None]
        of_sums = np.tensordot(pairs, whole.reshape(*shape, *shape), ((1, 2), (0, 2)))
        of_own = self.covariances.diagonal(0, 1, 2) + (
            (self.takeovers @ of_sums) * self.takeovers
        ).sum(2)
        triples = zip(
            self.mean,
            (whole.diagonal().reshape(shape), of_own),
            layout.variances(self.logs),
            strict=True,
        )
        shared, own = (((mean**2 + spread) / prior - 1) / 2 for mean, spread, prior in triples)
        by_cutoff = layout.roughness / (layout.roughness + np.exp(self.logs[-1]))
        of_cutoff = (shared.sum(0) + own.sum(0)) @ by_cutoff
        of_cutoff -= (self.logs[-1] - CUTOFF[0]) / CUTOFF[1] ** 2
        return np.append(np.bincount(layout.kinds, shared.sum(1)), [own.sum(), of_cutoff])

    def deviations(self, rng: np.random.Generator, count: int) -> Effects:
        """Draws, less the mean."""
        noise = np.triu(self.factor[0]).T @ rng.normal(size=(self.scales.size, count))
        shared = (cho_solve(self.factor, noise).T * self.scales).reshape(
            count, *self.mean.shared.shape
        )
        own = rng.normal(size=(len(self.roots), count, self.roots.shape[1])) @ self.roots
        return Effects(shared, own.swapaxes(0, 1) - self._taken_over(shared))

    def widened(self) -> "Posterior":
        """With each kind of effect that tells groups apart as large as the evidence allows."""
        logs = self.logs.copy()
        for kind in range(1, len(logs) - 1):

            def slack(log: float, kind: int = kind) -> float:
                moved = np.where(np.arange(len(logs)) == kind, log, self.logs)
                return (
                    Posterior(self.layout, self.sites, moved).evidence
                    - self.evidence
                    + EVIDENCE_SLACK
                )

            top = _AMPLITUDES[1]
            logs[kind] = top if slack(top) > 0 else brentq(slack, logs[kind], top, xtol=0.2)
        return Posterior(self.layout, self.sites, logs)


def likeliest(layout: Layout, sites: Sites, start: Logs) -> Logs:
    """Toward no effect the evidence is level, so a search that got there would never leave. Hence
    it starts from some effect of each kind, and its first step is short."""

    def loss(logs: Logs, unit: float) -> tuple[float, Logs]:
        posterior = Posterior(layout, sites, logs)
        return -posterior.score / unit, -posterior.slopes() / unit

    start = np.append(np.maximum(start[:-1], _SOME_EFFECT), start[-1])
    unit = max(float(np.linalg.norm(loss(start, 1)[1])), 1)
    bounds = [_AMPLITUDES] * (len(start) - 1) + [(-4, 20)]
    options = {"gtol": 0.02 / unit, "maxfun": 40}
    return minimize(loss, start, (unit,), jac=True, bounds=bounds, options=options).x
