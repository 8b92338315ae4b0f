"""Broadcasting a batch of members, such as densities, against a batch of rows, such as points."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxj.backend.arrays import AnyArray, is_traced, library_of, with_rank
from jaxj.backend.sharding import on_each_device, split_of

Shape = tuple[Any, ...]  # whose lengths may be symbolic


def joint_shape(batch: Shape, rows: Shape) -> Shape:
    try:
        return jnp.broadcast_shapes(batch, rows)
    except ValueError as error:
        raise ValueError(
            f"A batch of shape {batch} does not broadcast with points of batch shape {rows}. Give "
            f"each member its own point, or ask all of them about n points with the shape "
            f"{('n', *[1] * len(batch))}, followed by the coordinates' axis if points have one."
        ) from error


def over_batch(
    function: Callable[..., Any],
    members: Float[AnyArray, "*batch k"],
    rows: Any,
    axes: int,
    shared: Any,
) -> Any:
    """`function(members, rows, shared)`, broadcast over the members and the rows' first axes.

    It sees m members, of shape (m, k), and rows of shape (m, n, ...), or (1, n, ...) if they are
    the same for all. Its results have the shape (m, n, ...). Under explicit sharding each device
    works on its own part.
    """
    rank = len(joint_shape(members.shape[:-1], _shape_of(rows, axes)))
    members = with_rank(members, rank + 1)
    rows = jax.tree.map(lambda part: with_rank(part, part.ndim + rank - axes), rows)

    def flattened(members: Any, rows: Any, shared: Any) -> Any:
        return _flattened(function, members, rows, rank, shared)

    split = split_of((members, rows), rank)

    def where_it_varies(shape: Shape) -> jax.P:
        return jax.P(*(None if n == 1 else name for n, name in zip(shape, split, strict=True)))

    in_specs = where_it_varies(members.shape[:-1]), where_it_varies(_shape_of(rows, rank)), jax.P()
    return on_each_device(flattened, in_specs, jax.P(*split), members, rows, shared)


def _shape_of(rows: Any, axes: int) -> Shape:
    leaves = jax.tree.leaves(rows)
    return leaves[0].shape[:axes] if leaves else (1,) * axes


def _flattened(
    function: Callable[..., Any], members: Any, rows: Any, rank: int, shared: Any
) -> Any:
    """The axes along which the members vary become the first, and all others the second."""
    batch, own = members.shape[:-1], _shape_of(rows, rank)
    of_members = [axis for axis in range(rank) if batch[axis] != 1]
    of_rows = [axis for axis in range(rank) if batch[axis] == 1]
    order = of_members + of_rows
    member_shape = [batch[axis] for axis in of_members]
    row_shape = [own[axis] for axis in of_rows]
    are_common = all(own[axis] == 1 for axis in of_members)
    leading = [1] * len(member_shape) if are_common else member_shape

    def flatten(part: Any) -> Any:
        rest = part.shape[rank:]
        ordered = part.transpose(*order, *range(rank, part.ndim))
        whole = library_of(part).broadcast_to(ordered, (*leading, *row_shape, *rest))
        return whole.reshape(math.prod(leading), math.prod(row_shape), *rest)

    def restore(part: Any) -> Any:
        ordered = part.reshape((*member_shape, *row_shape, *part.shape[2:]))
        return ordered.transpose(*np.argsort(order).tolist(), *range(rank, ordered.ndim))

    flat_members = members.reshape(math.prod(batch), members.shape[-1])
    return jax.tree.map(restore, function(flat_members, jax.tree.map(flatten, rows), shared))


def for_each_member(
    function: Callable[[Any, Any], Any], members: Float[AnyArray, "m k"], rows: Any
) -> Any:
    """`function(member, its_rows)` for arguments as `over_batch` passes them."""
    are_common = _shape_of(rows, 1) == (1,)

    def rows_of(index: int) -> Any:
        return jax.tree.map(lambda part: part[0 if are_common else index], rows)

    if isinstance(members, np.ndarray):
        results = [function(member, rows_of(index)) for index, member in enumerate(members)]
        return jax.tree.map(lambda *parts: np.stack(parts), *results)
    if are_common:
        return jax.vmap(function, (0, None))(members, rows_of(0))
    return jax.vmap(function)(members, rows)


def member_at(members: Float[AnyArray, "*batch k"], index: Any) -> Float[Any, "..."]:
    """Indexed along the batch's axes alone. Past their end it raises an error, so loops stop."""
    places = np.arange(math.prod(members.shape[:-1])).reshape(members.shape[:-1])
    flat = members.reshape(places.size, members.shape[-1])
    if is_traced(index):
        return jnp.asarray(flat)[jnp.asarray(places)[index]]
    return flat[places[index]]
