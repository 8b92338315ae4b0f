"""Import paths that released programs may use, for modules that now have other homes."""

import importlib
import sys
from types import ModuleType

# None is a package that only holds others.
_HOMES = {
    "data.summary": "penalized.likelihood.summary",
    "estimator": None,
    "estimator.default_mesh": "penalized.default_mesh",
    "estimator.log_concave": None,
    "estimator.log_concave.mixture": "log_concave.mixture",
    "estimator.log_concave.single": "log_concave.estimator",
    "estimator.penalized": "penalized.estimator",
    "estimator.penalties": "penalized.penalties",
    "estimator.result": "fitting.result",
    "estimator.summary": "penalized.likelihood.summary",
    "penalized.selection.default_mesh": "penalized.default_mesh",
}


def register() -> None:
    for name, home in _HOMES.items():
        path = f"jaxj.{name}"
        module = ModuleType(path) if home is None else importlib.import_module(f"jaxj.{home}")
        parent, _, child = path.rpartition(".")
        sys.modules[path] = module
        setattr(sys.modules[parent], child, module)
