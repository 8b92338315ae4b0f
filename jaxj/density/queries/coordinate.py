"""The distribution function, the quantiles and the hazard of one coordinate, with any tail."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj.backend import loops
from jaxj.backend.arrays import namespace, stop_gradient
from jaxj.density.law import log_of_tail, ratio_to_survivors
from jaxj.density.queries import line
from jaxj.density.queries.projection import Projection
from jaxj.density.queries.roots import invert_distribution
from jaxj.density.tail import Product
from jaxj.mesh import Mesh
from jaxj.mesh.chart import Chart
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.integrals import Values
from jaxj.mesh.segments import Row, Segments


class _OnLine(NamedTuple):
    """exp ψ in one dimension."""

    segments: Segments

    def mirrored(self) -> "_OnLine":
        return _OnLine(self.segments.mirrored())

    def lower_tail(self, t: Row) -> Row:
        return self.segments.lower_tail(t)

    def log_lower_tail(self, t: Row) -> Row:
        return self.segments.log_lower_tail(t)

    def log_prob(self, t: Row) -> Row:
        return line.log_density(self.segments, t, t.dtype)

    def lower_quantile(self, p: Row) -> Row:
        return line.lower_quantile(self.segments, p)

    def bracket(self, p: Row) -> tuple[Row, Row]:
        return (self.lower_quantile(p),) * 2


class _Projected(NamedTuple):
    """One coordinate under exp ψ, in more dimensions."""

    law: Projection

    def mirrored(self) -> "_Projected":
        return _Projected(self.law.times(-1))

    def lower_tail(self, t: Row) -> Row:
        return self.law.cdf(t)

    def log_lower_tail(self, t: Row) -> Row:
        xp = namespace(self, t)
        mass = self.law.cdf(t)
        return xp.where(mass == 0, -np.inf, xp.log(xp.where(mass == 0, 1, mass)))

    def log_prob(self, t: Row) -> Row:
        return self.law.log_prob(t[:, None])

    def bracket(self, p: Row) -> tuple[Row, Row]:
        lower, _, upper = self.law.bracket(p)
        return lower, upper


class _Tailed(NamedTuple):
    """Either of those, mixed with that coordinate's tail."""

    body: _OnLine | _Projected
    tail: Product

    def mirrored(self) -> "_Tailed":
        columns = (self.tail.columns[0].mirrored(),)
        return _Tailed(self.body.mirrored(), self.tail._replace(columns=columns))

    def lower_tail(self, t: Row) -> Row:
        return self.tail.mixed(self.body.lower_tail(t), self.tail.columns[0].lower_tail(t))

    def log_lower_tail(self, t: Row) -> Row:
        own = self.tail.columns[0].log_lower_tail(t)
        return self.tail.log_mixed(self.body.log_lower_tail(t), own)

    def log_prob(self, t: Row) -> Row:
        return self.tail.log_mixed(self.body.log_prob(t), self.tail.columns[0].log_prob(t))

    def lower_quantile(self, p: Row) -> Row:
        """By then one part has given half of p, and neither has given more than all of it."""
        xp = namespace(self, p)
        body, tail = stop_gradient(self)
        wanted = xp.concatenate([stop_gradient(p) / 2, stop_gradient(p)])
        shares = xp.maximum(xp.exp(tail.log_shares), np.finfo(p.dtype).tiny)
        (of_body, of_tail) = (xp.minimum(wanted, share) / share for share in shares)
        from_tail = xp.where(of_tail < 1, tail.columns[0].lower_quantile(of_tail), np.inf)
        lower, upper = (xp.where(of_body < 1, end, np.inf) for end in body.bracket(of_body))
        lower = xp.minimum(lower, from_tail)[: len(p)]
        upper = xp.minimum(upper, from_tail)[len(p) :]

        def evaluate(law: _Tailed, t: Row) -> tuple[Row, Row]:
            return law.lower_tail(t), xp.exp(law.log_prob(t))

        return invert_distribution(evaluate, self, p, lower, upper, upper)


def onto(chart: Chart, values: Values, axes: tuple[int, ...]) -> Projection:
    return Projection.of(chart, values, chart.vertex_offsets()[:, np.array(axes)])


