"""Covariances, quantiles and Gaussian mixtures of weighted points, on plain arrays."""
