"""Sends a large value to the workers that lack it, in place of sending it with every task.

joblib cannot address a worker. So a task first travels with the parcel's label alone, unless
nobody has the contents yet. A worker that does not know the label says so, and the task is sent
again with the contents. Threads share the parcel itself.
"""

import pickle
import threading
import uuid
from typing import Any, Generic, TypeVar

T = TypeVar("T")

_KEPT_SECONDS = 30.0  # after its last use, a worker forgets a value
_received: dict[str, tuple[Any, threading.Timer]] = {}
_lock = threading.Lock()


class Parcel(Generic[T]):
    """A value, whose pickle holds it only if it is ``enclosed``."""

    def __init__(self, value: T, label: str | None = None, is_enclosed: bool = False) -> None:
        self._value: T | None = value
        self._label, self._is_enclosed = label or uuid.uuid4().hex, is_enclosed
        self._contents: bytes | None = None

    def enclosed(self) -> "Parcel[T]":
        """Return the same parcel for a worker that has to receive the value."""
        assert self._value is not None
        return Parcel(self._value, self._label, is_enclosed=True)

    def __getstate__(self) -> dict[str, Any]:
        contents = pickle.dumps(self._value) if self._is_enclosed else None
        return vars(self) | {"_value": None, "_contents": contents}

    def open(self) -> T | None:
        """Return the value, or None in a process that has not received it."""
        if self._value is not None:
            return self._value
        with _lock:
            if self._label in _received:
                value, timer = _received[self._label]
                timer.cancel()
            elif self._contents is None:
                return None
            else:
                value = pickle.loads(self._contents)
            timer = threading.Timer(_KEPT_SECONDS, _received.pop, [self._label, None])
            timer.daemon, _received[self._label] = True, (value, timer)
            timer.start()
        return value
