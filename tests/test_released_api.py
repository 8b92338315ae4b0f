"""The names that a release's manual showed keep working."""

import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import jaxj

LINES = (Path(__file__).parent / "data" / "released_api.txt").read_text().splitlines()


def find(path):
    module, names = path.split(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        if not hasattr(found, name):
            return found.__dataclass_fields__[name]
        found = getattr(found, name)
    return found


@pytest.mark.parametrize("line", LINES, ids=lambda line: re.split(r"[( ]", line)[0])
def test_is_still_there(line):
    path, _, arguments = line.removesuffix(")").partition("(")
    found = find(path)
    if "(" not in line:
        return
    parameters = dict(inspect.signature(found).parameters)
    parameters.pop("self", None)
    order = list(parameters)
    for place, argument in enumerate(filter(None, arguments.split(", "))):
        name, _, default = argument.lstrip("*").partition("=")
        parameter = parameters.pop(name)
        assert parameter.kind != parameter.POSITIONAL_ONLY
        if not argument.startswith("*"):
            assert order[place] == name and parameter.kind == parameter.POSITIONAL_OR_KEYWORD
        if default:
            assert repr(parameter.default) == default
    assert all(added.default is not added.empty for added in parameters.values())


def test_a_mixed_marginal_has_its_parts_and_proportions():
    mesh = jaxj.Mesh.grid([0, 0], [1, 2], 2)
    components = [jaxj.Density(mesh, [0, 0, 0, 0]), jaxj.Density(mesh, [0, 1, 0, 1])]
    marginal = jaxj.Mixture(components, [1, 3]).marginal(1)
    np.testing.assert_allclose(marginal.proportions, [0.25, 0.75], rtol=1e-6)
    masses = [part.cdf(1.0) for part in marginal.parts]
    np.testing.assert_allclose(masses, [0.5, np.expm1(0.5) / np.expm1(1)], rtol=1e-6)
