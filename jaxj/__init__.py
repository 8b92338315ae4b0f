from jaxj.special import J, J_derivative, log_J
from jaxj.mesh import Mesh
