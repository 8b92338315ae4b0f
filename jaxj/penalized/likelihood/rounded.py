"""The likelihood of grouped data (Heitjan 1989): each row lies somewhere in its cell."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Bool, Float, Int

from jaxj.backend.arrays import add_up, dot, largest_in_slots, namespace, stop_gradient
from jaxj.mesh.chart import Chart
from jaxj.mesh.location import Location
from jaxj.penalized.likelihood.terms import Product, Scalar, Term, Vector
from jaxj.recording.cells import Cells

PerNode = Float[Any, " nodes"]
PerCell = Float[Any, " cells"]

_LOG_ZERO = -1e30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rounded(Term):
    """Σ weight · log(the mean of exp φ over the cell's part of the mesh).

    The mean is by the cells' quadrature rule. That likelihood suits cells that tile the space.
    Where guessed cells overlap, it would be greatest with needles on their intersections
    (Turnbull 1976). So any other cell counts by the mean of φ, as if its rows filled it evenly.
    """

    weights: PerCell
    is_tile: Bool[Any, " cells"]
    cell: Int[Any, " nodes"]
    log_rule: PerNode  # the quadrature weights, which sum to one in each cell
    vertices: Int[Any, "nodes corners"]
    barycentric: Float[Any, "nodes corners"]

    @classmethod
    def of(cls, chart: Chart, cells: Cells, weights: PerCell, nodes: Location) -> "Rounded":
        xp = namespace(chart, nodes)
        rule = cells.rule(nodes.simplex >= 0).astype(nodes.barycentric.dtype)
        log_rule = xp.where(rule > 0, xp.log(xp.where(rule > 0, rule, 1)), _LOG_ZERO)
        vertices = chart.topology.twins[chart.simplices[nodes.simplex]]
        return cls(weights, cells.is_tile, cells.cell, log_rule, vertices, nodes.barycentric)

    def value(self, values: Vector) -> Scalar:
        log_means, _ = self._within_cells(values)
        return (self.weights * log_means).sum()

    def value_and_gradient(self, values: Vector) -> tuple[Scalar, Vector]:
        log_means, chances = self._within_cells(values)
        value = (self.weights * log_means).sum()
        return value, self._at_vertices(self.weights[self.cell] * chances, len(values))

    def curvature(self, values: Vector) -> Product:
        _, chances = self._within_cells(values)
        masses = namespace(self).where(self.is_tile, self.weights, 0)[self.cell] * chances

        def times(vector: Vector) -> Vector:
            at_nodes = self._at_nodes(vector)
            means = add_up(chances * at_nodes, self.cell, len(self.weights))
            return self._at_vertices(masses * (at_nodes - means[self.cell]), len(values))

        return times

    def _within_cells(self, values: Vector) -> tuple[PerCell, PerNode]:
        """Each cell's log-likelihood, and each node's conditional probability."""
        xp = namespace(self, values)
        count = len(self.weights)
        at_nodes = self._at_nodes(values)
        logs = xp.where(self.is_tile[self.cell], at_nodes, 0) + self.log_rule
        tops = largest_in_slots(stop_gradient(logs), self.cell, count)
        odds = xp.exp(logs - tops[self.cell])
        totals = add_up(odds, self.cell, count)
        chances = odds / totals[self.cell]
        means = add_up(chances * at_nodes, self.cell, count)
        return xp.where(self.is_tile, tops + xp.log(totals), means), chances

    def _at_nodes(self, values: Vector) -> PerNode:
        return dot(self.barycentric, values[self.vertices])

    def _at_vertices(self, amounts: PerNode, count: int) -> Vector:
        return add_up(amounts[:, None] * self.barycentric, self.vertices, count)
