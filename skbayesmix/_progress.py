"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(total: int, description: str, verbose: int) -> Iterator[Callable[[int], object]]:
    """Show a progress bar of ``total`` steps on standard error, if ``verbose`` is nonzero.

    The context yields a function that advances the bar by a given number of steps.
    """
    if not verbose:
        yield lambda _steps: None
        return
    from tqdm.auto import tqdm  # imported late, because the import may warn in a notebook

    with tqdm(total=total, desc=description) as bar:
        yield bar.update
