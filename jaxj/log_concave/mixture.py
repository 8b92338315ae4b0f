"""Mixtures of log-concave densities, by EM."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from jaxj._inputs import check_count, check_number
from jaxj.backend.arrays import ArrayLike, to_device
from jaxj.data import reading
from jaxj.data.rows import Rows
from jaxj.data.sample import Sample
from jaxj.density import Mixture
from jaxj.density.mesh_law import renamed
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import brief, warn_unless
from jaxj.fitting.status import Status, first_of
from jaxj.log_concave import estimator, seeding
from jaxj.log_concave.envelope import Envelope
from jaxj.log_concave.solver.cloud import Cloud, Estimate, checked_sample

_NEGLIGIBLE = 1e-8  # a point with less responsibility may leave a component's support
_WINDOW = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MixtureFit:
    """A fitted mixture and the clustering that it gives. It is a pytree.

    Attributes:
        density: The estimate.
        converged: Whether the tolerance was met.
        history: The weighted mean log-likelihood after each round. It never falls.
        responsibilities: For each row, the probability that each component drew it.
        status: A `Status`. It is `stalled` if a round was discarded or a component collapsed.
    """

    density: Mixture
    converged: Bool[Array, ""]
    history: Float[Array, " rounds"]
    responsibilities: Float[Array, "n components"]
    status: Any = None

    @property
    def steps(self) -> int:
        """The rounds of EM."""
        return len(self.history)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The columns' names, if the data had any."""
        return self.density.names

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The weighted mean of the log-density at the data."""
        return self.history[-1]

    @property
    def labels(self) -> Int[Array, " n"]:
        """The most probable component of each row."""
        return self.responsibilities.argmax(-1)

    def __repr__(self) -> str:
        figures = f"rounds={self.steps}, log_likelihood={brief(self.log_likelihood)}"
        return f"MixtureFit({self.density!r}, converged={brief(self.converged)}, {figures})"


class _Component(NamedTuple):
    cloud: Cloud
    estimate: Estimate
    proportion: float

    @property
    def envelope(self) -> Envelope:
        knots, simplices, _ = self.estimate
        return Envelope(
            self.cloud.originals[knots], simplices, self.cloud.log_prob(self.estimate)[knots]
        )

    def log_joint(self, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
        result = self.cloud.log_prob(self.estimate)[self.cloud.of_row]
        left_out = self.cloud.of_row < 0
        if left_out.any():
            envelope = self.envelope
            others = x[left_out].astype(float)
            result[left_out] = np.where(
                envelope.contains(others), envelope.extrapolate(others), -np.inf
            )
        return result + np.log(self.proportion)


def fit_log_concave_mixture(
    x: Float[ArrayLike, "n d"],
    components: int,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    init: MixtureFit | ArrayLike | None = None,
    tol: float = 1e-4,
    max_rounds: int = 200,
    progress: bool = False,
) -> MixtureFit:
    """Cluster with a mixture of log-concave densities. EM finds a maximum near its start.

    Args:
        x: One point in each row, or a flat array in one dimension.
        components: How many densities to mix.
        weights: One for each row.
        init: An earlier result, a label for each row, or a row of responsibilities for each
            row. By default, those of a Gaussian mixture, found deterministically.
        tol: Stop once three rounds together gain at most this in mean log-likelihood.
        max_rounds: The most rounds of EM.
        progress: Show a progress bar.

    Returns:
        A `MixtureFit`, with the `Mixture` as its `density`, and each row's cluster in its `labels`.

    Examples:
        >>> labels = fit_log_concave_mixture([0, 1, 2, 3, 20, 21, 22, 23], 2).labels
        >>> print(labels == labels[0])
        [ True  True  True  True False False False False]
    """
    check_count(components, "components", 1)
    check_count(max_rounds, "max_rounds", 1)
    check_number(tol, "tol")
    earlier = init.density.components[0].mesh if isinstance(init, MixtureFit) else None
    x, space = reading.read(x, earlier)
    sample = checked_sample(x, weights, space.names)
    x, given = sample.rows
    weights = np.ones(len(x)) if given is None else given.astype(float)
    counted = weights > 0
    starts: list[Envelope | None] = [None] * components
    if isinstance(init, MixtureFit):
        starts = _envelopes(init, components, x.shape[1])
        init = np.asarray(init.density.responsibilities(x))
    shares = seeding.responsibilities(x, weights, components, init)

    history: list[float] = []
    converged = False
    advice = "Raise max_rounds, or pass the result as init to go on."
    with progress_bar(progress, "Fitting the mixture", "rounds") as show:
        while not converged and len(history) < max_rounds:
            try:
                pairs = zip(shares.T, starts, strict=True)
                tried = [_refit(x, weights, column, start, tol) for column, start in pairs]
            except _Collapse as collapse:
                if not history:
                    raise ValueError(str(collapse)) from None
                advice = str(collapse)
                break
            joint = np.column_stack([component.log_joint(x) for component in tried])
            likelihood = np.average(logsumexp(joint[counted], axis=1), weights=weights[counted])
            if history and not likelihood > history[-1]:
                converged = history[-1] - likelihood <= max(tol, 1e-6)
                advice = "A round lowered the likelihood and was discarded. Try another init."
                break
            kept = tried
            proportions = [component.proportion for component in tried]
            shares = seeding.normalized(joint, np.log(proportions))
            starts = [component.envelope for component in kept]
            history.append(likelihood)
            show(likelihood=f"{likelihood:.6f}")
            converged = len(history) > _WINDOW and history[-1] - history[-1 - _WINDOW] <= tol
    warn_unless(converged, f"EM did not converge. {advice}")
    densities = [renamed(each.cloud.density(each.estimate), space) for each in kept]
    mixture = Mixture(densities, proportions)
    ran_out = len(history) == max_rounds, Status.max_steps_reached
    status = first_of((converged, Status.converged), ran_out, otherwise=Status.stalled)
    figures = np.asarray(converged), np.array(history), shares, status
    return MixtureFit(mixture, *to_device(figures, kept[0].cloud.dtype))


class _Collapse(Exception):
    """A component's likelihood has no maximum."""


def _refit(
    x: Float[np.ndarray, "n d"],
    weights: Float[np.ndarray, " n"],
    shares: Float[np.ndarray, " n"],
    start: Envelope | None,
    tol: float,
) -> _Component:
    """The M-step. One round of the search is enough, since the weights are about to change."""
    try:
        sample = Sample.of(Rows(x, np.where(shares > _NEGLIGIBLE, weights * shares, 0)))
    except ValueError:
        raise _Collapse(
            f"A component has too few points to span {x.shape[1]} dimensions. Use fewer "
            "components, or another init."
        ) from None
    cloud = Cloud.of(sample)
    outcome = estimator.solve(cloud, start, tol / 10, lambda _: None, max_rounds=1)
    return _Component(cloud, outcome.estimate, np.average(shares, weights=weights))


def _envelopes(earlier: MixtureFit, components: int, dim: int) -> list[Envelope | None]:
    densities = earlier.density.components
    if len(densities) != components or densities[0].mesh.dim != dim:
        raise ValueError(
            f"init must have {components} components in {dim} dimensions, but is {earlier}."
        )
    return [Envelope.of(density) for density in densities]
