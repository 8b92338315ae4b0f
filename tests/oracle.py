"""J in arbitrary precision, by methods that share nothing with the package's."""

import collections
import decimal
import itertools

import mpmath as mp
import numpy as np


def exact_J(y):
    """The table of divided differences, with enough digits to survive its cancellation."""
    nodes = sorted(mp.mpf(float(value)) for value in y)
    closest = min([b - a for a, b in zip(nodes, nodes[1:], strict=False) if b > a] + [1])  # noqa: RUF007
    with mp.workdps(60 + len(nodes) * (4 - int(mp.log10(closest)))):
        row = [mp.exp(node) for node in nodes]
        for k in range(1, len(nodes)):
            row = [
                (row[i + 1] - row[i]) / (nodes[i + k] - nodes[i])
                if nodes[i + k] > nodes[i]
                else row[i] / k
                for i in range(len(row) - 1)
            ]
        return row[0]


def exact_J_of_two_clusters(y):
    """Kummer's function, for any number of nodes that take two values."""
    (low, below), (high, above) = sorted(collections.Counter(map(float, y)).items())
    with mp.workdps(40):
        series = mp.mpf(str(kummer(above, below + above, low, high)))
        return mp.exp(low) * series / mp.factorial(below + above - 1)


def kummer(a, b, low, high):
    """M(a, b, high − low). No term is negative, so 40 digits do where mpmath takes thousands."""
    with decimal.localcontext(prec=40):
        z = decimal.Decimal(high) - decimal.Decimal(low)
        term = total = decimal.Decimal(1)
        for k in itertools.count():
            term *= z * (a + k) / ((b + k) * (k + 1))
            if total + term == total:
                return total
            total += term


def exact_mean(y, exact=exact_J):
    total = exact(y)
    shares = {node: float(exact([*y, node]) / total) for node in set(y)}
    return [shares[node] for node in y]


def exact_derivative(y, indices):
    """The derivative of J, once in y[i] for each i in `indices`."""
    factor = mp.fprod(mp.factorial(k) for k in collections.Counter(indices).values())
    return factor * exact_J([*y, *(y[i] for i in indices)])


def exact_covariance(y):
    with mp.workdps(80):
        total, nodes = exact_J(y), range(len(y))
        mean = [exact_derivative(y, [i]) / total for i in nodes]
        return [
            [float(exact_derivative(y, [i, j]) / total - mean[i] * mean[j]) for j in nodes]
            for i in nodes
        ]


def exact_complex_J(y):
    """The table of divided differences, with ties moved apart by far less than rounding."""
    with mp.workdps(60 + 45 * len(y)):
        nodes = [mp.mpc(complex(node)) + mp.mpf(10) ** -40 * i for i, node in enumerate(y)]
        row = [mp.exp(node) for node in nodes]
        for k in range(1, len(nodes)):
            row = [(row[i + 1] - row[i]) / (nodes[i + k] - nodes[i]) for i in range(len(row) - 1)]
        return row[0]


def complex_error(y, value):
    """In units of eps × (|J| + Σ |y_i ∂J/∂y_i|)."""
    truth = exact_complex_J(y)
    scale = abs(truth) + sum(abs(complex(node) * exact_complex_J([*y, node])) for node in y)
    info = np.finfo(y.dtype)
    return float(abs(complex(value) - truth) / (float(info.eps) * scale + float(info.tiny)))


def hard_complex_nodes(n, repeats, rng):
    """Spread, tied, nearly tied and evenly spaced nodes, with imaginary parts up to 1,000."""
    rows = []
    for width, height in itertools.product([0, 1, 30] * repeats, [1e-3, 1, 6, 30, 200, 1000]):
        spread = width * rng.uniform(-1, 0.3, n) + 1j * height * rng.uniform(-1, 1, n)
        tied = rng.choice(spread[:3], n)
        even = 1j * height * np.linspace(-1, 1, n) - width * rng.random()
        rows += [spread, tied, tied + 1e-4 * rng.normal(size=n), even]
    return np.array(rows)


def exact_mass(knots, values, lower, upper):
    """∫ exp ψ over an interval, where ψ joins the values at the rising knots by straight lines."""
    total = mp.mpf(0)
    for left, right, first, last in zip(knots, knots[1:], values, values[1:], strict=False):
        start, stop = mp.mpf(max(left, lower)), mp.mpf(min(right, upper))
        if start < stop:
            slope = (mp.mpf(last) - first) / (mp.mpf(right) - left)
            height = mp.exp(first + slope * (start - left))
            total += height * (mp.expm1(slope * (stop - start)) / slope if slope else stop - start)
    return total
