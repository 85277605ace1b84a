"""Lets Ctrl-C end a fit during a long call, which Python would otherwise finish first."""

import contextvars
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

R = TypeVar("R")

_POLL_SECONDS = 0.1  # on Windows, a wait without a limit hears no signal


def interruptibly(is_long: bool, function: Callable[..., R], *arguments: Any) -> R:
    """Call a function that releases the GIL, in a thread if it is long.

    After an interrupt the call runs to its end unseen, so the caller must drop what it writes to.
    """
    if not is_long:
        return function(*arguments)
    pool = ThreadPoolExecutor(1)
    future = pool.submit(contextvars.copy_context().run, function, *arguments)
    pool.shutdown(wait=False)
    while not future.done():
        wait([future], _POLL_SECONDS)
    return future.result()