def law_of(chart: Chart, values: Values, tail: Product | None, axis: int) -> Any:
    if chart.dim == 1:
        body: Any = _OnLine(Segments.of(chart, values))
    else:
        body = _Projected(onto(chart, values, (axis,)))
    return body if tail is None else _Tailed(body, tail.take([axis]))


def cumulative(
    mesh: Mesh, values: Values, tail: Product | None, offsets: Row, axis: int, question: str
) -> Float[Array, "..."]:
    """The answer to `RealLaw._cumulative`."""
    query = _on_a_line if mesh.dim == 1 else _by_slices
    return query(mesh, values, tail, offsets, axes=offsets.ndim, axis=axis, question=question)


def _from_both_ends(
    chart: Chart, values: Values, tail: Product | None, offsets: Row, axis: int, question: str
) -> Row:
    law = law_of(chart, values, tail, axis)
    kind = type(law)
    return line.from_both_ends(question, law, offsets, kind.lower_tail, kind.log_lower_tail)


_on_a_line = on_rows(_from_both_ends, takes_batches=True)


@on_rows
def _by_slices(
    chart: Chart, values: Values, tail: Product | None, offsets: Row, axis: int, question: str
) -> Row:
    xp = namespace(values, offsets)
    law = law_of(chart, values, tail, axis)
    if question.endswith("sf"):
        law, offsets = law.mirrored(), -offsets
    if not question.startswith("log"):
        return law.lower_tail(offsets)
    return log_of_tail(xp, law.log_lower_tail(offsets), law.mirrored().lower_tail(-offsets))


def hazard_of(chart: Chart, values: Values, tail: Product | None, offsets: Row) -> Row:
    log_density = line.log_density(Segments.of(chart, values), offsets, chart.dtype)
    if tail is not None:
        log_density = tail.log_mixed(log_density, tail.columns[0].log_prob(offsets))
    log_sf = law_of(chart, values, tail, 0).mirrored().log_lower_tail(-offsets)
    return ratio_to_survivors(namespace(values, offsets), log_density, log_sf)


hazard = on_rows(hazard_of, takes_batches=True)


@on_rows
def integrated_cdf(chart: Chart, values: Values, tail: Product | None, offsets: Row) -> Row:
    of_body = line.integrated_cdf(Segments.of(chart, values), offsets)
    if tail is None:
        return of_body
    return tail.mixed(of_body, tail.columns[0].integrated_cdf(offsets))


@on_rows
def icdf(chart: Chart, values: Values, tail: Product | None, p: Row, axis: int) -> Row:
    origin = chart.frame.origin[axis]
    if tail is None:
        if chart.dim == 1:
            return line.icdf(chart, values, p)
        return onto(chart, values, (axis,)).icdf(p) + origin
    xp = namespace(values, p)
    law = law_of(chart, values, tail, axis)
    is_inner, is_low = (p > 0) & (p < 1), p <= 0.5
    beyond = xp.where(is_inner, xp.where(is_low, p, 1 - p), 0.5)
    lower, upper = tail.limits[:, axis]
    x = xp.clip(origin + from_either_end(law, beyond, is_low), lower, upper)
    return xp.where(is_inner, x, xp.where(p == 0, lower, xp.where(p == 1, upper, np.nan)))


def from_either_end(law: _Tailed | _OnLine, beyond: Row, is_low: Any) -> Row:
    """NumPy searches each half's own rows. JAX compiles one search for both."""
    xp = namespace(law, beyond)
    if xp is np:
        quantiles = np.empty_like(beyond)
        for sign, half, rows in (1, law, is_low), (-1, law.mirrored(), ~is_low):
            if rows.any():
                quantiles[rows] = sign * half.lower_quantile(beyond[rows])
        return quantiles

    def from_end(unused: None, sides: tuple[Any]) -> tuple[None, tuple[Row]]:
        return None, (loops.select(xp, sides[0], law, law.mirrored()).lower_quantile(beyond),)

    ((low, high),) = loops.scan(xp, from_end, None, (xp.array([True, False]),))
    return xp.where(is_low, low, -high)
