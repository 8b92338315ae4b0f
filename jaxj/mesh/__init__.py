"""Vertices and simplices, constructors, point location, and exact integrals of exp ψ."""

from jaxj.mesh.mesh import Mesh

__all__ = ["Mesh"]
