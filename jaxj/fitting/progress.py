"""A progress bar for terminals and notebooks."""

import contextlib
from collections.abc import Callable, Iterator

# Unlike tqdm.auto, this draws in a notebook that has no widgets.
from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(
    shown: bool, title: str, unit: str, total: int | None = None
) -> Iterator[Callable[..., None]]:
    """Yields a function that counts one unit of work, and shows its keyword arguments."""
    if not shown:
        yield lambda **figures: None
        return

    with tqdm(desc=title, unit=f" {unit}", total=total) as bar:

        def report(**figures: str) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update()

        yield report
