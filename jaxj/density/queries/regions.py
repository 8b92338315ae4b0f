"""The density that bounds a region of given mass."""

from typing import Any

from jaxtyping import Float

from jaxj._arrays import AnyArray, ArrayLike, is_traced, namespace
from jaxj._inputs import as_real
from jaxj.density.queries.projection import Projection
from jaxj.mesh.dispatch import on_rows
from jaxj.mesh.mapping import Mapping


def as_masses(mass: ArrayLike) -> Float[AnyArray, "*batch"]:
    shares = as_real(mass, "mass")
    if not is_traced(shares) and not ((shares >= 0) & (shares <= 1)).all():
        raise ValueError(f"mass must be from 0 to 1, such as 0.9, but is {mass}.")
    return shares


@on_rows
def hdr_level(
    mapping: Mapping, values: Float[AnyArray, " vertices"], mass: Float[AnyArray, " n"]
) -> Float[Any, " n"]:
    """A quantile of −ψ(X)."""
    xp = namespace(values, mass)
    depth = Projection.of(mapping, values, -values[:, None]).icdf(mass)
    return xp.exp(-depth)
