"""The `ConditionalFit` class."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import expit

from jaxj._inputs import check_level
from jaxj.backend.arrays import ArrayLike, is_traced, to_device
from jaxj.conditional import storage
from jaxj.conditional.ensemble.law import ConditionalLaw, frame_of
from jaxj.conditional.estimate import Estimate, Spread
from jaxj.data.covariates import Covariates
from jaxj.density import Density
from jaxj.density.law import require_line
from jaxj.fitting.status import has_converged, name_of

Curve = Float[Array, "*batch"]

_FROM_THE_SCALE = {"density": np.exp, "hazard": np.exp, "cdf": expit, "sf": expit}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ConditionalFit:
    """The laws of a response given its covariates. Print it to see what was assumed.

    It is a pytree with no leaves, so a compiled function may take it or close over it.

    Attributes:
        status: A `Status`, which names why the fit stopped or cannot be trusted.
        steps: The optimizer's steps.
        gain: What the covariates add to the mean log-likelihood of a row, in nats. On a line it is
            cross-validated, and errs low. In several columns it is of the rows that were fitted.
        effective_size: How many independent observations the data were taken to be worth.
        observed: For censored rows, the first and the last point that was observed. The data do
            not say where the mass past them lies. One is infinite if no row is open on its side.
        notes: The ties, rounding and atoms that were found, and any doubt about the fit.
    """

    _estimate: Estimate
    status: Any
    steps: int
    gain: float
    effective_size: float
    observed: Float[np.ndarray, "2 d"]
    notes: tuple[str, ...]

    @property
    def converged(self) -> bool:
        """Whether the search for the smoothing ran its course."""
        return has_converged(self.status)

    @property
    def marginal(self) -> Density:
        """The law of the response with no covariates, as `fit` gives it."""
        return self._estimate.marginal

    @property
    def names(self) -> tuple[str, ...] | None:
        """The covariates' names, if they had any."""
        return self._estimate.covariates.names

    def given(self, x: Any) -> ConditionalLaw | Density:
        """The law of the response for each row of covariates.

        A level that the fit never saw gets the law of a typical level, and a missing number, in a
        column that had none, is taken as its median. Each comes with a warning.

        Args:
            x: A frame or one of its rows, read by name. Or a dictionary of columns, which broadcast
                against each other. Or an array of shape (..., covariates), flat if there is one
                covariate. Numbers may be traced, in an array or in a dictionary.

        Returns:
            A batch with the shape of the rows: a `ConditionalLaw` on a line, and a `Density` for a
            response in several columns. Index it for one member.
        """
        return self._estimate.given(self._estimate.covariates.encode(x))

    def band(
        self, y: ArrayLike, x: Any, level: float = 0.95, *, kind: str = "density"
    ) -> tuple[Curve, Curve]:
        """`(lower, upper)` for the density at y, given x. It cannot be traced.

        It is the uncertainty of the estimate. For where a new response will fall, use `icdf`.

        Args:
            y: Points, which broadcast against the rows of x as in `given(x).log_prob(y)`.
            x: As for `given`.
            level: The probability that the band holds the curve at one point.
            kind: On a line, "cdf", "sf" or "hazard" for that curve's band. Or "quantile", and then
                y holds probabilities.

        Returns:
            The two ends.
        """
        check_level(level)
        if kind not in (kinds := [*_FROM_THE_SCALE, "quantile"]):
            raise ValueError(f"kind must be one of {kinds}, but is {kind!r}.")
        if kind != "density":
            require_line(self.marginal.mesh.dim, f"A band for the {kind}")
        codes = self._estimate.covariates.encode(x)
        with np.errstate(all="ignore"):
            spread = self._spread(y, codes, kind)
            ends = spread.ends(level, self._estimate.degrees, kind in ("density", "hazard"))
            if kind == "quantile":
                ends = ends.clip(*frame_of(self.marginal)[1:])
            else:
                ends = _FROM_THE_SCALE[kind](ends)
        return to_device(tuple(ends), self.marginal.mesh.dtype)

    def log_ratio(
        self, y: ArrayLike, x: Any, reference: Any, level: float = 0.95
    ) -> tuple[Curve, Curve, Curve]:
        """The log of the density at y given x, over that given `reference`, with its band.

        For cases against controls, it is the log relative risk. It cannot be traced.

        Args:
            y: As for `band`.
            x: As for `given`.
            reference: Likewise.
            level: The probability that the band holds the ratio at one point.

        Returns:
            The estimate, the lower end and the upper end. Outside the support they are NaN.
        """
        check_level(level)
        encode = self._estimate.covariates.encode
        ours, theirs = encode(x), encode(reference)
        with np.errstate(all="ignore"):
            spread = self._spread(y, ours, "density").less(self._spread(y, theirs, "density"))
            ends = spread.ends(level, self._estimate.degrees, False)
        return to_device((spread.centre, *ends), self.marginal.mesh.dtype)

    def _spread(self, y: Any, codes: Any, kind: str) -> Spread:
        if is_traced(y, codes):
            raise TypeError("A conditional fit's bands cannot be traced. Ask outside jit and vmap.")
        return self._estimate.spread(y, codes, kind, self.effective_size)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one .npz file, atomically, at exactly this path.

        For a response on a line it holds the covariates of up to 1,536 rows, and weights from which
        their responses can be worked out. So treat it as you would the data.
        """
        figures = {name: each for name, each in vars(self).items() if name != "_estimate"}
        storage.write(path, self._estimate, figures)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ConditionalFit":
        """Read what `save` wrote, with its bands and notes. Nothing is unpickled.

        Returns:
            The `ConditionalFit` that was saved.
        """
        estimate, figures = storage.read(path)
        return cls(estimate, **figures)

    def __repr__(self) -> str:
        figures = (
            f"covariates={len(self._estimate.covariates)}, status={name_of(self.status)}, "
            f"steps={self.steps}, gain={self.gain:.3g}, effective_size={self.effective_size:.6g}"
        )
        return "\n  ".join([f"ConditionalFit({figures})", *self.notes])


def covariates_of(result: ConditionalFit) -> Covariates:
    return result._estimate.covariates  # noqa: SLF001
