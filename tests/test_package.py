"""The package as a whole: its layers, its optional parts, and its demonstration."""

import ast
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxj
from jaxj.__main__ import main

LAYERS = ["special", "mesh", "density", "estimator"]
EXTRAS = {"plot": "matplotlib", "sklearn": "sklearn.base", "numpyro": "numpyro.distributions"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_earlier_ones(layer):
    allowed = {"_arrays", "_pytree", *LAYERS[: LAYERS.index(layer) + 1]}
    for path in (Path(jaxj.__file__).parent / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxj."):
                assert node.module.split(".")[1] in allowed, path


def test_import_loads_no_extra_and_changes_no_setting():
    program = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxj
        assert before.items() <= jax.config.values.items()
        assert not {"matplotlib", "sklearn", "numpyro"} & set(sys.modules)
        assert callable(jaxj.plot.plot_density)
    """
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(("extra", "dependency"), EXTRAS.items())
def test_a_missing_extra_says_what_to_install(extra, dependency, monkeypatch):
    monkeypatch.setitem(sys.modules, dependency, None)
    monkeypatch.delitem(sys.modules, f"jaxj.{extra}", raising=False)
    with pytest.raises(ImportError, match=rf"jaxj\[{extra}\]"):
        importlib.import_module(f"jaxj.{extra}")


def test_the_demonstration_fits_and_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["jaxj"])
    main()
    assert "True, after" in capsys.readouterr().out
    assert (tmp_path / "faithful.png").read_bytes().startswith(b"\x89PNG")
