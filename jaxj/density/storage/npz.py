"""The saved form of a density. `docs/saving.md` describes it."""

import contextlib
import dataclasses
import json
import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj.backend.arrays import to_device, working_dtype
from jaxj.density.storage.archive import Archive, Damaged, write_atomically
from jaxj.density.tail import Tail
from jaxj.geometry import checks
from jaxj.mesh import Mesh
from jaxj.mesh.mesh import in_space, of_kind
from jaxj.space import Space, times

FORMAT = "jaxj.Density"
VERSION = 4  # the newest. Each density is written in the oldest that can hold it

FilePath = str | os.PathLike[str]
Parts = tuple[Mesh, Float[Array, " vertices"], Tail | None]


def write(path: FilePath, mesh: Mesh, values: Float[Array, " vertices"], tail: Tail | None) -> None:
    write_atomically(path, record_of(mesh, values, tail))


def record_of(mesh: Mesh, values: Float[Array, " vertices"], tail: Tail | None) -> dict[str, Any]:
    if not np.isfinite(values).all():
        raise ValueError("Only finite values can be saved. Check that the density's fit converged.")
    record = {
        "format": FORMAT,
        "version": 1,
        "precision": mesh.dtype.name,
        "vertices": mesh.chart.vertices(),
        "simplices": mesh.simplices,
        "values": values,
    }
    if any(mesh.periodic):
        record |= {"version": 2, "periodic": mesh.periodic}
    domain = mesh.kind
    if domain != "flat":
        record |= {"version": 3, "domain": domain}
    if tail is not None or mesh.space != Space():
        text = json.dumps(dataclasses.asdict(mesh.space))
        record |= {"version": 4, "periodic": mesh.chart.topology.periodic, "domain": domain}
        record |= {"space": np.frombuffer(text.encode(), np.uint8), "has_tail": tail is not None}
    if tail is not None:
        record |= {f"tail_{name}": array for name, array in tail._asdict().items()}
    return record


def read(path: FilePath) -> Parts:
    with opened(path, "density", "Density.save") as archive:
        return parts_in(archive, path)


@contextlib.contextmanager
def opened(path: FilePath, noun: str, writer: str) -> Iterator[Archive]:
    with open(path, "rb") as file:
        try:
            yield Archive(file)
        except Damaged as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a saved jaxj {noun} ({error}). Restore it "
                f"from a copy, or write it again with {writer}."
            ) from error


def version_of(archive: Archive, path: FilePath, name: str, newest: int) -> int:
    if (found := archive.read("format", "U", ()).item()) != name:
        raise Damaged(f"it is in another format, {found!r}")
    version = archive.read("version", "iu", ()).item()
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, from a newer jaxj. This one reads up to version "
            f"{newest}. Upgrade jaxj."
        )
    return version


def parts_in(archive: Archive, path: FilePath) -> Parts:
    version = version_of(archive, path, FORMAT, VERSION)
    precision = archive.read("precision", "U", ()).item()
    vertices = archive.read("vertices", "f", (None, None))
    count, dim = vertices.shape
    values = archive.read("values", "f", (count,))
    simplices = archive.read("simplices", "iu", (None, None if version >= 3 else dim + 1))
    periodic = archive.read("periodic", "b", (dim,)).tolist() if version in (2, 4) else False
    kind = archive.read("domain", "U", ()).item() if version >= 3 else "flat"
    if precision not in ("float32", "float64") or not np.isfinite(values).all():
        raise Damaged("its precision is unknown, or a value is not finite")
    try:
        checks.check_indices(simplices, count, dim)
        dtype = jax.dtypes.canonicalize_dtype(precision)
        mesh = of_kind(kind, vertices, simplices, periodic, dtype)
    except ValueError as error:
        raise Damaged(str(error)) from error
    tail = None
    if version == 4:
        mesh = in_space(mesh, _read_space(archive, mesh.dim))
        tail = _read_tail(archive, dim) if archive.read("has_tail", "b", ()) else None
    if working_dtype(values).itemsize < values.itemsize:
        warnings.warn(
            f"{path} holds float64, which is rounded to float32. To keep every digit, enable "
            "jax_enable_x64 before loading.",
            stacklevel=4,
        )
    return mesh, to_device(values, working_dtype(values)), tail


def _read_space(archive: Archive, dim: int) -> Space:
    try:
        record = json.loads(archive.read("space", "u", (None,)).tobytes())
        names, units = (record[key] and tuple(record[key]) for key in ("names", "units"))
        crs = record["crs"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise Damaged("its names cannot be read") from error
    lists = [part for part in (names, units) if part is not None]
    are_whole = all(isinstance(part, tuple) and len(part) == dim for part in lists)
    texts = [entry for part in lists for entry in part] if are_whole else [None]
    if not all(isinstance(text, str) for text in [*texts, "" if crs is None else crs]):
        raise Damaged("its names do not suit its columns")
    if not set(units or ()) <= set(times.MEANINGS):
        raise Damaged("a unit is unknown")
    return Space(names, units, crs)


def _read_tail(archive: Archive, dim: int) -> Tail:
    shapes = (), (2, dim), (dim,), (dim,), (dim, None), (dim, None)
    members = zip(Tail._fields, shapes, strict=True)
    tail = Tail(*(archive.read(f"tail_{name}", "f", shape) for name, shape in members))
    is_finite = all(np.isfinite(part).all() for part in (tail.log_odds, *tail[2:]))
    is_matched = tail.knots.shape == tail.values.shape and tail.knots.shape[1] > 2
    steps = np.diff(tail.knots), np.diff(tail.limits, axis=0), tail.scales
    if not (is_finite and is_matched and all((step > 0).all() for step in steps)):
        raise Damaged("its tail is no law")
    return tail
