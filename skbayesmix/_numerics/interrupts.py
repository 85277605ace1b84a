"""Keeps Ctrl-C out of a kernel's return path.

numba runs Python code while it wraps a kernel's result, and does not check it for errors. A
``KeyboardInterrupt`` raised there becomes a ``SystemError`` or a crash.
"""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


def _is_compiling(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_code.co_name != "_compile_for_args":
        frame = frame.f_back
    return frame is not None


def call_uninterrupted(function: Callable[..., Any], args: tuple) -> Any:
    """Call ``function``, and deliver any Ctrl-C once it returns, or at once while it compiles."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    handler = signal.getsignal(signal.SIGINT) if in_main_thread else None
    if not callable(handler):
        return function(*args)
    held = []

    def hold(number: int, frame: FrameType | None) -> None:
        if _is_compiling(frame):
            handler(number, frame)
        else:
            held.append(number)

    signal.signal(signal.SIGINT, hold)
    try:
        return function(*args)
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            handler(held[0], None)
