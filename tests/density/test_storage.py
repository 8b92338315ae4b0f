from pathlib import Path

import jax
import numpy as np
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
        ({"version": 2}, "newer jaxj"),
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
