"""The import paths under `jaxj.estimator`, which released programs may use. Prefer `jaxj`."""

import importlib
import sys
from types import ModuleType

_HOMES = {
    "default_mesh": "jaxj.penalized.selection.default_mesh",
    "log_concave.mixture": "jaxj.log_concave.mixture",
    "log_concave.single": "jaxj.log_concave.estimator",
    "penalized": "jaxj.penalized.estimator",
    "penalties": "jaxj.penalized.penalties",
    "result": "jaxj.fitting.result",
    "summary": "jaxj.data.summary",
}


def _register(name: str, module: ModuleType) -> None:
    path = f"{__name__}.{name}"
    parent, _, child = path.rpartition(".")
    sys.modules[path] = module
    setattr(sys.modules[parent], child, module)


_register("log_concave", ModuleType(f"{__name__}.log_concave"))
for _name, _home in _HOMES.items():
    _register(_name, importlib.import_module(_home))
