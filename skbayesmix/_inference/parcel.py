"""Sends a large value only to the workers that lack it, instead of sending it with every task.

joblib cannot address a particular worker. So a task first travels with the parcel's label alone,
unless no worker has the contents yet. A worker that does not know the label says so, and the task
is sent again with the contents. Threads share the parcel itself.
"""

import threading
import uuid
from typing import Any, Generic, TypeVar

T = TypeVar("T")

# A worker forgets a value so many seconds after it last used the value.
_KEPT_SECONDS = 30.0
# The values that this process has received, by label, each with the timer that will remove it.
_received: dict[str, tuple[Any, threading.Timer]] = {}
_lock = threading.Lock()


class Parcel(Generic[T]):
    """A labelled value that is left out of pickles, except those of an ``enclosed`` copy."""

    def __init__(self, value: T) -> None:
        """Wrap a value under a new, unique label."""
        self._label = uuid.uuid4().hex
        self._value: T | None = value  # set only in the process that made the parcel
        self._contents: T | None = None  # set in an enclosed copy; survives any number of pickles

    def enclosed(self) -> "Parcel[T]":
        """Return a copy of this parcel whose pickle holds the value, for a worker that lacks it."""
        parcel = object.__new__(type(self))
        vars(parcel).update(vars(self), _contents=self._value)
        return parcel

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes to pickle: the label, and the value only if it is enclosed."""
        return vars(self) | {"_value": None}

    def open(self) -> T | None:
        """Return the parcel's value, or None in a process that has not received the value.

        A worker process keeps the value for a while, so that later parcels need only the label.
        """
        if self._value is not None:
            return self._value
        with _lock:
            known = _received.get(self._label)
            if known:
                value, timer = known
                timer.cancel()
            elif self._contents is None:
                return None
            else:
                value = self._contents
            timer = threading.Timer(_KEPT_SECONDS, _received.pop, [self._label, None])
            timer.daemon = True
            _received[self._label] = (value, timer)
            timer.start()
        return value
