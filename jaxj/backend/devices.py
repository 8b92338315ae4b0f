"""Which device is the host's and which is an accelerator."""

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import jax
from jax import lax


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def accelerator_of(*trees: Any) -> jax.Device | None:
    """The first of this process's accelerators that holds a leaf, if one does."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer):
            device = min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
            if is_accelerator(device):
                return device
    return None


def on_the_host() -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays and programs go to the CPU."""
    if not is_accelerator(default_device()):
        return contextlib.nullcontext()
    return jax.default_device(_first_cpu())


def by_platform(operand: Any, cpu: Callable[[Any], Any], accelerator: Callable[[Any], Any]) -> Any:
    """One of two equivalent functions, chosen when the program is lowered."""
    return lax.platform_dependent(operand, cpu=cpu, default=accelerator)


def _first_cpu() -> jax.Device:
    """Or the default device, if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()
