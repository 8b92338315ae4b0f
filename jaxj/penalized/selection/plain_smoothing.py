"""About the smoothing of most evidence for the plain penalty, judged from an adapted fit.

It is only reported, so it is found with no further fit. It is typically within a factor of two of
what a search with the plain penalty finds, and within five in nine cases of ten.
"""

from jaxj.backend import loops
from jaxj.backend.arrays import share_out
from jaxj.penalized.penalties.curvature import Curvature
from jaxj.penalized.penalties.hinges import MAX_WEIGHT
from jaxj.penalized.penalties.interface import Scalar, Vector
from jaxj.penalized.solver.problem import Problem

# Of a unit length, in judging the plain penalty's smoothing. A sharp cut-off would give 1/π, and
# the penalty's gradual one lets a little more through.
MODES_PER_WAVENUMBER = 0.4

_STEPS = 20
_TINY = 1e-300


def estimate(plain: Problem[Curvature], values: Vector, size: Scalar) -> Scalar:
    """Where the plain penalty's energy equals its degrees of freedom.

    Weyl's law counts those with no factorization: where the density is f, a fit resolves
    wavenumbers up to (f / smoothing)^¼.
    """
    xp = plain.xp
    penalty = plain.penalty
    dim = plain.simplices.shape[1] - 1
    volumes = share_out(plain.volumes, plain.simplices, len(values))
    by_hinge = size * penalty.weights * penalty.residuals(values) ** 2
    unit_energies = share_out(by_hinge, penalty.couplings(), len(values))
    densities = xp.exp(values)
    counts = size * densities * volumes

    def balanced(smoothing: Scalar) -> Scalar:
        modes = volumes * (MODES_PER_WAVENUMBER * (densities / smoothing) ** 0.25) ** dim
        modes /= 1 + modes  # a vertex has at most one
        # The plain fit would round off a sharp feature, the more so the fewer data hold it up.
        energies = smoothing * unit_energies
        affordable = modes**0.75 * counts**0.25
        rounded_off = xp.minimum(energies, affordable**0.75 * energies**0.25)
        ratio = modes.sum() / (rounded_off.sum() + _TINY)
        return xp.minimum(smoothing * ratio, MAX_WEIGHT / size)

    return loops.repeat(xp, _STEPS, balanced, 1 / size)
