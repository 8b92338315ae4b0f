"""Search for the rules in `jaxj/special/quadrature/fixed_rules.py`, and print its table.

A simplex search moves the arc. The weights come from least squares on J's relative error, with a
ridge that stands for rounding. The smallest rule within budget is kept.
It needs a long double that is wider than float64, as on x86.
"""

from typing import NamedTuple

import mpmath as mp
import numpy as np
from scipy.optimize import minimize

from jaxj.special.quadrature.fixed_rules import on_an_arc

GAPS = [*np.geomspace(0.01, 300, 120), 1e3, 1e4, 1e6]  # with fewer, errors hide between them
TRUNCATION_BUDGET = 4.0  # in eps
ROUNDING_BUDGETS = {4: 7, 5: 7, 6: 7, 9: 50}  # likewise, for each number of nodes
STARTS = {  # an arc, and the largest size to try for each number of nodes
    np.float32: ([2.8, 10, 9, -3, -3, 0.2], {4: 8, 5: 9, 6: 9, 9: 13}),
    np.float64: ([3.6, 16, 18, -6, -11, 0.3], {4: 18, 5: 19, 6: 20, 9: 27}),
}


class Cases(NamedTuple):
    """Two clusters of tied nodes, at 0 and at −gap, which is where a rule does worst."""

    gaps: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    exact: np.ndarray

    @classmethod
    def up_to(cls, nodes):
        splits = [(p, q) for p in range(1, nodes + 1) for q in range(nodes - p + 1)]
        rows = [(gap, p, q) for p, q in splits for gap in (GAPS if q else [0.0])]
        gaps, upper, lower = map(np.array, zip(*rows, strict=True))
        with mp.workdps(40):
            exact = [mp.hyp1f1(q, p + q, -gap) / mp.factorial(p + q - 1) for gap, p, q in rows]
        return cls(gaps, upper, lower, np.array([np.longdouble(mp.nstr(J, 25)) for J in exact]))

    def terms(self, points):
        """1 / Π (z − yᵢ) over J, for each case and point."""
        z = points[None]
        gaps, upper, lower, exact = (each[:, None] for each in self)
        return 1 / (z**upper * (z + gaps) ** lower * exact)

    def conditions(self, points, shift):
        """By how much rounding grows when that product is expanded in powers of z − μ."""
        z = points.astype(complex)[None]
        gaps, upper, lower, _ = (each[:, None] for each in self)
        reach = shift + abs(z - shift)
        return (reach / abs(z)) ** upper * ((reach + gaps) / abs(z + gaps)) ** lower


def least_squares(matrix, target):
    """By modified Gram–Schmidt, since LAPACK has no long double."""
    columns = np.vstack([matrix.T, target])
    count = matrix.shape[1]
    triangle = np.zeros((count, count + 1), columns.dtype)
    for i in range(count):
        unit = columns[i] / np.sqrt(columns[i] @ columns[i])
        triangle[i, i:] = columns[i:] @ unit
        columns[i:] -= np.outer(triangle[i, i:], unit)
    solution = np.zeros(count, columns.dtype)
    for i in reversed(range(count)):
        solution[i] = (triangle[i, count] - triangle[i, :count] @ solution) / triangle[i, i]
    return solution


def fitted(cases, arc, size, eps):
    """The best weights on an arc, and each case's truncation and rounding."""
    points = on_an_arc(arc, size)
    terms = cases.terms(points)
    noise = abs(terms) * cases.conditions(points, arc[0])
    ridge = np.diag(np.tile(eps * np.linalg.norm(terms, axis=0), 2))
    matrix = np.vstack([np.hstack([terms.real, -terms.imag]), ridge])
    target = np.append(np.ones(len(terms)), np.zeros(len(ridge)))
    real, imaginary = least_squares(matrix, target).reshape(2, -1)
    weights = real + 1j * imaginary
    truncation = abs((terms @ weights).real - 1) / eps
    return weights, truncation, np.linalg.norm(noise * abs(weights), axis=1)


def smallest_rule(nodes, dtype):
    cases, eps = Cases.up_to(nodes), np.finfo(dtype).eps
    arc, sizes = STARTS[dtype]
    best = None
    for size in range(sizes[nodes], 0, -1):

        def shares_of_the_budgets(arc, size=size):
            _, truncation, rounding = fitted(cases, arc, size, eps)
            return np.append(truncation / TRUNCATION_BUDGET, rounding / ROUNDING_BUDGETS[nodes])

        def cost(arc):
            return float(np.log(np.linalg.norm(shares_of_the_budgets(arc), 32)))

        found = minimize(cost, arc, method="Nelder-Mead", options={"maxfev": 400, "adaptive": True})
        arc = found.x.round(2).tolist()
        if shares_of_the_budgets(arc).max() > 1:
            break
        best = arc, fitted(cases, arc, size, eps)[0]
    return best


def spell(weight, dtype):
    digits = np.finfo(dtype).precision + 1
    real, imaginary = (f"{abs(float(part)):.{digits}e}" for part in (weight.real, weight.imag))
    return f"{'-' * bool(weight.real < 0)}{real} {'-' if weight.imag < 0 else '+'} {imaginary}j"


if __name__ == "__main__":
    for dtype, (_, sizes) in STARTS.items():
        print(f'"{dtype.__name__}": {{')
        for nodes in sizes:
            arc, weights = smallest_rule(nodes, dtype)
            spelled = "".join(f"{spell(weight, dtype)}, " for weight in weights)
            print(f"{nodes}: Rule({arc}, [{spelled}]),", flush=True)
        print("},")
