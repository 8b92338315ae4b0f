"""Scoring traced rows. The links of numbers are padded to one shape and share one compiled loop,
since each would otherwise take seconds to compile."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxj.chain.chain import Chain, Rows
from jaxj.chain.links import NumberLink, log_mean_density
from jaxj.conditional.ensemble import features
from jaxj.conditional.ensemble.model import Model
from jaxj.data.covariates import Covariates
from jaxj.mesh.segments import Segments

Row = Float[np.ndarray, " knots"]


def stack_of(chain: Chain) -> Model | None:
    """The models of the links of numbers, along a first axis. All read the same features."""
    models = [link.model for link in chain.links if isinstance(link, NumberLink)]
    if not models:
        return None
    points = max(len(model.kernel.points) for model in models)
    segments = max(len(model.axis.marginal.body.segments.ends) for model in models)
    knots = max(len(model.axis.marginal.tail.columns[0].knots) for model in models)
    padded = [
        _refined(_widened(model, models[-1].covariates, points), segments + 1, knots)
        for model in models
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *padded)


def parts(chain: Chain, stack: Model | None, rows: Rows, has_cells: bool) -> Rows:
    """Each column's log-density given those before it. A row with a gap is NaN."""
    has_gap = jnp.isnan(rows).any(1, keepdims=True)
    rows = chain.recorded(jnp.where(has_gap, 0, rows))
    inputs, dtype = chain.inputs(rows), np.dtype(rows.dtype)
    found: dict[int, Any] = {}
    cells = {}
    for k, link in enumerate(chain.links):
        if isinstance(link, NumberLink):
            cells[k] = jnp.stack(link.grain.image(rows[:, k]))
        else:
            found[k] = link.log_prob(inputs, dtype, rows[:, k])
    if stack is not None:
        own = features.of(stack.covariates, inputs[:, : len(stack.covariates)])

        def of_link(each: tuple[Model, Any]) -> Float[Array, " rows"]:
            model, (latent, widths, slopes) = each
            return jnp.log(slopes) + log_mean_density(
                model,
                lambda masses: model.heads_at(own, masses),
                latent,
                widths if has_cells else None,
            )

        logs = jax.lax.map(of_link, (stack, jnp.stack([*cells.values()])))
        found |= dict(zip(cells, logs, strict=True))
    return jnp.where(has_gap, np.nan, jnp.stack([found[k] for k in sorted(found)], 1))


def _widened(model: Model, covariates: Covariates, points: int) -> Model:
    """The same law, for more covariates and with more points in its kernel."""
    own, own_waves = features.sources(model.covariates)
    sources, is_wave = features.sources(covariates)
    places = np.flatnonzero(sources < len(model.covariates))
    plain = int(np.count_nonzero(~is_wave) - np.count_nonzero(~own_waves))
    kernel, spare = model.kernel, (0, points - len(model.kernel.points))
    kernel = kernel._replace(
        inverse_lengths=np.pad(kernel.inverse_lengths, (0, plain)),
        points=np.pad(kernel.points, [spare, (0, plain)]),
        weights=np.pad(kernel.weights, [spare, (0, 0)]),
        slopes=np.pad(kernel.slopes, [(0, plain), (0, 0)]),
    )

    def moved(array: Float[np.ndarray, "members inputs ..."]) -> np.ndarray:
        """The last input is the member's centre."""
        wide = np.zeros((len(array), features.width(covariates) + 1, *array.shape[2:]), array.dtype)
        wide[:, _with_last(places)] = array[:, _with_last(np.arange(len(own)))]
        return wide

    old = model.networks.parameters
    new = old._replace(gains=moved(old.gains), first=moved(old.first), direct=moved(old.direct))
    return Model(covariates, model.axis, kernel, model.networks._replace(parameters=new))


def _with_last(places: Int[np.ndarray, " k"]) -> Int[np.ndarray, " more"]:
    return np.append(places, -1)


def _refined(model: Model, vertices: int, knots: int) -> Model:
    """The same law, with so many vertices in its marginal's mesh, and knots in its tail."""
    body, tail = marginal = model.axis.marginal
    ends, values = (np.append(each[:, 0], each[-1, 1]) for each in body.segments)
    ends, values = _subdivided(ends, values, vertices)
    segments = Segments(*(np.column_stack([each[:-1], each[1:]]) for each in (ends, values)))
    (column,) = tail.columns
    places, values = _subdivided(column.knots, column.values, knots)
    tail = tail._replace(columns=(column._replace(knots=places, values=values),))
    marginal = marginal._replace(body=body._replace(segments=segments), tail=tail)
    return model._replace(axis=model.axis._replace(marginal=marginal))


def _subdivided(knots: Row, values: Row, count: int) -> tuple[Any, Any]:
    """A piecewise linear function, with the new knots in its longest piece."""
    longest = np.diff(knots).argmax()
    added = np.linspace(knots[longest], knots[longest + 1], count - len(knots) + 2)[1:-1]
    return (
        np.insert(knots, longest + 1, added),
        np.insert(values, longest + 1, np.interp(added, knots, values)),
    )
