"""Refusing work that would not fit in memory, before the system ends the process for it."""

import contextlib
from pathlib import Path

import psutil

_ALWAYS_THERE = 2**26  # bytes, for which nobody is asked
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def available() -> float:
    """The bytes that this process can still take, within any limit on it or on its container."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # there is no container, or no limit
            room.append(int(Path(path).read_text()) - used.rss)
    if hasattr(process, "rlimit"):
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return max(min(room), 0)


class TooLarge(ValueError):
    """The work would not fit in memory."""


def require(needed: float, work: str, remedy: str) -> None:
    """Raises an error unless so many bytes are free."""
    if needed > _ALWAYS_THERE and needed > (free := available()):
        raise TooLarge(
            f"{work} needs about {needed / 1e9:,.1f} GB of memory or more, and "
            f"{free / 1e9:,.1f} GB are free. {remedy}"
        )
