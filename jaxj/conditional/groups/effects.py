"""The normal hierarchy of the groups' tilts, given a normal stand-in for each one's likelihood.

A group's coefficients are the sum of some shared effects and its own. One shared effect is common
to all, and where there are several covariates, each level has one. Each kind of effect has an
amplitude a, and the prior variance of a basis function's coefficient is a / (1 + roughness / κ).

The groups' own effects are integrated out one at a time, so the cost is linear in their number.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq, minimize

Coefficients = Float[np.ndarray, "groups k"]
Logs = Float[np.ndarray, " parameters"]  # of the shared amplitudes, of the own one, and of κ

_AMPLITUDES = -16.0, 6.0  # in logarithms, as is
_CUTOFFS = -2.0, 16.0
# The bands take the greatest amplitudes whose evidence is within this of the best. The best are
# often zero, and would claim that two groups are known to be alike.
EVIDENCE_SLACK = 0.5


class Layout(NamedTuple):
    """Which shared effects each group has, the kind of each, and the basis functions' roughness."""

    members: Float[np.ndarray, "groups shared"]
    kinds: Int[np.ndarray, " shared"]
    roughness: Float[np.ndarray, " k"]

    def first_logs(self) -> Logs:
        return np.append(np.full(self.kinds.max() + 2, -3.0), 4.0)

    def variances(self, logs: Logs) -> tuple[Float[np.ndarray, "shared k"], Float[np.ndarray, " k"]]:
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
        determinants = np.log(inner.diagonal(0, 1, 2)).sum() + np.log(self.factor[0].diagonal()).sum()
        self.evidence = (np.vdot(pulls, alone) + np.vdot(left_pulls, means)) / 2 - determinants

    def _taken_over(self, shared: Float[np.ndarray, "*draws shared k"]) -> Float[np.ndarray, "..."]:
        """What the groups' own effects give up to these shared ones."""
        return np.einsum("gij,...gj->...gi", self.takeovers, self.layout.members @ shared, optimize=True)

    def slopes(self) -> Logs:
        """Of the evidence. In the log of one variance, that is (E θ² / variance − 1) / 2."""
        layout, shape = self.layout, self.mean.shared.shape
        whole = cho_solve(self.factor, np.diag(self.scales)) * self.scales[:, None]
        pairs = layout.members[:, :, None] * layout.members[:, None]
        of_sums = np.tensordot(pairs, whole.reshape(*shape, *shape), ((1, 2), (0, 2)))
        of_own = self.covariances.diagonal(0, 1, 2) + ((self.takeovers @ of_sums) * self.takeovers).sum(2)
        triples = zip(self.mean, (whole.diagonal().reshape(shape), of_own), layout.variances(self.logs), strict=True)
        shared, own = (((mean**2 + spread) / prior - 1) / 2 for mean, spread, prior in triples)
        by_cutoff = layout.roughness / (layout.roughness + np.exp(self.logs[-1]))
        of_cutoff = (shared.sum(0) + own.sum(0)) @ by_cutoff
        return np.append(np.bincount(layout.kinds, shared.sum(1)), [own.sum(), of_cutoff])

    def deviations(self, rng: np.random.Generator, count: int) -> Effects:
        """Draws, less the mean."""
        noise = np.triu(self.factor[0]).T @ rng.normal(size=(self.scales.size, count))
        shared = (cho_solve(self.factor, noise).T * self.scales).reshape(count, *self.mean.shared.shape)
        own = rng.normal(size=(len(self.roots), count, self.roots.shape[1])) @ self.roots
        return Effects(shared, own.swapaxes(0, 1) - self._taken_over(shared))

    def widened(self) -> "Posterior":
        """With each kind of effect that tells groups apart as large as the evidence allows."""
        logs = self.logs.copy()
        for kind in range(1, len(logs) - 1):

            def slack(log: float, kind: int = kind) -> float:
                moved = np.where(np.arange(len(logs)) == kind, log, self.logs)
                return Posterior(self.layout, self.sites, moved).evidence - self.evidence + EVIDENCE_SLACK

            top = _AMPLITUDES[1]
            logs[kind] = top if slack(top) > 0 else brentq(slack, logs[kind], top, xtol=0.2)
        return Posterior(self.layout, self.sites, logs)


def likeliest(layout: Layout, sites: Sites, start: Logs) -> Logs:
    def loss(logs: Logs) -> tuple[float, Logs]:
        posterior = Posterior(layout, sites, logs)
        return -posterior.evidence, -posterior.slopes()

    bounds = [_AMPLITUDES] * (len(start) - 1) + [_CUTOFFS]
    return minimize(loss, start, jac=True, bounds=bounds, options={"gtol": 0.02, "maxfun": 40}).x
