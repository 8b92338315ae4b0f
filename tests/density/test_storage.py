import io
import os
import stat
import tracemalloc
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxj import Density, Mesh
from tests.meshes import tilted_box

VERSION_1 = Path(__file__).parents[1] / "data" / "density_v1.npz"


def test_reads_back_bit_for_bit(dtype, rng, tmp_path):
    points = 1.7e9 + rng.normal(size=(20, 2))
    density = Density(Mesh.delaunay(points), rng.normal(size=20))
    density.save(tmp_path / "model")
    loaded = Density.load(tmp_path / "model")
    for saved, read in zip(jax.tree.leaves(density), jax.tree.leaves(loaded), strict=True):
        assert_array_equal(read, saved, strict=True)
    assert_array_equal(loaded.log_prob(points), density.log_prob(points))


def test_opens_version_1(x64):
    """The file holds exp(−x − 2y) on the unit square."""
    expected = np.log(2 / -np.expm1(-1) / -np.expm1(-2)) - 0.3 - 2 * 0.6
    assert_allclose(Density.load(VERSION_1).log_prob([0.3, 0.6]), expected, rtol=1e-13)


def test_opens_version_2(x64):
    """The file holds exp(cos x − y), interpolated, and periodic in x."""
    density = Density.load(VERSION_1.with_name("density_v2.npz"))
    assert density.mesh.periodic == (True, False)
    assert_allclose(np.diff(density.log_prob([[-np.pi, 0.5], [4 * np.pi, 0]])), 2.5)


def test_opens_version_3(x64):
    """The file holds exp(z) at the vertices of an icosahedron, on the sphere."""
    density = Density.load(VERSION_1.with_name("density_v3.npz"))
    latitude = np.arctan((1 + 5**0.5) / 2)
    logs = density.log_prob(np.degrees([[np.pi / 2, -latitude], [np.pi / 2, latitude]]))
    assert_allclose(np.diff(logs), 2 * np.sin(latitude))


def test_opens_version_4(x64):
    """The log-densities are those of the law that was saved, on its mesh and far past it."""
    density = Density.load(VERSION_1.with_name("density_v4.npz"))
    rows = pd.DataFrame({"wait": np.array([90, 900], "timedelta64[s]"), "size": [0, 50]})
    assert density.names == ("size", "wait")
    assert_allclose(density.log_prob(rows), [-5.9839665008, -34.4481142844])


def test_a_density_with_no_period_is_still_written_as_version_1(tmp_path):
    tilted_box([1.0]).save(tmp_path / "plain.npz")
    with np.load(tmp_path / "plain.npz") as new, np.load(VERSION_1) as old:
        assert new["version"] == 1 and set(new) == set(old)


@pytest.mark.parametrize("name", [f"density_v{version}.npz" for version in range(1, 5)])
@pytest.mark.slow
def test_a_flipped_bit_changes_nothing_or_is_reported(x64, name, rng, tmp_path):
    original, path = VERSION_1.with_name(name), tmp_path / "flipped"
    expected, content = Density.load(original), original.read_bytes()
    outcomes = set()
    for place in range(0, len(content), 1 + len(content) // 2500):
        flipped = bytearray(content)
        flipped[place] ^= 1 << rng.integers(8)
        path.write_bytes(flipped)
        try:
            loaded = Density.load(path)
        except ValueError as error:
            assert str(path) in str(error)
            outcomes.add("refused")
        else:
            jax.tree.map(assert_array_equal, loaded, expected)
            outcomes.add("same")
    assert outcomes == {"refused", "same"}


@pytest.mark.parametrize("member", ["unused", "vertices", "lying vertices"])
def test_a_huge_member_is_never_read(x64, member, tmp_path):
    header, path, name = io.BytesIO(), tmp_path / "huge.npz", f"{member.split()[-1]}.npy"
    shape = {"descr": "<f8", "fortran_order": False, "shape": (2**22, 2)}
    np.lib.format.write_array_header_1_0(header, shape)
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for other in set(old.namelist()) - {name}:
            new.writestr(other, old.read(other))
        new.writestr(name, header.getvalue() + bytes(64 if "lying" in member else 2**26))
    Density.load(VERSION_1)
    tracemalloc.start()
    if member == "unused":
        assert_array_equal(Density.load(path).values, Density.load(VERSION_1).values)
    else:
        with pytest.raises(ValueError, match=r"damaged.*vertices"):
            Density.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


def test_saving_keeps_a_mode_and_spares_a_pipe(tmp_path):
    density, private, pipe = tilted_box([1.0]), tmp_path / "private", tmp_path / "pipe"
    for mode in 0o600, 0o664:
        private.touch()
        private.chmod(mode)
        density.save(private)
        assert stat.S_IMODE(private.stat().st_mode) == mode and private.stat().st_size
    os.mkfifo(pipe)
    with pytest.raises(ValueError, match="not a regular file"):
        density.save(pipe)
    assert pipe.is_fifo()


def test_says_when_it_must_round():
    with pytest.warns(UserWarning, match="rounded to float32"):
        assert Density.load(VERSION_1).values.dtype == np.float32


@pytest.mark.parametrize("length", [0, 3, 500, -1])
def test_refuses_a_truncated_file(length, tmp_path):
    (tmp_path / "cut").write_bytes(VERSION_1.read_bytes()[:length])
    with pytest.raises(ValueError, match="truncated"):
        Density.load(tmp_path / "cut")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "newer jaxj"),
        ({"format": "other"}, "not a saved jaxj density"),
        ({"values": np.array([{}], object)}, "not a saved jaxj density"),
        ({"values": np.zeros(2)}, "damaged"),
    ],
)
def test_refuses_foreign_and_newer_files(change, message, tmp_path):
    with np.load(VERSION_1) as record:
        np.savez(tmp_path / "other.npz", **{**record, **change})
    with pytest.raises(ValueError, match=message):
        Density.load(tmp_path / "other.npz")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_disk(file, **arrays):
        file.write(b"part")
        raise OSError("No space left")

    path = tmp_path / "model.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fill_disk)
    with pytest.raises(OSError, match="No space"):
        tilted_box([1.0]).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"
