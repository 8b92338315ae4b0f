"""Known laws in one to three dimensions, each with a sampler and a density."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats


class Law(NamedTuple):
    name: str
    dim: int
    draw: Callable  # (rng, n) → (n, dim)
    pdf: Callable  # (n, dim) → (n,)


def product(name, *margins):
    return Law(
        name,
        len(margins),
        lambda rng, n: np.column_stack([margin.rvs(n, random_state=rng) for margin in margins]),
        lambda x: np.prod([m.pdf(t) for m, t in zip(margins, x.T, strict=True)], 0),
    )


def mixture(name, shares, *parts):
    def draw(rng, n):
        draws = np.stack([part.rvs(n, random_state=rng).reshape(n, -1) for part in parts])
        return draws[rng.choice(len(parts), n, p=shares), np.arange(n)]

    return Law(name, parts[0].dim, draw, lambda x: np.dot(shares, [p.pdf(x) for p in parts]))


def bent(name, dim):
    """A normal law whose second coordinate is shifted by a parabola in the first."""

    def shift(x):
        return np.outer(x[:, 0] ** 2, np.arange(dim) == 1)

    straight = product(name, *[stats.norm(0, scale) for scale in (1, 0.5, 1)[:dim]])

    def draw(rng, n):
        x = straight.draw(rng, n)
        return x + shift(x)

    return Law(name, dim, draw, lambda x: straight.pdf(x - shift(x)))


normal, student = stats.multivariate_normal, stats.multivariate_t
LAWS = [
    product("normal", stats.norm()),
    product("log-normal", stats.lognorm(0.8)),
    mixture("two modes", [0.6, 0.4], normal(-1, 0.5), normal(1.5, 0.1)),
    mixture("claw", [0.5] + [0.1] * 5, normal(0, 1), *(normal(k / 2, 0.01) for k in range(-2, 3))),
    product("Student t₃", stats.t(3)),
    product("beta(2, 5)", stats.beta(2, 5)),
    product("uniform", stats.uniform()),
    mixture("correlated normal", [1], normal([0, 0], [[1, 0.8], [0.8, 1]])),
    product("gamma(2) × gamma(4)", stats.gamma(2), stats.gamma(4)),
    mixture(
        "three modes",
        [0.4, 0.3, 0.3],
        normal([0, 0], 0.5),
        normal([3, 1], [0.1, 0.6]),
        normal([0, 3], 0.15),
    ),
    mixture("Student t₃", [1], student([0, 0], df=3)),
    bent("banana", 2),
    product("uniform × exponential", stats.uniform(), stats.expon()),
    mixture("normal", [1], normal([0, 0, 0])),
    product("gamma(3)³", *[stats.gamma(3)] * 3),
    mixture("two modes", [0.5, 0.5], normal([0, 0, 0], 1), normal([3, 2, 0], 0.3)),
    mixture("Student t₄", [1], student([0, 0, 0], df=4)),
    bent("banana", 3),
]


def normals(name, *terms):
    """From (share, mean, deviation) triples."""
    shares = np.array([share for share, _, _ in terms])
    return mixture(name, shares / shares.sum(), *(normal(m, s**2) for _, m, s in terms))


# The fifteen mixtures of Marron and Wand (1992).
MARRON_WAND = [
    normals("Gaussian", (1, 0, 1)),
    normals("skewed", (1, 0, 1), (1, 1 / 2, 2 / 3), (3, 13 / 12, 5 / 9)),
    normals("strongly skewed", *((1, 3 * ((2 / 3) ** k - 1), (2 / 3) ** k) for k in range(8))),
    normals("kurtotic", (2, 0, 1), (1, 0, 0.1)),
    normals("outlier", (1, 0, 1), (9, 0, 0.1)),
    normals("bimodal", (1, -1, 2 / 3), (1, 1, 2 / 3)),
    normals("separated bimodal", (1, -1.5, 0.5), (1, 1.5, 0.5)),
    normals("skewed bimodal", (3, 0, 1), (1, 1.5, 1 / 3)),
    normals("trimodal", (9, -1.2, 0.6), (9, 1.2, 0.6), (2, 0, 0.25)),
    normals("claw", (5, 0, 1), *((1, k / 2 - 1, 0.1) for k in range(5))),
    normals(
        "double claw",
        (171.5, -1, 2 / 3),
        (171.5, 1, 2 / 3),
        *((1, (k - 3) / 2, 0.01) for k in range(7)),
    ),
    normals(
        "asymmetric claw",
        (15.5, 0, 1),
        *((2.0 ** (1 - k), k + 0.5, 2.0**-k / 10) for k in range(-2, 3)),
    ),
    normals(
        "asymmetric double claw",
        *((138, side, 2 / 3) for side in (-1, 1)),
        *((1, -k / 2, 0.01) for k in (1, 2, 3)),
        *((7, k / 2, 0.07) for k in (1, 2, 3)),
    ),
    normals(
        "smooth comb", *((2 ** (5 - k), (65 - 96 / 2**k) / 21, 32 / 63 / 2**k) for k in range(6))
    ),
    normals(
        "discrete comb",
        *((6, (12 * k - 15) / 7, 2 / 7) for k in range(3)),
        *((1, 2 * k / 7, 1 / 21) for k in (8, 9, 10)),
    ),
]

# On [0, 1], with short tails and no sharp feature: the kind that suits a kernel estimate best.
GENTLE = [product("beta(2, 2)", stats.beta(2, 2)), product("triangular", stats.triang(0.5))]


def total_variation(law, estimate, points):
    """½ ∫ |f − g| = E_f (1 − g/f)₊, from draws of the law f and the estimate g at them."""
    return np.maximum(1 - np.asarray(estimate) / law.pdf(points), 0).mean()


def clusters(count=250, dim=2, seed=0):
    """Equal normal clusters in the unit cube, with deviations from 0.002 to 0.01."""
    rng = np.random.default_rng(seed)
    centres, deviations = rng.random((count, dim)), rng.uniform(0.002, 0.01, count)

    def draw(rng, n):
        chosen = rng.integers(count, size=n)
        return rng.normal(centres[chosen], deviations[chosen, None])

    def pdf(x):
        parts = (normal(c, s**2).pdf(x) for c, s in zip(centres, deviations, strict=True))
        return sum(parts) / count

    return Law(f"{count} clusters", dim, draw, pdf)


def loss(law, density, points):
    """The mean log-likelihood that a fit loses to the law, at those of its draws on the mesh."""
    gaps = np.log(law.pdf(points)) - np.asarray(density.log_prob(points), float)
    return gaps[np.isfinite(gaps)].mean()
