"""Factors and iterative solves, in NumPy or in JAX. Nothing here knows of statistics."""
