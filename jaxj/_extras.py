"""Importing optional dependencies."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def requires(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import into advice on what to install."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{feature} needs an optional dependency ({error}). "
            f'Install it with: pip install "jaxj[{extra}]"'
        ) from error
