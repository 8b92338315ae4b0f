"""What makes a set of points or a mesh unusable, each with its remedy."""

import numpy as np
from jaxtyping import Float, Int

from jaxj._inputs import describe_rows
from jaxj.geometry.facets import row_keys
from jaxj.geometry.simplices import Measures, is_flat


def check_finite(points: Float[np.ndarray, "n d"], name: str) -> None:
    bad = ~np.isfinite(points).all(1)
    if bad.any():
        raise ValueError(f"{name} has NaN or inf in {describe_rows(bad)}. Drop or fill those rows.")


def check_orientation(shape: tuple[int, ...], name: str) -> None:
    """Refuse an array that is not a table with enough rows to span its columns."""
    if len(shape) > 2:
        raise ValueError(
            f"{name} must have shape (n, d) or (n,), but has shape {shape}. If the leading axes "
            f"are chains or batches, join them: {name}.reshape(-1, {shape[-1]})."
        )
    if len(shape) != 2 or shape[1] == 0:
        raise ValueError(f"{name} must have shape (n, d) or (n,), but has shape {shape}.")
    if shape[0] <= shape[1]:
        raise ValueError(
            f"{name} has shape {shape}, which is {shape[0]} points in {shape[1]} dimensions, "
            f"and at least {shape[1] + 1} distinct points are needed. If each column is a "
            f"point, pass the transpose, {name}.T."
        )


def check_full_rank(
    spread: Float[np.ndarray, "n d"], rounding: Float[np.ndarray, " d"], name: str
) -> None:
    """Refuse points in a hyperplane. `spread.T @ spread` is their covariance."""
    scales = np.linalg.norm(spread, axis=0)
    if (scales <= rounding).any():
        raise ValueError(
            f"{name} is constant in column {(scales <= rounding).argmax()}, so it has no density. "
            "Drop that column, or supply more distinct points."
        )
    factor = np.asarray(np.linalg.qr(spread / scales, mode="r"))
    for column in range(1, len(scales)):
        slopes = np.linalg.solve(factor[:column, :column], factor[:column, column])
        noise = (rounding / scales)[: column + 1] @ np.append(np.abs(slopes), 1)
        if abs(factor[column, column]) <= noise + 1e-13:
            raise ValueError(
                f"The points of {name} are collinear or coplanar: column {column} is a linear "
                f"function of the columns before it. Drop that column, or supply at least "
                f"{len(scales) + 1} distinct points that span all {len(scales)} dimensions."
            )


def rounding_of(
    mean: Float[np.ndarray, " d"], spread: Float[np.ndarray, "n d"], dtype: np.dtype
) -> Float[np.ndarray, " d"]:
    """The rounding error in each column, for `check_full_rank`."""
    scales = np.linalg.norm(spread, axis=0)
    fine, coarse = (float(np.finfo(kind).eps) * (abs(mean) + scales) for kind in (float, dtype))
    # Against all of float32's rounding, real data with a large offset would look constant.
    return np.maximum(fine, np.minimum(coarse, 1e-5 * scales))


def check_points(points: Float[np.ndarray, "n d"], name: str) -> None:
    """Refuse points whose convex hull has no volume."""
    check_orientation(points.shape, name)
    check_finite(points, name)
    centred = points.astype(float) - points[0]
    spread = (centred - centred.mean(0)) / len(points) ** 0.5
    check_full_rank(spread, rounding_of(points.mean(0, dtype=float), spread, points.dtype), name)


def check_scale(points: Float[np.ndarray, "n d"], dtype: np.dtype, spans: bool = True) -> None:
    """Refuse coordinates that the dtype, or their reciprocals in it, cannot hold. Unless the points
    must span their space, they may be level along some axes."""
    most = float(np.finfo(dtype).max) / 1e3
    extents = np.ptp(points, axis=0)
    extremes = abs(points).max(), extents.min() if spans else extents.max()
    if extremes[0] > most or extremes[1] < 1 / most:
        scale = extremes[0] if extremes[0] > most else extremes[1]
        raise ValueError(
            f"Coordinates at a scale of {scale:.0e} are beyond the range of {dtype}. Rescale them, "
            "or enable jax_enable_x64."
        )


def is_embedded(vertices: tuple[int, ...], simplices: tuple[int, ...]) -> bool:
    """Whether arrays of these shapes are edges in the plane or in space, or triangles in space."""
    return len(vertices) == len(simplices) == 2 and 2 <= simplices[1] <= vertices[1] <= 3


def check_indices(simplices: np.ndarray, vertex_count: int, dim: int) -> None:
    fits = simplices.shape[1:] == (dim + 1,) or is_embedded((vertex_count, dim), simplices.shape)
    if not fits or len(simplices) == 0:
        others = {
            2: " A network has rows of 2.",
            3: " A surface has rows of 3, and a network of 2.",
        }
        raise ValueError(
            f"simplices must have one or more rows of {dim + 1} vertex indices, for vertices in "
            f"{dim} dimensions, but has shape {simplices.shape}.{others.get(dim, '')}"
        )
    if simplices.dtype.kind not in "iu":
        raise TypeError(f"simplices must hold integers, not {simplices.dtype}. Use astype(int).")
    bad = ((simplices < 0) | (simplices >= vertex_count)).any(1)
    if bad.any():
        raise ValueError(
            f"A vertex index is out of range in {describe_rows(bad, 'simplices')}. Indices "
            f"count from 0 to {vertex_count - 1}."
        )


def check_not_flat(
    corners: Float[np.ndarray, "simplices corners d"], rounding: Float[np.ndarray, " simplices"]
) -> None:
    flat = is_flat(corners, rounding)
    if flat.any():
        is_full = corners.shape[1] > corners.shape[2]
        raise ValueError(
            f"The mesh is flat (degenerate, with no volume) in {describe_rows(flat, 'simplices')}. "
            f"Remove those{', or build the mesh with Mesh.delaunay' if is_full else ''}."
        )


def check_no_repeats(simplices: Int[np.ndarray, "simplices corners"]) -> None:
    is_repeat = np.ones(len(simplices), bool)
    is_repeat[np.unique(row_keys(np.sort(simplices, 1)), return_index=True)[1]] = False
    if is_repeat.any():
        raise ValueError(
            f"The mesh repeats itself in {describe_rows(is_repeat, 'simplices')}. List each once, "
            "in one direction: np.unique(np.sort(simplices, axis=1), axis=0)."
        )


def check_no_folds(measures: Measures, hinges: Int[np.ndarray, "hinges 2"]) -> None:
    """Two simplices that share a facet must lie on opposite sides of it."""
    size = measures.planes.shape[1]
    normals = measures.planes.reshape(-1, size)[hinges, :-1]
    folded = (normals[:, 0] * normals[:, 1]).sum(1) > 0
    if folded.any():
        first, second = hinges[folded.argmax()] // size
        raise ValueError(
            f"Simplices {first} and {second} overlap: they lie on the same side of a facet that "
            "they share. Remove one, or build the mesh with Mesh.delaunay."
        )
