"""Importing optional dependencies."""

import contextlib
from collections.abc import Iterator

# The advice names these, since it has to work however jaxj itself was installed.
PACKAGES = {
    "numpyro": "numpyro",
    "plot": "loky matplotlib",
    "sklearn": "scikit-learn",
    "spatial": "meshio pythoncdt shapely",
}


@contextlib.contextmanager
def requires(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import into advice on what to install."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{feature} needs the packages of the extra jaxj[{extra}] ({error}). "
            f"Install them with: pip install {PACKAGES[extra]}"
        ) from error
