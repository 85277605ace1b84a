"""Lets Ctrl-C end a fit during a long call, which Python would otherwise finish first."""

import contextvars
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from threading import Event
from typing import Any, TypeVar

R = TypeVar("R")

_POLL_SECONDS = 0.1  # on Windows, a wait without a limit hears no signal
_ABANDONED = contextvars.ContextVar[Event | None]("abandoned", default=None)


def interruptibly(is_long: bool, function: Callable[..., R], *arguments: Any) -> R:
    """Call a function that releases the GIL, in a thread if it is long.

    After an interrupt the call runs on unseen, to its end or to its own next call of this one, so
    the caller must drop what it writes to.
    """
    if (outer := _ABANDONED.get()) is not None and outer.is_set():
        raise CancelledError
    if not is_long or outer is not None:
        return function(*arguments)
    pool, context, abandoned = ThreadPoolExecutor(1), contextvars.copy_context(), Event()
    context.run(_ABANDONED.set, abandoned)
    try:
        future = pool.submit(context.run, function, *arguments)
        while not future.done():
            wait([future], _POLL_SECONDS)
    finally:
        abandoned.set()
        pool.shutdown(wait=False)
    return future.result()
