"""The saved form of a density. `docs/saving.md` describes it."""

import os
import warnings
from typing import BinaryIO

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import to_device, working_dtype
from jaxj.density.storage.archive import Archive, Damaged, write_atomically
from jaxj.geometry import checks
from jaxj.mesh import Mesh
from jaxj.mesh.polygon import PolygonMesh
from jaxj.mesh.sphere import SphereMesh

FORMAT = "jaxj.Density"
VERSION = 3  # the newest. Each density is written in the oldest that can hold it

_DOMAINS: dict[str, type[Mesh]] = {"embedded": Mesh, "polygon": PolygonMesh, "sphere": SphereMesh}

FilePath = str | os.PathLike[str]


def write(path: FilePath, mesh: Mesh, values: Float[Array, " vertices"]) -> None:
    if not np.isfinite(values).all():
        raise ValueError("Only finite values can be saved. Check that the density's fit converged.")
    record = {
        "format": FORMAT,
        "version": 1,
        "precision": mesh.dtype.name,
        "vertices": mesh.mapping.vertices(),
        "simplices": mesh.simplices,
        "values": values,
    }
    if any(mesh.periodic):
        record |= {"version": 2, "periodic": mesh.periodic}
    if mesh.mapping.is_intrinsic:
        names = {kind: name for name, kind in _DOMAINS.items()}
        record |= {"version": 3, "domain": names[type(mesh)]}
    write_atomically(path, record)


def read(path: FilePath) -> tuple[Mesh, Float[Array, " vertices"]]:
    with open(path, "rb") as file:
        try:
            return _read(file, path)
        except Damaged as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a saved jaxj density ({error}). Restore it "
                "from a copy, or write it again with Density.save."
            ) from error


def _read(file: BinaryIO, path: FilePath) -> tuple[Mesh, Float[Array, " vertices"]]:
    archive = Archive(file)
    if archive.read("format", "U", ()).item() != FORMAT:
        raise Damaged("it is in another format")
    version = archive.read("version", "iu", ()).item()
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer jaxj. This one reads up to version "
            f"{VERSION}. Upgrade jaxj."
        )
    precision = archive.read("precision", "U", ()).item()
    vertices = archive.read("vertices", "f", (None, None))
    count, dim = vertices.shape
    values = archive.read("values", "f", (count,))
    simplices = archive.read("simplices", "iu", (None, None if version == 3 else dim + 1))
    periodic = archive.read("periodic", "b", (dim,)).tolist() if version == 2 else False
    kind = _DOMAINS.get(archive.read("domain", "U", ()).item()) if version == 3 else Mesh
    if kind is None:
        raise Damaged("its domain is unknown")
    if precision not in ("float32", "float64") or not np.isfinite(values).all():
        raise Damaged("its precision is unknown, or a value is not finite")
    try:
        checks.check_indices(simplices, count, dim)
        dtype = jax.dtypes.canonicalize_dtype(precision)
        mesh = kind(vertices, simplices, periodic=periodic, dtype=dtype)
    except ValueError as error:
        raise Damaged(str(error)) from error
    if working_dtype(values).itemsize < values.itemsize:
        warnings.warn(
            f"{path} holds float64, which is rounded to float32. To keep every digit, enable "
            "jax_enable_x64 before loading.",
            stacklevel=4,
        )
    return mesh, to_device(values, working_dtype(values))
