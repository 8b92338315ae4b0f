"""Changing tuned constants for a while, in each module that defines or imports them."""

import contextlib
import sys
from unittest import mock

import jaxj  # noqa: F401


def holders(name):
    packages = "jaxj.penalized", "jaxj.recording", "jaxj.statistics"
    modules = [each for path, each in sys.modules.items() if path.startswith(packages)]
    found = [module for module in modules if name in vars(module)]
    assert found, f"There is no constant {name}."
    return found


@contextlib.contextmanager
def changed(values):
    with contextlib.ExitStack() as stack:
        for name, value in values.items():
            for module in holders(name):
                stack.enter_context(mock.patch.object(module, name, value))
        yield
