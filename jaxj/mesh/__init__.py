"""Vertices and simplices, constructors, point location, and exact integrals of exp ψ."""

from jaxj.mesh.mesh import Location, Mesh

__all__ = ["Location", "Mesh"]
