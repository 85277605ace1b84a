"""Lets Ctrl-C end a fit during a long call, which Python would otherwise finish first."""

import contextvars
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from threading import Event, Thread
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
    abandoned = Event()
    future: Future[R] = Future()

    def call() -> None:
        _ABANDONED.set(abandoned)
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    # An executor would refuse new work once the main thread has ended, but a plain thread starts.
    thread = Thread(target=contextvars.copy_context().run, args=[call])
    try:
        thread.start()
        while not future.done():
            wait([future], _POLL_SECONDS)
    finally:
        abandoned.set()
    return future.result()
