"""Known laws that are awkward to fit, or that were recorded awkwardly."""

import numpy as np
from scipy import stats

from benchmarks.laws import bent, mixture, normal, normals, product

NORMAL, SKEWED = product("", stats.norm(170, 15)), product("", stats.gamma(3.5, scale=1.3))
PLANE = product("", stats.norm(170, 15), stats.gamma(3.5, scale=1.3))
TWO_MODES = normals("", (1, -1.2, 0.5), (1, 1.2, 0.5))


def rounded(law, n, units, shares=None):
    """Each row is rounded to one of the units, or left alone where that is 0."""

    def record(rng):
        x = law.draw(rng, n)
        unit = np.reshape(units, (len(units), -1))[rng.choice(len(units), n, p=shares)]
        return np.where(unit > 0, unit * np.round(x / np.where(unit > 0, unit, 1)), x)

    return law, record


def converted(case, decimals):
    law, record = case
    return law, lambda rng: record(rng).round(decimals)


def repeated(case, repeats):
    law, record = case
    return law, lambda rng: np.repeat(x := record(rng), repeats(rng, len(x)), axis=0)


def as_drawn(law, n):
    return law, lambda rng: law.draw(rng, n)


def with_a_stray(dim):
    law = product("", *[stats.norm()] * dim)
    return law, lambda rng: np.vstack([law.draw(rng, 1000), np.full(dim, 1e9)])


def with_an_atom(law, n, share):
    """The error is that of the other rows' density."""
    others = law._replace(pdf=lambda x: (1 - share) * law.pdf(x))
    return others, lambda rng: np.where(rng.random((n, 1)) < share, 2.5, law.draw(rng, n))


def favourites(law, n):
    """Long values, such as the logs of wages, of which some are far commoner than others."""
    return law, lambda rng: rng.choice(law.draw(rng, 999), n, p=rng.dirichlet(np.full(999, 0.04)))


def chain(rng, n):
    return rng.geometric(0.2, n)


def stuck_chain(rng, n):
    return np.append(100, rng.geometric(0.9, n - 1))


CASES = {
    "coarse bins": rounded(SKEWED, 50_000, [1.5]),
    "two modes in bins": rounded(TWO_MODES, 300_000, [0.4]),
    "a banana in bins": rounded(bent("", 2), 100_000, [[0.5, 0.5]]),
    "inches in centimetres": converted(rounded(NORMAL, 4000, [2.54]), 0),
    "heaps": rounded(NORMAL, 10_000, [0.01, 5], [0.7, 0.3]),
    "weak heaps": rounded(NORMAL, 15_000, [1, 5], [0.85, 0.15]),
    "heaps on heaps": rounded(NORMAL, 10_000, [1, 5, 10], [0.5, 0.25, 0.25]),
    "two instruments": converted(rounded(SKEWED, 10_000, [0.5, 0.12, 0], [0.4, 0.58, 0.02]), 4),
    "a coarse column": rounded(PLANE, 2000, [[0, 2]]),
    "a large atom": with_an_atom(SKEWED, 5000, 0.6),
    "a small atom": with_an_atom(SKEWED, 20_000, 0.01),
    "a chain": repeated(as_drawn(NORMAL, 600), chain),
    "a short chain": repeated(as_drawn(NORMAL, 60), chain),
    "a stuck chain": repeated(as_drawn(NORMAL, 3000), stuck_chain),
    "a rounded chain": repeated(converted(as_drawn(PLANE, 600), 1), chain),
    "repeats on a lattice": repeated(rounded(NORMAL, 2000, [1]), lambda rng, n: 50),
    "favourite values": favourites(SKEWED, 2000),
    "a stray on a line": with_a_stray(1),
    "a stray in the plane": with_a_stray(2),
    "a spike": as_drawn(normals("", (4, 0, 1), (1, 0.5, 0.002)), 5000),
    "a small spike": as_drawn(normals("", (19, 0, 1), (1, 0.5, 0.002)), 5000),
    "a spike in the plane": as_drawn(
        mixture("", [0.8, 0.2], normal([0, 0]), normal([1, 1], 1e-4)), 3000
    ),
    "far clusters": as_drawn(mixture("", [0.5, 0.5], normal([0, 0]), normal([1e4, 1e4])), 2000),
    "very far clusters": as_drawn(normals("", (1, 0, 1), (1, 1e8, 1)), 2000),
    "a heavy tail": as_drawn(product("", stats.lognorm(4)), 2000),
    "heavy tails": as_drawn(product("", stats.lognorm(2.5), stats.gamma(0.3)), 2000),
    "a thin cloud": as_drawn(mixture("", [1], normal([0, 0], [[1, 0.9999], [0.9999, 1]])), 1000),
    "seven rows": as_drawn(NORMAL, 7),
    "twenty rows": as_drawn(NORMAL, 20),
}
