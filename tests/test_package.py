"""The package as a whole: its optional parts, and its demonstration."""

import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jaxtyping
import numpy as np
import pytest

from jaxj import Mesh
from jaxj.__main__ import main
from jaxj._extras import PACKAGES
from jaxj.backend.arrays import share_out

EXTRAS = {
    "plot": "matplotlib.pyplot",
    "sklearn": "sklearn.base",
    "numpyro": "numpyro.distributions",
}


def test_import_loads_no_extra_and_changes_no_setting():
    program = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxj
        assert before.items() <= jax.config.values.items()
        assert not {"matplotlib", "sklearn", "numpyro", "shapely", "meshio"} & set(sys.modules)
        assert callable(jaxj.plot.plot_density)
    """
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(("extra", "dependency"), EXTRAS.items())
def test_a_missing_extra_says_what_to_install(extra, dependency, monkeypatch):
    monkeypatch.setitem(sys.modules, dependency, None)
    monkeypatch.delitem(sys.modules, f"jaxj.{extra}", raising=False)
    with pytest.raises(ImportError, match=f"pip install {PACKAGES[extra]}$"):
        importlib.import_module(f"jaxj.{extra}")


def test_the_advice_names_each_extras_packages():
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text()
    extras = tomllib.loads(text)["project"]["optional-dependencies"]
    for extra, packages in PACKAGES.items():
        assert packages.split() == [re.split("[<=>]", each)[0] for each in extras[extra]]


def test_a_polygon_without_its_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pythoncdt", None)
    monkeypatch.delitem(sys.modules, "jaxj.geometry.polygons", raising=False)
    monkeypatch.delattr("jaxj.geometry.polygons", raising=False)
    with pytest.raises(ImportError, match="pip install meshio pythoncdt shapely"):
        Mesh.polygon({"type": "Polygon", "coordinates": [[(0, 0), (1, 0), (0, 1)]]})


def test_the_demonstration_fits_and_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["jaxj"])
    main()
    assert "True, after" in capsys.readouterr().out
    assert (tmp_path / "faithful.png").read_bytes().startswith(b"\x89PNG")


def test_the_tests_check_shape_annotations():
    with pytest.raises(jaxtyping.TypeCheckError, match="share_out"):
        share_out(np.ones(3), np.zeros((4, 2), int), 1)
