"""Densities given covariates."""
