"""Floats that no optimizer can change.

A mesh's planes, volumes and tree are only right together. When a density is part of a model,
though, every float leaf of it gets updates and weight decay. So a mesh keeps those floats as
their bits, in integers so small that they survive being added to a floating zero.
"""

import dataclasses
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import lax

from jaxj.backend.arrays import AnyArray, is_traced

Content = TypeVar("Content")
_WORD = np.dtype(np.uint16)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sealed(Generic[Content]):
    """A pytree whose floats, all of one dtype, are stored as words."""

    words: Any
    dtype: np.dtype = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, content: Content, dtype: np.dtype) -> "Sealed[Content]":
        def seal(leaf: AnyArray) -> AnyArray:
            if leaf.dtype != dtype:
                return leaf
            if is_traced(leaf):
                return lax.bitcast_convert_type(leaf, _WORD)
            return np.array(leaf, order="C")[..., None].view(_WORD)

        return cls(jax.tree.map(seal, content), dtype)

    def open(self) -> Content:
        """The content: in NumPy, and with no copy, unless it is traced."""

        def unseal(leaf: AnyArray) -> AnyArray:
            if is_traced(leaf):
                return lax.bitcast_convert_type(leaf, self.dtype) if leaf.dtype == _WORD else leaf
            array = np.asarray(leaf, order="C")
            return array.view(self.dtype)[..., 0] if array.dtype == _WORD else array

        return jax.tree.map(unseal, self.words)
