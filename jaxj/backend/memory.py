"""Refusing at once any work that is past a stated size.

The limit is fixed, since no portable call knows how much memory a container has left.
"""

import jax

MOST_BYTES = 16e9


class TooLarge(ValueError):
    """The work is past the limit."""


def require(needed: float, work: str, remedy: str) -> None:
    """Raises an error if so many bytes are too many."""
    if needed > MOST_BYTES:
        raise TooLarge(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory or more, and the limit is "
            f"{MOST_BYTES / 1e9:g} GB. {remedy}"
        )


def require_on(device: jax.Device, needed: float, work: str, remedy: str) -> None:
    """The same for the memory that is free on a device, if it reports that."""
    figures = device.memory_stats()
    if figures and needed > (free := figures["bytes_limit"] - figures["bytes_in_use"]):
        raise TooLarge(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory, and the {device.device_kind} "
            f"that holds the data has {free / 1e9:,.1f} GB free. {remedy}"
        )
