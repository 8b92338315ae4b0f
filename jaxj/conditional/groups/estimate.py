"""The groups' laws as an `Estimate`: ψ is the pooled one, plus each group's tilt."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float, Int

from jaxj._inputs import as_points
from jaxj.backend import memory
from jaxj.backend.arrays import is_traced, matmul, namespace, to_device
from jaxj.conditional.estimate import Estimate, Spread
from jaxj.conditional.groups.basis import mass_matrix
from jaxj.conditional.groups.effects import Effects
from jaxj.data.covariates import Category, Codes, Covariates
from jaxj.density import Density
from jaxj.density.density import already_normalized
from jaxj.density.mesh_law import parts_in_float64, tail_of, with_tail
from jaxj.density.storage.archive import Archive
from jaxj.mesh import integrals

Rows = Float[Any, "rows covariates"]


def _level_counts(covariates: Covariates) -> list[int]:
    """Of those that have shared effects. A lone covariate's levels are the groups themselves."""
    counts = [len(kind.levels) for kind in covariates.kinds if isinstance(kind, Category)]
    return counts if len(counts) > 1 else []


def kinds_of_effects(covariates: Covariates) -> Int[np.ndarray, " shared"]:
    """First comes the common one, and then each covariate's."""
    counts = [1, *_level_counts(covariates)]
    return np.repeat(np.arange(len(counts)), counts)


def memberships(covariates: Covariates, codes: Rows) -> Float[Any, "rows shared"]:
    """Which shared effects each row has."""
    xp = namespace(codes)
    parts = [xp.ones_like(codes[:, :1])]
    for axis, count in enumerate(_level_counts(covariates)):
        parts.append(codes[:, axis, None] == xp.arange(count, dtype=codes.dtype)[None])
    return xp.concatenate([part.astype(codes.dtype) for part in parts], 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Tilts(Estimate):
    """`deviations` are posterior draws less the `mode`, with one more group for the unseen."""

    name: ClassVar[str] = "tilts"
    degrees: ClassVar[float] = np.inf

    groups: Float[np.ndarray, "groups covariates"]
    functions: Float[np.ndarray, "vertices k"]
    mode: Effects
    deviations: Effects

    def given(self, codes: Codes) -> Density:
        mesh, tail = self.marginal.mesh, tail_of(self.marginal)
        rows, count = codes.reshape(-1, codes.shape[-1]), len(self.functions)
        if is_traced(codes):
            return with_tail(
                Density(mesh, self._values(rows).reshape(*codes.shape[:-1], count)), tail
            )
        memory.require(
            2 * mesh.dtype.itemsize * len(rows) * count,
            f"A law of {count:,} vertices for each of {len(rows):,} rows",
            "Ask for the law of each group once, and pass it that group's points.",
        )
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        values = self._normalized(distinct).astype(mesh.dtype)[which.reshape(codes.shape[:-1])]
        return already_normalized(mesh, to_device(values, mesh.dtype), tail)

    def _weights(self, rows: Rows) -> tuple[Any, Any]:
        """Of the shared effects, and of the groups' own."""
        is_group = (rows[:, None] == self.groups[None].astype(rows.dtype)).all(2)
        return memberships(self.covariates, rows), is_group.astype(rows.dtype)

    def _values(self, rows: Rows) -> Float[Any, "rows vertices"]:
        pairs = zip(self._weights(rows), self.mode, strict=True)
        totals: Any = sum(matmul(weights, effects.astype(rows.dtype)) for weights, effects in pairs)
        pooled = parts_in_float64(self.marginal)[1].astype(rows.dtype)
        return pooled[None] + matmul(totals, self.functions.T.astype(rows.dtype))

    def _normalized(self, rows: Rows) -> Float[np.ndarray, "rows vertices"]:
        return integrals.normalized(self.marginal.mesh.chart, self._values(rows))

    def spread(self, y: Any, codes: Codes, kind: str, size: float) -> Spread:
        mesh, chart = self.marginal.mesh, self.marginal.mesh.chart
        centre = np.asarray(self.given(codes).log_prob(y), float)
        points = np.asarray(as_points(mesh.space.read(y, mesh.dim), mesh.dim, "y"), float)
        points = np.broadcast_to(points, (*centre.shape, mesh.dim)).reshape(-1, mesh.dim)
        # Past a default mesh, the error is as at its edge.
        simplex, shares = chart.locate(
            chart.query(points if chart.is_intrinsic else chart.clip(points))
        )
        corners = chart.simplices[simplex]
        rows = np.broadcast_to(codes, (*centre.shape, codes.shape[-1])).reshape(-1, codes.shape[-1])
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        deviations = np.empty((len(self.deviations.own), len(rows)), np.float32)
        for group, row in enumerate(distinct):
            at = np.flatnonzero(which == group)
            changes = self._changes(row[None])
            deviations[:, at] = sum(
                changes[:, corners[at, k]] * shares[at, k] for k in range(shares.shape[1])
            )
        least = (self.errors[corners] * shares).sum(1).reshape(centre.shape)
        return Spread(
            centre, deviations.reshape(-1, *centre.shape) / math.sqrt(len(deviations)), least
        )

    def _changes(
        self, row: Float[np.ndarray, "1 covariates"]
    ) -> Float[np.ndarray, "draws vertices"]:
        """In one group's normalized ψ."""
        (shared,), (own,) = self._weights(row)
        draws = (
            shared @ self.deviations.shared + np.append(own, not own.any()) @ self.deviations.own
        )
        masses = mass_matrix(self.marginal.mesh.chart, self._normalized(row)[0]).sum(1)
        return draws @ (self.functions - masses @ self.functions).T

    def arrays(self) -> dict[str, Any]:
        parts = {"mode": self.mode, "deviations": self.deviations}
        return {"groups": self.groups, "functions": self.functions} | {
            f"{prefix}_{name}": array
            for prefix, part in parts.items()
            for name, array in part._asdict().items()
        }

    @classmethod
    def from_arrays(cls, archive: Archive, *fields: Any) -> Self:
        covariates, marginal, errors = fields
        groups = archive.read_finite("groups", (None, len(covariates)))
        functions = archive.read_finite("functions", (len(errors), None))
        shared, count = memberships(covariates, groups).shape[1], functions.shape[1]
        mode = Effects(
            archive.read_finite("mode_shared", (shared, count)),
            archive.read_finite("mode_own", (len(groups), count)),
        )
        draws = archive.read_finite("deviations_shared", (None, shared, count))
        own = archive.read_finite("deviations_own", (len(draws), len(groups) + 1, count))
        return cls(covariates, marginal, errors, groups, functions, mode, Effects(draws, own))
