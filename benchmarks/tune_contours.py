"""Search for the constants in `jaxj/special/quadrature/contours.py`.

For each dtype this prints the smallest rule whose worst error is within budget. The error
is the truncation, measured in extended precision against a rule of 400 points, plus the
rounding, estimated as Σ|term| / |Σ term|. Both are in units of eps.
"""

import itertools

import numpy as np
from scipy.optimize import brentq, minimize

from jaxj.special.quadrature.contours import Contour

TRUNCATION_BUDGET = 3.0


def terms(contour, shift, scale, gaps, counts):
    """Quadrature terms of J, over a constant, for `counts` nodes at each of `gaps`."""
    points, weights = contour.rule()
    z = shift[:, None] + scale[:, None] * points
    centre = counts.sum(1).astype(np.longdouble)[:, None]
    ratio = (z[:, None] + gaps[..., None]) / (centre + gaps)[..., None]
    exponent = z - centre - (counts[..., None] * np.log(ratio)).sum(1)
    return weights * scale[:, None], exponent


def errors(contour, place, cases, eps):
    """Worst truncation and worst rounding over the cases."""
    gaps, counts, (exact, offset) = cases
    weights, exponent = terms(contour, *place(contour), gaps, counts)
    values = (weights * np.exp(exponent - offset)).real
    # Extended precision itself runs out on the longest products.
    truncation = np.abs(values.sum(1) / exact - 1) / eps / (1 + counts.sum(1) / 16)
    rounding = np.abs(values).sum(1) / np.abs(exact) / (1 + counts.sum(1) / 16)
    return float(truncation.max()), float(rounding.max())


def saddle_placement(gaps, counts):
    """Where a saddle contour goes for each case: its μ, and the unit of its scale."""
    saddle = np.array(
        [
            brentq(lambda mu, g=g, c=c: (c / (mu + g)).sum() - 1, 0.5, c.sum() + 1)
            for g, c in zip(gaps, counts, strict=True)
        ]
    ).astype(np.longdouble)
    width = (counts / (saddle[:, None] + gaps) ** 2).sum(1) ** -0.5
    return lambda contour: (saddle + contour.shift * width, width)


def with_reference(gaps, counts, place):
    reference = Contour(2.0, 2.5, 0.7, 4.5, 400)
    weights, exponent = terms(reference, *place(reference), gaps, counts)
    offset = exponent[:, :1].real
    return gaps, counts, ((weights * np.exp(exponent - offset)).real.sum(1), offset)


def saddle_cases():
    """Two clusters of tied nodes, which is where a contour does worst. It is placed before a node
    is repeated."""
    rows = list(
        itertools.product([1, 2, 4, 10, 100], [1, 8, 60, 1000, 10000], [0.1, 0.7, 1, 1.5, 3, 30])
    )
    gaps = np.array([[0.0, q * g] for _, q, g in rows] * 2)
    counts = np.array([[p, q] for p, q, _ in rows] * 2)
    place = saddle_placement(gaps, counts)
    counts[len(rows) :, 0] += 1
    return place, with_reference(gaps, counts, place)


def tune(place, cases, eps, start):
    """Shrink the rule from `start` for as long as it stays within budget."""
    best = None
    for size in range(start.size, 0, -1):

        def cost(parameters, size=size):
            truncation, rounding = errors(Contour(*parameters, size), place, cases, eps)
            return np.log(np.nan_to_num(2 * truncation + rounding, nan=np.inf))

        found = minimize(cost, start[:4], method="Nelder-Mead", options={"maxfev": 300})
        start = Contour(*(round(float(p), 3) for p in found.x), size)
        truncation, rounding = errors(start, place, cases, eps)
        if truncation > TRUNCATION_BUDGET or rounding > 8:
            break
        best = f"{start}  truncation {truncation:.1f}, rounding {rounding:.1f}"
    return best


if __name__ == "__main__":
    starts = {
        np.float32: Contour(2.0, 2.5, 0.7, 2.4, 19),
        np.float64: Contour(1.5, 3.5, 0.66, 3.1, 36),
    }
    for dtype, start in starts.items():
        print(dtype.__name__, tune(*saddle_cases(), np.finfo(dtype).eps, start), flush=True)
