"""Choosing the mesh, the penalty and the smoothing."""
