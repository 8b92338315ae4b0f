"""Exact integrals of log-linear functions over simplices, and densities built on them.

Each layer imports only from those before it: `special` (J), `mesh`, `density`, `estimator`.
The adapters `jaxj.plot`, `jaxj.sklearn` and `jaxj.numpyro` load when they are first used.
"""

import importlib
from types import ModuleType

from jaxj.density import ContinuousCategorical, Density, Mixture, SmoothedDensity
from jaxj.estimator.default_mesh import default_mesh
from jaxj.estimator.log_concave.mixture import MixtureFit, fit_log_concave_mixture
from jaxj.estimator.log_concave.single import fit_log_concave, smooth_log_concave
from jaxj.estimator.penalized import fit
from jaxj.estimator.result import ConvergenceWarning, Fit
from jaxj.estimator.summary import Summary, summarize
from jaxj.mesh import Mesh
from jaxj.special import J, J_derivative, log_J

__version__ = "0.1.0"

__all__ = [
    "ContinuousCategorical",
    "ConvergenceWarning",
    "Density",
    "Fit",
    "J",
    "J_derivative",
    "Mesh",
    "Mixture",
    "MixtureFit",
    "SmoothedDensity",
    "Summary",
    "default_mesh",
    "fit",
    "fit_log_concave",
    "fit_log_concave_mixture",
    "log_J",
    "smooth_log_concave",
    "summarize",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("numpyro", "plot", "sklearn"):
        return importlib.import_module(f"jaxj.{name}")
    raise AttributeError(f"module 'jaxj' has no attribute {name!r}")
