"""A stand-in for a GPU. It checks where work goes, and says nothing of a GPU's speed."""

import contextlib
from unittest import mock

import jax

from jaxj.backend import devices
from jaxj.conditional.ensemble import descent


@contextlib.contextmanager
def simulated_accelerator():
    """Make the second CPU device the default, and have jaxj treat it in every way as a GPU."""
    host, device, *_ = jax.local_devices(backend="cpu")

    def platform_dependent(operand, cpu, default):
        return (cpu if devices.default_device() == host else default)(operand)

    with (
        mock.patch.object(devices, "is_accelerator", lambda each: each != host),
        mock.patch.object(devices, "lax", mock.Mock(platform_dependent=platform_dependent)),
        jax.default_device(device),
    ):
        yield device


def devices_that_train(monkeypatch):
    """A set, which gathers each device on which an ensemble's networks take steps."""
    used, descend = set(), descent.descend

    def watched(*arguments):
        state = descend(*arguments)
        used.update(state.mean.gains.devices())
        return state

    monkeypatch.setattr(descent, "descend", watched)
    return used
