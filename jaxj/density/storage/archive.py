"""Reading and writing .npz files, where a file may be damaged and a write may fail."""

import contextlib
import copy
import math
import os
import stat
import struct
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

_MAX_EXPANSION = 100  # `save` does not compress, and no mesh compresses this well
_MAX_TEXT_BYTES = 256
_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
_SIGNS_OF_DAMAGE = (
    ArithmeticError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class Damaged(Exception):
    """What is wrong with a file."""


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except _SIGNS_OF_DAMAGE as error:
        raise Damaged(str(error)) from error


class Archive:
    """Reads one member at a time, and only once its declared size has been checked."""

    def __init__(self, file: BinaryIO) -> None:
        self._most_bytes = _MAX_EXPANSION * os.fstat(file.fileno()).st_size
        with _as_damage():
            self._zip = zipfile.ZipFile(file)
        self._prefix = ""

    def under(self, prefix: str) -> "Archive":
        """The members whose names start so, by the rest of their names."""
        part = copy.copy(self)
        vars(part).update(_prefix=self._prefix + prefix)
        return part

    def read_finite(self, name: str, shape: tuple[int | None, ...]) -> np.ndarray:
        if not np.isfinite(array := self.read(name, "f", shape)).all():
            raise Damaged(f"{name} is not finite")
        return array

    def read(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> np.ndarray:
        """An array whose dtype is of one of these kinds. None in the shape is any length."""
        with _as_damage():
            entry = self._zip.getinfo(f"{self._prefix}{name}.npy")
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise Damaged(f"{name} is compressed by an unknown method")
            if entry.file_size > self._most_bytes:
                raise Damaged(f"{name} claims {entry.file_size} bytes, far more than the file has")
            with self._zip.open(entry) as member:
                found, is_fortran, dtype = _HEADER_READERS[npy.read_magic(member)](member)
                fits = len(found) == len(shape) and all(
                    wanted in (None, length) for wanted, length in zip(shape, found, strict=True)
                )
                if not fits or dtype.kind not in kinds or dtype.itemsize > _MAX_TEXT_BYTES:
                    raise Damaged(f"{name} has the wrong shape or type")
                size = math.prod(found) * dtype.itemsize
                if member.tell() + size != entry.file_size:
                    raise Damaged(f"{name} is not as long as its shape says")
                content = member.read(size + 1)  # reading past the end verifies the checksum
            array = np.frombuffer(content, dtype).reshape(found, order="F" if is_fortran else "C")
            return array.astype(dtype.newbyteorder("="))


def write_atomically(path: str | os.PathLike[str], record: dict[str, Any]) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else ValueError
        raise error(f"Cannot save to {path}, which is not a regular file. Choose another path.")
    old_mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")

    def create(name: str, flags: int) -> int:
        """Until it has the old file's mode, the new one is private."""
        return os.open(name, flags, 0o666 if old_mode is None else 0o600)

    try:
        with open(temporary, "xb", opener=create) as file:
            np.savez(file, **record)
            file.flush()
            os.fsync(file.fileno())
        if old_mode is not None:
            temporary.chmod(old_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
