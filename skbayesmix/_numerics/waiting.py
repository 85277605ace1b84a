"""Lets Ctrl-C end a fit during a long call, which Python would otherwise finish first."""

import contextvars
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from threading import Event, Thread
from typing import Any, TypeVar

R = TypeVar("R")

# The caller wakes this often, because on Windows a wait without a timeout receives no signal.
_POLL_SECONDS = 0.1
# In a worker thread, an event that is set once the caller has stopped waiting. None elsewhere.
_ABANDONED = contextvars.ContextVar[Event | None]("abandoned", default=None)


def interruptibly(is_long: bool, function: Callable[..., R], *arguments: Any) -> R:
    """Return ``function(*arguments)``, in such a way that Ctrl-C need not wait for a long call.

    If ``is_long``, the function, which must release the GIL, runs in a worker thread while the
    caller waits. After an interrupt the worker runs on, until the function ends or makes a nested
    call of ``interruptibly``. So the caller must then discard whatever the function writes to.
    """
    enclosing_call = _ABANDONED.get()
    if enclosing_call is not None and enclosing_call.is_set():
        raise CancelledError
    if not is_long or enclosing_call is not None:
        return function(*arguments)
    abandoned = Event()
    future: Future[R] = Future()

    def call() -> None:
        """Run the function in the worker thread, and put its result or error in the future."""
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
