"""What happens at the first use of a kernel or a callback.

The work runs in a thread while the caller waits. In the main thread, Ctrl-C would have to wait for
LLVM, and would be lost whenever it landed in one of the compiler's finalisers or C callbacks.
"""

import contextlib
import gc
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numba
from numba.core import event

from skbayesmix._numerics.jit import cache
from skbayesmix._numerics.jit.wrappers import Entry

# Setting this environment variable to anything but 0 hides the notice.
QUIET_VARIABLE = "SKBAYESMIX_QUIET"
NOTICE = (
    "skbayesmix: compiling for this machine, which takes some seconds at each model's first use. "
    f"`python -m skbayesmix` does it ahead of time; {QUIET_VARIABLE}=1 hides this line."
)
# The caller wakes this often, because on Windows Ctrl-C does not end a wait.
_POLL_SECONDS = 0.1

# Held while an entry point loads, so that two threads never build the same one.
_one_at_a_time = threading.Lock()
# Set once this process has shown the notice.
_announced = threading.Event()
# Set once this process has deleted stale cache files.
_pruned = threading.Event()


class _Cancelled(BaseException):
    """Stops a compilation. It is no ordinary Exception, which numba would wrap in its own."""


class _Job(event.Listener):
    """Loads one entry point in a thread of its own.

    The job listens to numba's compiler passes. A pass shows that the code was not in the cache, and
    is a safe moment to stop if the caller has been interrupted.
    """

    def __init__(self, entry: Entry) -> None:
        """Prepare the thread that will load ``entry``, without starting it."""
        self.entry = entry
        self.thread = threading.Thread(target=self._run, daemon=False)
        self.finished = threading.Event()
        self.cancelled = False  # set by the caller when it stops waiting
        self.has_compiled = False  # stays false if the code came from the cache
        self.error: Exception | None = None

    def on_start(self, _event: Any) -> None:
        """Before each of this job's compiler passes, stop if cancelled, or show the notice."""
        if threading.current_thread() is self.thread:
            if self.cancelled:
                raise _Cancelled
            self.has_compiled = True
            _announce()

    def on_end(self, _event: Any) -> None:
        """Do nothing after a compiler pass; numba requires this method of a listener."""

    def _run(self) -> None:
        """Set the entry point's machine code, or ``self.error``, and then set ``self.finished``.

        The first job in a process that has to compile also deletes stale cache files.
        """
        try:
            with (
                _one_at_a_time,
                _collector_paused(),
                event.install_listener("numba:run_pass", self),
            ):
                if self.entry.machine_code is None:
                    self.entry.machine_code = cache.build(self.entry)
            if self.has_compiled and not _pruned.is_set():
                _pruned.set()
                with contextlib.suppress(Exception):  # tidying up must never fail a fit
                    cache.prune()
        except _Cancelled:
            pass
        except Exception as error:
            self.error = error
        finally:
            self.finished.set()


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which saves a tenth of the time that compiling takes."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _announce() -> None:
    """Print the notice that compiling has begun, once in a process, unless it is switched off."""
    if not _announced.is_set():
        _announced.set()
        if os.environ.get(QUIET_VARIABLE, "") in ("", "0") and sys.stderr is not None:
            with contextlib.suppress(OSError, ValueError):  # a closed stream
                print(NOTICE, file=sys.stderr, flush=True)


@contextlib.contextmanager
def unannounced() -> Iterator[None]:
    """Suppress the notice about compiling, for a caller that shows its own progress."""
    was_announced = _announced.is_set()
    _announced.set()
    try:
        yield
    finally:
        if not was_announced:
            _announced.clear()


def load(entry: Entry) -> Any:
    """Return an entry point's machine code, which is compiled or read from disk at the first call.

    That work runs in another thread, so Ctrl-C ends the wait at once. The thread then stops at the
    compiler's next pass.
    """
    if entry.machine_code is not None:
        return entry.machine_code
    if numba.config.DISABLE_JIT:
        raise RuntimeError(
            "skbayesmix cannot run with NUMBA_DISABLE_JIT set: its samplers work on raw memory "
            "and vector registers, which only compiled code can reach. Unset that variable."
        )
    job = _Job(entry)
    try:
        job.thread.start()
        while not job.finished.wait(_POLL_SECONDS):
            pass
    finally:
        job.cancelled = True
    if job.error is not None:
        raise job.error
    return entry.machine_code
