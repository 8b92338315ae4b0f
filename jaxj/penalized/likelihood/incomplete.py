"""The exact likelihood of censored and truncated rows (Turnbull 1976)."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jaxtyping import Float, Int

from jaxj.backend.arrays import add_up, matmul, namespace
from jaxj.mesh.regions import Integrals, PerRegion, Regions
from jaxj.penalized.likelihood.interface import Information, Likelihood, Matrix, Scalar, Vector
from jaxj.penalized.likelihood.summary import PerSimplex


class Terms(NamedTuple):
    """Some rows' shares of the sample, their boxes, and their windows if they have any."""

    shares: PerRegion
    boxes: Regions
    windows: Regions | None

    def scaled(self, factor: Scalar) -> "Terms":
        return self._replace(shares=factor * self.shares)


class _Conditional(NamedTuple):
    """The law exp φ within each of some regions. A row with no share may have no mass."""

    integrals: Integrals
    shares: PerRegion
    masses: PerRegion

    @classmethod
    def of(cls, regions: Regions, shares: PerRegion, values: Vector) -> "_Conditional":
        integrals = regions.integrals(values)
        return cls(integrals, shares, namespace(integrals).where(shares > 0, integrals.masses, 1))

    def log_mass(self) -> Scalar:
        return matmul(self.shares, namespace(self).log(self.masses))

    def first_moments(self) -> Vector:
        return self.integrals.gradient(self.shares / self.masses)

    def second_moments(self) -> PerSimplex:
        return self.integrals.hessian(self.shares / self.masses)

    def means(self) -> Float[Any, "regions vertices"]:
        """Of the barycentric coordinates, in each region."""
        return self.integrals.jacobian() / self.masses[:, None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Incomplete(Likelihood):
    """Σ share · log P(box | window), plus any exact rows that have no window.

    As for the other likelihoods, a row with no window counts by ∫ exp φ over its box, and the loss
    does the normalizing. So a row with one gets log ∫ exp φ over the whole mesh added back.

    Attributes:
        simplices: The mesh's.
        exact: The moments of those exact rows.
        terms: The other rows.
        sketch: Fewer rows that are nearly the same, or None. They stand in for the terms in the
            second derivatives, and in fits that only steer a search.
        observed: The first and the last finite end of any row, past which the likelihood sees
            only the total mass.
    """

    is_local: ClassVar[bool] = False

    simplices: Int[Any, "simplices corners"]
    exact: PerSimplex
    terms: Terms
    sketch: Terms | None
    observed: Float[Any, "2 d"]

    def value(self, values: Vector) -> Scalar:
        return self._value(values, *self._conditionals(values))

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        boxes, windows = self._conditionals(values)
        gradient = self._exact_weights(len(values)) + boxes.first_moments()
        if windows is not None:
            whole = boxes.integrals.whole_gradient()
            gradient += boxes.shares.sum() * whole / whole.sum() - windows.first_moments()
        return self._value(values, boxes, windows), gradient

    def curvature(self, values: Vector) -> Callable[[Vector], Vector]:
        missing = self.information(values).missing
        return lambda vector: matmul(missing, vector)

    def information(self, values: Vector) -> Information:
        xp = namespace(self, values)
        boxes, windows = self.roughly()._conditionals(values)  # noqa: SLF001
        regions, shares = boxes.integrals.regions, boxes.shares
        count = len(values)
        whole = boxes.integrals.whole_gradient()
        mean = whole / whole.sum()

        def squares(rows: Float[Any, "rows vertices"]) -> Matrix:
            weighted = shares[:, None] ** 0.5 * rows
            return matmul(weighted.T, weighted)

        # A conditional covariance is the same about any centre, and has more digits about the mean.
        scores = boxes.means() - mean[None]
        between = squares(scores)
        moments = _as_matrix(boxes.second_moments(), regions.simplices, count)
        missing = _about(moments, mean) - between
        if windows is not None:
            expected = windows.means() - mean[None]
            overall = shares.sum() * boxes.integrals.whole_hessian() / whole.sum()
            unseen = _as_matrix(overall - windows.second_moments(), regions.simplices, count)
            missing += _about(unseen, mean) + squares(expected)
            between = squares(scores - expected)
        exact = _about(_as_matrix(self.exact, self.simplices, count), mean)
        return Information(between + exact + xp.outer(mean, mean), missing)

    def roughly(self) -> "Incomplete":
        return dataclasses.replace(self, terms=self.sketch or self.terms, sketch=None)

    def expected_moments(self, values: Vector) -> PerSimplex:
        """Of the censored rows, each spread over its box as exp φ is, in the regions' order."""
        shares, boxes, _ = self.sketch or self.terms
        return _Conditional.of(boxes, shares, values).second_moments()

    def share_unseen(self, values: Vector) -> Scalar:
        """Of the mass, in the simplices that no window reaches. The rows are concrete."""
        shares, _, windows = self.terms
        assert windows is not None
        masses = windows.integrals(values - values.max()).of_simplices.sum(1)
        return matmul(masses, 1.0 * ~windows.reaches(shares > 0)) / masses.sum()

    def with_more(self, moments: PerSimplex) -> "Incomplete":
        """With some exact rows besides."""
        factor = 1 / (1 + moments.sum())
        sketch = self.sketch and self.sketch.scaled(factor)
        exact = factor * (self.exact + moments)
        return dataclasses.replace(
            self, exact=exact, terms=self.terms.scaled(factor), sketch=sketch
        )

    def _conditionals(self, values: Vector) -> tuple[_Conditional, _Conditional | None]:
        shares, boxes, windows = self.terms
        in_windows = None if windows is None else _Conditional.of(windows, shares, values)
        return _Conditional.of(boxes, shares, values), in_windows

    def _value(self, values: Vector, boxes: _Conditional, windows: _Conditional | None) -> Scalar:
        value = matmul(self._exact_weights(len(values)), values) + boxes.log_mass()
        if windows is None:
            return value
        log_whole = namespace(boxes).log(boxes.integrals.of_simplices.sum())
        return value + boxes.shares.sum() * log_whole - windows.log_mass()

    def _exact_weights(self, count: int) -> Vector:
        return add_up(self.exact.sum(2), self.simplices, count)


def _as_matrix(terms: PerSimplex, simplices: Int[Any, "simplices corners"], count: int) -> Matrix:
    slots = simplices[:, :, None] * count + simplices[:, None]
    return add_up(terms, slots, count**2).reshape(count, count)


def _about(moments: Matrix, centre: Vector) -> Matrix:
    """Second moments of barycentric coordinates, whose rows sum to the first ones."""
    xp = namespace(moments, centre)
    firsts = moments.sum(1)
    cross = xp.outer(firsts - firsts.sum() * centre / 2, centre)
    return moments - cross - cross.T
