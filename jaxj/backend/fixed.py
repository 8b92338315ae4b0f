"""Arrays that are part of a pytree's structure, where no transformation or optimizer sees them."""

import functools
import hashlib
from typing import Any, Generic, TypeVar

import jax
import numpy as np

Content = TypeVar("Content")


@jax.tree_util.register_static
class Fixed(Generic[Content]):
    """A pytree of concrete arrays, with no leaves of its own. Equal contents are equal."""

    def __init__(self, content: Content) -> None:
        self.content = content

    def __hash__(self) -> int:
        return hash(self._outline)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fixed):
            return False
        if self.content is other.content:
            return True
        return self._outline == other._outline and self._digest == other._digest

    def __getstate__(self) -> dict[str, Any]:
        """Unpickling may round the content, so what was derived from it is left behind."""
        return {"content": self.content}

    def __repr__(self) -> str:
        return f"Fixed({self.content!r})"

    @functools.cached_property
    def _outline(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.content)
        return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)

    @functools.cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha256()
        for leaf in jax.tree.leaves(self.content):
            digest.update(np.asarray(leaf).tobytes())
        return digest.digest()
