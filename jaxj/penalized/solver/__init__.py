"""Minimizing the penalized loss, for one mesh and one penalty."""
