"""Which device is the host's and which is an accelerator, and a switch that simulates one."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax

_is_simulated = False


@contextlib.contextmanager
def simulated_accelerator() -> Iterator[jax.Device]:
    """Make the second CPU device the default, and treat it in every way as a GPU. For tests."""
    global _is_simulated
    first, *others = jax.local_devices(backend="cpu")
    if not others:
        raise RuntimeError(f"{first} is the only CPU device. Set JAX_NUM_CPU_DEVICES=2.")
    was_simulated, _is_simulated = _is_simulated, True
    try:
        with jax.default_device(others[0]):
            yield others[0]
    finally:
        _is_simulated = was_simulated


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu" or (_is_simulated and device != _first_cpu())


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
    if _is_simulated and is_accelerator(default_device()):
        return accelerator(operand)
    return lax.platform_dependent(operand, cpu=cpu, default=accelerator)


def _first_cpu() -> jax.Device:
    """Or the default device, if JAX_PLATFORMS leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()
