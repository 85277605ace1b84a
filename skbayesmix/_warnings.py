"""Warnings that a meta-estimator can hold back, also from threads.

``warnings.catch_warnings`` changes process-wide state, so it cannot serve fits that run in threads.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe

from sklearn.exceptions import ConvergenceWarning

_held: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


def warn(warning: Warning) -> None:
    """Issue ``warning`` at the caller's line outside this package, unless it is being held."""
    held = _held.get()
    if held is not None:
        held.append(warning)
        return
    level, frame = 1, currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skbayesmix."):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


def convergence_warning(message: str, doubt: float = 0.0) -> Warning:
    """Return a warning that also tells a search by how much the log-likelihood is in doubt."""
    warning = ConvergenceWarning(message)
    warning.doubt = doubt
    return warning


def warn_each_once(held: list[Warning]) -> None:
    """Issue held warnings, without repeats."""
    for warning in {(type(warning), str(warning)): warning for warning in held}.values():
        warn(warning)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Collect this package's warnings in a list instead of issuing them."""
    held: list[Warning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
