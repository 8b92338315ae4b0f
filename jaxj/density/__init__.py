"""Distributions: evaluation, sampling, moments, marginals, saving and loading."""

from jaxj.density.categorical import ContinuousCategorical
from jaxj.density.density import Density
from jaxj.density.mixture import Mixture
from jaxj.density.smoothed import SmoothedDensity

__all__ = ["ContinuousCategorical", "Density", "Mixture", "SmoothedDensity"]
