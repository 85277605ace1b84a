"""Sends a large value to the workers that lack it, in place of sending it with every task.

joblib cannot address a worker. So a task first travels with the parcel's label alone, unless
nobody has the contents yet. A worker that does not know the label says so, and the task is sent
again with the contents. Threads share the parcel itself.
"""

import threading
import uuid
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_KEPT_SECONDS = 30.0  # after its last use, a worker forgets a value
_received: dict[str, tuple[Any, threading.Timer]] = {}
_lock = threading.Lock()


class Parcel(Generic[T]):
    """A value, whose pickle holds it only if it is ``enclosed``."""

    def __init__(self, value: T) -> None:
        self._label = uuid.uuid4().hex
        self._value: T | None = value  # in the process that made it
        self._contents: T | None = None  # what travels, through any number of pickles

    def enclosed(self) -> "Parcel[T]":
        """Return the same parcel for a worker that has to receive the value."""
        parcel = object.__new__(type(self))
        vars(parcel).update(vars(self), _contents=self._value)
        return parcel

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_value": None}

    def open(self) -> T | None:
        """Return the value, or None in a process that has not received it."""
        if self._value is not None:
            return self._value
        with _lock:
            if known := _received.get(self._label):
                value, timer = known
                timer.cancel()
            elif self._contents is None:
                return None
            else:
                value = self._contents
            timer = threading.Timer(_KEPT_SECONDS, _received.pop, [self._label, None])
            timer.daemon, _received[self._label] = True, (value, timer)
            timer.start()
        return value
