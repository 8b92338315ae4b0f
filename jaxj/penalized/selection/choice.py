"""The one method of selection, from a formulated problem to the penalty that was chosen for it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxj import _loops
from jaxj import _tuning as tuning
from jaxj._arrays import share_out
from jaxj.fitting.result import SmoothingPath
from jaxj.mesh.mapping import Mapping
from jaxj.penalized.formulation import Formulation
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.interface import Penalty, Scalar, Vector
from jaxj.penalized.penalties.reference import Reference
from jaxj.penalized.selection import search
from jaxj.penalized.selection.adaptation import Adaptation
from jaxj.penalized.solver.minimize import Solution, Stopping
from jaxj.penalized.solver.problem import Problem


class Choice(NamedTuple):
    """The penalty is None unless it was adapted. The path is padded with zeros."""

    smoothing: Scalar
    penalty: Penalty | None
    path: SmoothingPath
    has_settled: Bool[Any, ""]


def choose(
    mapping: Mapping,
    posed: Formulation,
    size: Scalar,
    stopping: Stopping,
    adapts: bool,
    report: Callable[..., None],
) -> tuple[Solution, Choice]:
    """Adapting needs the Hessian's factor. Without it, only the overall weight is chosen."""
    plain = posed.problem
    xp = plain.xp
    start = posed.start
    adaptation = None
    if adapts and plain.layout is not None and len(mapping.topology.hinges):
        reference = Reference.of(mapping, posed.ellipsoid, posed.groups, size)
        adaptation = Adaptation.of(mapping, plain, reference)
        guess = reference.mixture.student_log_density(reference.vertices(mapping))
        guess -= guess.max()
        start = xp.where(posed.has_solution, guess - xp.log(plain.mass_bound(guess)), np.nan)
    nullity = 1 + mapping.topology.periodic.count(False) * plain.penalty.frees_affine_functions
    _, weights = plain.likelihood.value_and_gradient(start)
    least = plain.penalty.least_smoothing((weights * xp.exp(posed.start)).sum(), posed.tie_gap)
    smoothings = search.Smoothings(*plain.penalty.first_and_most_smoothing(size, start), least)
    task = search.Task(plain, adaptation, size, nullity, smoothings, stopping)
    found = search.run(task, start, report)

    chosen = task.posed(found)
    path = found.path
    if adaptation is None:
        return found.solution, Choice(chosen.smoothing, None, path, found.has_settled)
    # Only the product of the smoothing and the weights counts, so the smoothing is free to be the
    # one that would suit the plain penalty.
    smoothing = xp.maximum(_plain_smoothing(plain, found.solution.values, size), least)
    assert isinstance(chosen.penalty, Curvature)
    weights = chosen.penalty.weights * (chosen.smoothing / smoothing)
    penalty = dataclasses.replace(chosen.penalty, weights=weights)
    path = path._replace(smoothing=smoothing * (path.smoothing / chosen.smoothing))
    return found.solution, Choice(smoothing, penalty, path, found.has_settled)


def _plain_smoothing(plain: Problem, values: Vector, size: Scalar) -> Scalar:
    """About the smoothing of most evidence for the plain penalty, judged from a good fit.

    That is where its energy equals its degrees of freedom. Weyl's law counts those with no
    factorization: where the density is f, the fit resolves wavenumbers up to (f / smoothing)^¼.
    """
    xp = plain.xp
    penalty = plain.penalty
    assert isinstance(penalty, Curvature)
    dim = plain.simplices.shape[1] - 1
    volumes = share_out(plain.volumes, plain.simplices, len(values))
    energies = size * penalty.weights * penalty.residuals(values) ** 2
    energies = share_out(energies, penalty.couplings(), len(values))
    densities = xp.exp(values)

    def balanced(smoothing: Scalar) -> Scalar:
        modes = volumes * (0.4 * (densities / smoothing) ** 0.25) ** dim
        modes /= 1 + modes  # a vertex has at most one
        # The plain fit would round off a sharp feature, and lie flat where there are no data.
        energy = xp.minimum(smoothing * energies, tuning.SHARPEST / dim * modes).sum()
        return xp.minimum(smoothing * modes.sum() / (energy + 1e-300), tuning.MAX_WEIGHT / size)

    return _loops.repeat(xp, 20, balanced, 1 / size)
