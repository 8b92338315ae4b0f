"""J, log J, their derivative rules, and the quadrature under them."""

from jaxj.special.function import J, J_derivative, log_J
from jaxj.special.quadrature.saddle_contour import saddle
from jaxj.special.rules import barycentric_covariance, log_J_and_mean, second_derivatives

__all__ = [
    "J",
    "J_derivative",
    "barycentric_covariance",
    "log_J",
    "log_J_and_mean",
    "saddle",
    "second_derivatives",
]
