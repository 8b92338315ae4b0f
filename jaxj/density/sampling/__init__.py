"""Exact draws within one simplex, and their pathwise derivatives."""
