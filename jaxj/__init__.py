"""Exact integrals of log-linear functions over simplices, and densities built on them.

The adapters `jaxj.plot`, `jaxj.sklearn` and `jaxj.numpyro` load when they are first used.
"""

import importlib
from types import ModuleType

from jaxj.chain.estimator import fit_table
from jaxj.chain.law import TableLaw
from jaxj.chain.result import TableFit
from jaxj.conditional.estimator import fit_conditional
from jaxj.conditional.result import ConditionalFit
from jaxj.data.censored import Censored
from jaxj.density import ContinuousCategorical, Density, Mixture, SmoothedDensity
from jaxj.fitting.result import AtomWarning, ConvergenceWarning, Fit
from jaxj.fitting.status import Status
from jaxj.log_concave.estimator import fit_log_concave, smooth_log_concave
from jaxj.log_concave.inference.roc import RocCurve, roc_curve
from jaxj.log_concave.inference.two_sample import TwoSampleResult, two_sample_test
from jaxj.log_concave.mixture import MixtureFit, fit_log_concave_mixture
from jaxj.mesh import Mesh
from jaxj.penalized.default_mesh import default_mesh
from jaxj.penalized.estimator import fit
from jaxj.penalized.likelihood.summary import Summary, summarize
from jaxj.special import J, J_derivative, log_J

__version__ = "0.2.0"

__all__ = [
    "AtomWarning",
    "Censored",
    "ConditionalFit",
    "ContinuousCategorical",
    "ConvergenceWarning",
    "Density",
    "Fit",
    "J",
    "J_derivative",
    "Mesh",
    "Mixture",
    "MixtureFit",
    "RocCurve",
    "SmoothedDensity",
    "Status",
    "Summary",
    "TableFit",
    "TableLaw",
    "TwoSampleResult",
    "default_mesh",
    "fit",
    "fit_conditional",
    "fit_log_concave",
    "fit_log_concave_mixture",
    "fit_table",
    "log_J",
    "roc_curve",
    "smooth_log_concave",
    "summarize",
    "two_sample_test",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("numpyro", "plot", "sklearn"):
        return importlib.import_module(f"jaxj.{name}")
    raise AttributeError(f"module 'jaxj' has no attribute {name!r}")
