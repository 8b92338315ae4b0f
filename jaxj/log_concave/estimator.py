"""`fit_log_concave`, and the smoothed version of its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull

from jaxj._inputs import check_effective_size, check_number
from jaxj.backend.arrays import ArrayLike, to_device, working_dtype
from jaxj.data import reading
from jaxj.data.boxes import Boxes
from jaxj.data.censored import Censored
from jaxj.data.sample import Sample
from jaxj.density import Density, SmoothedDensity
from jaxj.density.mesh_law import renamed
from jaxj.fitting.progress import progress_bar
from jaxj.fitting.result import Fit, check_range, in_space, warn_unless
from jaxj.linalg.threads import one_thread
from jaxj.log_concave import censored
from jaxj.log_concave.band import LocalPivot
from jaxj.log_concave.envelope import Envelope
from jaxj.log_concave.solver import active_set, rounds
from jaxj.log_concave.solver.cloud import Cloud, Outcome, check_concrete, checked_sample
from jaxj.mesh import Mesh
from jaxj.mesh.kinds import require_flat
from jaxj.recording import notes
from jaxj.recording.sketch import SKETCH_ROWS, Sketch
from jaxj.recording.worth import size_of

_MAX_DIM = 8
_ALWAYS_FEASIBLE = 5  # dimensions
_MAX_FACETS = 8000  # above that. At 2,000 a fit takes seconds, and at 6,000 minutes


def fit_log_concave(
    x: Float[ArrayLike, "n d"] | Censored,
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    effective_size: float | None = None,
    cure: bool = False,
    tol: float = 1e-5,
    init: Fit | Density | None = None,
    progress: bool = False,
) -> Fit:
    """The log-concave density of greatest likelihood. It needs no bandwidth and no mesh.

    Its support is the convex hull of the data. The search is deterministic and runs on the
    host in float64, so it cannot be traced. Its result is an ordinary pytree.

    Above five dimensions it refuses a hull of over 8,000 facets, and it takes at most eight. One
    far point stretches the whole estimate, and flat or heavy-tailed laws are slow above the plane:
    for those, use `fit`.

    Args:
        x: One point in each row, or a flat array in one dimension. On a line it may be `Censored`,
            without windows. Open rows may then give the density exponential tails.
        weights: One for each row.
        effective_size: How many independent observations the rows are worth, which only the band
            depends on. By default, ties and weights decide, as for `fit`.
        cure: Let censored rows that are open above leave some mass at infinity. That is the
            result's `cure_fraction`.
        tol: The shortfall in mean log-likelihood to accept. For points on a line the fit is
            exact whatever this is. Above that it is met by an estimate, and not by a proof.
        init: An earlier fit to start from, on these points or on similar ones.
        progress: Show a progress bar.

    Returns:
        A `Fit`. For exact rows its `density` lives on their convex hull, and the vertices of its
        mesh are the knots.

    Examples:
        >>> print(f"{fit_log_concave([0, 1]).density.prob(0.3):.3f}")
        1.000
    """
    check_number(tol, "tol")
    check_effective_size(effective_size)
    x, space = reading.read(x, _mesh_of(init))
    if isinstance(x, Censored):
        result = _fit_censored(x, weights, bool(cure), float(tol), init, progress)
    elif cure:
        raise ValueError("cure needs rows that may never end. Pass x as a jaxj.Censored.")
    else:
        result = _fit_points(checked_sample(x, weights, space.names), float(tol), init, progress)
    remedy = "Loosen tol" if result.tails else "Pass it as init to go on, or loosen tol"
    warn_unless(
        result.converged,
        "The fit did not converge. It is a log-concave density, but may fall short of the "
        f"maximum by more than tol. {remedy}.",
    )
    check_range(result)
    if effective_size is not None:
        size = to_device(1.0 * effective_size, result.density.mesh.dtype)
        kept = result.notes if result.tails else ()
        result = dataclasses.replace(result, effective_size=size, notes=kept)
    return in_space(result, space)


def _fit_censored(
    x: Censored,
    weights: ArrayLike | None,
    cure: bool,
    tol: float,
    init: Fit | Density | None,
    progress: bool,
) -> Fit:
    boxes = Boxes.of(x, weights)
    check_concrete(boxes)
    dtype = working_dtype(x.low)
    if boxes.are_points:
        sample = checked_sample(x.low, weights, x.space.names)
        result = _fit_points(sample, tol, init, progress)
        return dataclasses.replace(result, cure_fraction=to_device(0.0, dtype) if cure else None)
    censored.check(boxes, cure)
    if init is not None:
        raise ValueError("init is for exact points. A fit to censored rows needs none: drop it.")
    with progress_bar(progress, "Fitting", "steps") as show:
        return censored.fit_intervals(
            boxes, cure, tol, dtype, lambda value: show(likelihood=f"{value:.6f}")
        )


def _fit_points(sample: Sample, tol: float, init: Fit | Density | None, progress: bool) -> Fit:
    cloud = Cloud.of(sample)
    envelope = None if init is None else Envelope.of(_density_of(init, "init", sample.dim))
    shift = float(cloud.frame.log_scale)
    with progress_bar(progress, "Fitting", "rounds") as show:
        outcome = solve(cloud, envelope, tol, lambda value: show(likelihood=f"{value - shift:.6f}"))
    size = _size_of(sample)
    likelihood = cloud.weights @ cloud.log_prob(outcome.estimate)
    figures = outcome.converged, outcome.steps, likelihood, 0.0, None, None, size
    result = Fit(cloud.density(outcome.estimate), *to_device(figures, cloud.dtype))
    return dataclasses.replace(
        result, uncertainty=LocalPivot(), notes=tuple(notes.worth(size, sample.weight_sums))
    )


def _size_of(sample: Sample) -> float:
    with np.errstate(all="ignore"):
        return size_of(Sketch.of(sample, SKETCH_ROWS[0]), sample.size)


def solve(
    cloud: Cloud,
    envelope: Envelope | None,
    tol: float,
    report: Callable[[float], None],
    max_rounds: int | None = None,
) -> Outcome:
    """Run the method that suits the dimension."""
    if cloud.points.shape[1] > _MAX_DIM:
        raise ValueError(
            f"x has {cloud.points.shape[1]} columns, and a triangulation in more than {_MAX_DIM} "
            "dimensions has too many simplices. Reduce the dimension first."
        )
    _check_feasible(cloud.points)
    start = None if envelope is None else envelope.start(cloud)
    if cloud.points.shape[1] == 1:
        return active_set.solve(cloud, start, report)
    with one_thread():
        return rounds.solve(cloud, start, tol, report, max_rounds)


def _check_feasible(points: Float[np.ndarray, "n d"]) -> None:
    """Every facet of the hull has a simplex of its own. They are counted for ever more of the
    points, so that the count is cheap until it is clear."""
    count, dim = points.shape
    if dim <= _ALWAYS_FEASIBLE:
        return
    outermost = points[np.argsort(-(points**2).sum(1))]
    for size in np.unique(np.geomspace(min(count, 4 * dim), count, 8).round().astype(int)):
        if len(ConvexHull(outermost[:size], qhull_options="QJ").simplices) > _MAX_FACETS:
            raise ValueError(
                f"The convex hull of x, in {dim} dimensions, has over {_MAX_FACETS:,} facets, so "
                "its log-concave fit is out of reach. Reduce the dimension, or fit a small part of "
                "the rows."
            )


def smooth_log_concave(
    fit: Fit | Density, x: Float[ArrayLike, "n d"], *, weights: Float[ArrayLike, " n"] | None = None
) -> SmoothedDensity:
    """Convolve a log-concave fit with the normal law that restores the sample covariance.

    The result is log-concave and smooth, and its support is everywhere. The sample
    covariance is the unbiased one, with divisor n − 1.

    Args:
        fit: What `fit_log_concave` returned for x, or its density.
        x: The data that were fitted.
        weights: Their weights, if any.

    Returns:
        A `SmoothedDensity`, which is positive everywhere.

    Examples:
        >>> x = [0, 1, 2, 4, 10]
        >>> smoothed = smooth_log_concave(fit_log_concave(x), x)
        >>> print(f"{smoothed.covariance_matrix[0, 0]:.2f} {np.var(x, ddof=1):.2f}")
        15.80 15.80
    """
    x, space = reading.read(x, _mesh_of(fit))
    sample = checked_sample(x, weights, space.names)
    density = renamed(_density_of(fit, "fit", sample.dim), space)
    colouring = sample.ellipsoid.colouring
    size = _size_of(sample)
    covariance = colouring.T @ colouring * size / (size - 1)
    kernel = covariance - Envelope.of(density).covariance()
    try:
        return SmoothedDensity(density, kernel)
    except ValueError:  # the kernel is not positive definite
        raise ValueError(
            "The fit is more spread out than the data, so it is not their log-concave fit. Pass "
            "the same x and weights as to fit_log_concave."
        ) from None


def _mesh_of(earlier: Any) -> Mesh | None:
    """By whose names the data are read."""
    density = earlier.density if isinstance(earlier, Fit) else earlier
    return density.mesh if isinstance(density, Density) else None


def _density_of(fit: Fit | Density, name: str, dim: int) -> Density:
    density = fit.density if isinstance(fit, Fit) else fit
    if not isinstance(density, Density):
        raise TypeError(f"{name} must be a fit or a Density, not {type(fit).__name__}.")
    require_flat(density.mesh, "A log-concave fit")
    if density.mesh.dim != dim or density.values.ndim != 1 or not np.isfinite(density.values).all():
        raise ValueError(
            f"{name} must be one finite density in {dim} dimensions, as x is, not {density}."
        )
    return density
