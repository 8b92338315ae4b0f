"""The saved form of a density. `docs/api.md` describes it."""

import os
import uuid
import warnings
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import to_device, working_dtype
from jaxj.mesh import Mesh, checks

FORMAT, VERSION = "jaxj.Density", 1
_DAMAGE = (ValueError, EOFError, OSError, NotImplementedError, zipfile.BadZipFile, zlib.error)


def write(path: str | os.PathLike[str], mesh: Mesh, values: Float[Array, " vertices"]) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(
            "Only one density with finite values can be saved. Take one from a batch with "
            "jax.tree.map, and check that its fit converged."
        )
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {path.parent} first.")
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez(
                file,
                format=FORMAT,
                version=VERSION,
                precision=mesh.vertices.dtype.name,
                vertices=mesh._exact_vertices(),
                simplices=mesh.simplices,
                values=values,
            )
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[Mesh, Float[Array, " vertices"]]:
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                record = {name: np.asarray(archive[name]) for name in archive}
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is truncated, damaged, or not a saved jaxj density. Restore it from a "
                "copy, or write it again with Density.save."
            ) from error
    if str(record.get("format")) != FORMAT:
        raise ValueError(f"{path} is not a saved jaxj density. Load a file from Density.save.")
    try:
        version = int(record["version"])
        if version <= VERSION:
            return _unpack(record, path)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged ({error!r}). Restore it from a copy, or write it again."
        ) from error
    raise ValueError(
        f"{path} has format version {version}, from a newer jaxj. This one reads up to version "
        f"{VERSION}. Upgrade jaxj."
    )


def _unpack(record: dict[str, np.ndarray], path: object) -> tuple[Mesh, Float[Array, " vertices"]]:
    vertices, simplices, values = record["vertices"], record["simplices"], record["values"]
    checks.check_indices(simplices, *vertices.shape)
    if values.shape != vertices.shape[:1] or not np.isfinite(values).all():
        raise ValueError("it does not hold one finite value for each vertex")
    if working_dtype(values) != values.dtype:
        warnings.warn(
            f"{path} holds float64, which is rounded to float32. To keep every digit, enable "
            "jax_enable_x64 before loading.",
            stacklevel=4,
        )
    precision = np.dtype(jax.dtypes.canonicalize_dtype(str(record["precision"])))
    mesh = Mesh._with_dtype(vertices, simplices.astype(int), precision)
    return mesh, to_device(values, working_dtype(values))
