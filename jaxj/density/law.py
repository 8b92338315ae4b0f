"""What every law derives from its log-density."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxj._arrays import ArrayLike, is_on_host, to_device


class Law:
    def log_prob(self, x: ArrayLike, /) -> Float[Array, "*batch"]:
        raise NotImplementedError

    def prob(self, x: ArrayLike) -> Float[Array, "*batch"]:
        """The density."""
        return exp(self.log_prob(x))


def exp(logs: Float[Array, "..."]) -> Float[Array, "..."]:
    """`jnp.exp`, which for a concrete array does not compile for each new shape."""
    if not is_on_host(logs):
        return jnp.exp(logs)
    with np.errstate(over="ignore"):
        return to_device(np.exp(np.asarray(logs)), logs.dtype)
