"""Compiling ahead of the first fit."""

from skbayesmix._numerics.jit.cache import every_entry, is_saved, prune
from skbayesmix._numerics.jit.loading import load, unannounced
from skbayesmix._progress import progress
from skbayesmix._warnings import warn


def precompile(verbose: bool = True) -> None:
    """Compile all of the package for this machine now, so that no later call has to.

    The result is cached on disk, for every process that uses this installation on this kind of
    processor. Use it when building a container image, or before starting many workers. What is
    already cached is only loaded. ``python -m skbayesmix`` does the same.

    Parameters
    ----------
    verbose : bool, default=True
        Whether to show a progress bar on standard error.

    Warns
    -----
    UserWarning
        If the cache cannot be written, so that only this process has the compiled code.
    """
    entries = every_entry()
    with unannounced(), progress(len(entries), "Compiling", verbose) as advance:
        for entry in entries:
            load(entry)
            advance(1)
    prune()
    if not all(map(is_saved, entries)):
        problem = "The compiled code could not be saved, so each process will compile it again."
        warn(UserWarning(f"{problem} Set NUMBA_CACHE_DIR to a writable folder that has room."))
