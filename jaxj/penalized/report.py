"""Telling the user what a fit assumed, and what is wrong with it."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxj.backend.arrays import is_traced, to_device, to_host
from jaxj.data.boxes import Boxes
from jaxj.data.sample import Sample
from jaxj.fitting.result import AtomWarning, ConvergenceWarning, Fit
from jaxj.fitting.status import Status, equals, explain, gravest
from jaxj.penalized import marginals
from jaxj.penalized.likelihood.moves import Moves
from jaxj.penalized.options import Options
from jaxj.recording import notes
from jaxj.recording.recording import Recording
from jaxj.recording.sketch import Sketch

_UNSEEN = 0.01  # of the mass, which may lie outside the windows without a warning
_ROUNDING = 1e-6  # of a sum of shares in float32


class Finding(NamedTuple):
    """A note, which may also be raised as a warning, and be the fit's status."""

    note: str
    warning: type[Warning] | None = None
    status: Any = None


def on_the_rows(
    sample: Sample, recording: Recording, options: Options, infers_size: bool
) -> list[Finding]:
    plain = []
    if infers_size:
        plain += notes.repeats(sample, recording) + notes.serial_correlation(sample, recording)
    findings = [Finding(note) for note in plain + notes.rounding(sample, recording)]
    is_automatic = options.smoothing is None
    findings += _on_atoms(notes.atoms(sample, recording), options)
    for note in notes.curves(sample, recording):
        findings.append(Finding(note, RuntimeWarning if is_automatic else None, Status.on_a_curve))
    return findings


def _on_atoms(found: list[str], options: Options) -> list[Finding]:
    if options.smoothing is not None:
        return [Finding(note) for note in found]
    advice = (
        "No density describes that, so the fit has a narrow peak there. Fit the other rows apart "
        "to avoid it."
    )
    return [Finding(f"{note} {advice}", AtomWarning) for note in found]


def on_the_signs(ends_at_zero: tuple[bool, ...], sample: Sample) -> list[Finding]:
    return [
        Finding(
            f"No value of {sample.column_name(axis)} is on the other side of zero, so its law was "
            "taken to end there. If it can change sign, pass bounds=(None, None)."
        )
        for axis in np.flatnonzero(ends_at_zero).tolist()
    ]


def on_the_windows(boxes: Boxes | None, result: Fit) -> list[Finding]:
    window = boxes and boxes.counted().window
    if window is None or is_traced(result) or np.isinf(np.hstack(window)).all(1).any():
        return []
    term, values = to_host((result.penalty.censored, result.density.values))
    has_points = term is None or term.rows.shares.sum() < 1 - _ROUNDING  # which see everywhere
    unseen = 0 if has_points else term.share_unseen(values)
    ends = zip(window[0].min(0), window[1].max(0), strict=True)
    reach = " × ".join(f"[{left:.6g}, {right:.6g}]" for left, right in ends)
    note = (
        f"The law is conditional on the windows, which lie in {reach}. The data cannot tell how "
        "much of the population is outside them."
    )
    if not unseen > _UNSEEN:
        return [Finding(note)]
    doubt = (
        f"The fit cannot be trusted: {unseen:.0%} of its mass lies where no window reaches, and "
        "only the penalty decides that. Use a mesh that keeps within the windows, and fit rows "
        "whose windows do not overlap apart."
    )
    return [Finding(note), Finding(doubt, RuntimeWarning)]


def on_the_moves(moves: Moves | None) -> list[Finding]:
    if moves is None or moves.moved == 0:
        return []
    note = (
        f"{moves.moved} of {moves.rows} rows lay off the mesh, and were moved onto it: by a "
        f"distance of {moves.mean:.3g} on average, and of {moves.most:.3g} at most."
    )
    return [Finding(note)]


def on_the_precision(blurred_share: float, dtype: np.dtype) -> list[Finding]:
    if blurred_share <= 0.01:
        return []
    remedy = "Fit each cluster apart"
    if dtype != np.float64:
        remedy += ", or use float64 with jax_enable_x64"
    note = (
        f"The fit cannot be trusted for {blurred_share:.0%} of the rows: they lie so close "
        f"together, and so far from the rest, that {dtype} blurs them. {remedy}."
    )
    return [Finding(note, RuntimeWarning, Status.low_precision)]


def on_the_marginals(result: Fit, rows: Sketch, size: float) -> list[Finding]:
    """Unless the fit's own status is already as grave."""
    if is_traced(result) or not equals(result.status, Status.converged):
        return []
    if not marginals.stray_from(rows, result.density, size):
        return []
    return [Finding(explain(Status.misfit), RuntimeWarning, Status.misfit)]


def on_the_limit(max_vertices: int) -> list[Finding]:
    note = (
        f"The mesh was stopped by max_vertices={max_vertices}, and a finer one may show more "
        "detail. Raise max_vertices."
    )
    return [Finding(note, None, Status.max_vertices_reached)]


def on_the_memory(vertices: int) -> list[Finding]:
    note = (
        f"The mesh was stopped short of {vertices} vertices, which would pass the limit on "
        "memory, and a finer one may show more detail. Lower max_vertices, or fit parts apart."
    )
    return [Finding(note, RuntimeWarning, Status.max_vertices_reached)]


def on_the_offset(sample: Sample, dtype: np.dtype) -> list[Finding]:
    steps = np.finfo(dtype).eps * abs(sample.ellipsoid.centre) / sample.ellipsoid.deviations
    return [
        Finding(
            f"The offset of {sample.column_name(int(axis))} is so large that {dtype} will blur its "
            "quantiles, means and draws. Subtract it, or enable jax_enable_x64."
        )
        for axis in np.flatnonzero(steps > 0.1)
    ]


def with_findings(result: Fit, findings: list[Finding]) -> Fit:
    """The fit with its notes and its final status, once the warnings are raised.

    Call this from `fit` itself, so that they name its caller.
    """
    own = result.status
    status = own
    if doubts := [each.status for each in findings if each.status is not None]:
        status = gravest(own, *doubts)
    status = to_device(status, result.density.mesh.dtype)
    if not is_traced(status) and equals(status, own) and not equals(own, Status.converged):
        has_finished = result.converged and not equals(own, Status.smoothing_unsettled)
        category = RuntimeWarning if has_finished else ConvergenceWarning
        findings = [*findings, Finding(explain(own), category)]
    warn_of(findings, depth=2)
    return dataclasses.replace(result, status=status, notes=tuple(each.note for each in findings))


def warn_of(findings: list[Finding], depth: int = 1) -> None:
    """The warnings name the caller of the public function, which is so many calls above this."""
    for note, warning, _ in findings:
        if warning is not None:
            warnings.warn(note, warning, stacklevel=2 + depth)
