from jaxj.density import ContinuousCategorical, Density, SmoothedDensity
from jaxj.estimator.default_mesh import default_mesh
from jaxj.estimator.penalized import fit
from jaxj.estimator.result import ConvergenceWarning, Fit
from jaxj.estimator.summary import Summary, summarize
from jaxj.mesh import Mesh
from jaxj.special import J, J_derivative, log_J
