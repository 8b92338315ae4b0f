"""The base of the pytrees whose constructors check and derive things."""

import equinox as eqx


class Module(eqx.Module):
    """An immutable pytree that compares and hashes by identity, so it can key a dictionary."""

    __eq__ = object.__eq__
    __hash__ = object.__hash__
