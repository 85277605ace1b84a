"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(total: int, description: str, verbose: int) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar on standard error, or does nothing."""
    if not verbose:
        yield lambda _steps: None
        return
    from tqdm.auto import tqdm  # importing it in a notebook may warn, so only when asked

    with tqdm(total=total, desc=description) as bar:
        yield bar.update
