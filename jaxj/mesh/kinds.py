"""What kind of mesh one is, and the questions that each kind must refuse.

These read only what is static, so they serve traced meshes and stacks of them too.
"""

from typing import Any


def measure_of(mesh: Any) -> str:
    """What its densities are per unit of: "space", "network", "surface" or "sphere"."""
    if mesh.kind == "embedded":
        return "network" if mesh.simplices.shape[-1] == 2 else "surface"
    return "sphere" if mesh.kind == "sphere" else "space"


def require_flat(mesh: Any, question: str) -> None:
    """Refuse a question that needs a density per unit of the coordinates' own volume."""
    if (measure := measure_of(mesh)) != "space":
        raise ValueError(
            f"{question} has no meaning on a {measure}, where the density is not one of the "
            "coordinates. Use hdr_level or plot_density, or study draws from sample."
        )


def require_cartesian(mesh: Any, question: str) -> None:
    """Refuse a question that needs coordinates which are linear on each simplex."""
    if measure_of(mesh) == "sphere":
        raise ValueError(
            f"{question} has no meaning, or no exact answer, in longitude and latitude on the "
            "sphere. Study draws from sample."
        )
