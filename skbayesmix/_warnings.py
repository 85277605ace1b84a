"""Warnings that a meta-estimator can hold back, also from threads.

``warnings.catch_warnings`` changes process-wide state, so it cannot serve fits that run in threads.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import currentframe

from sklearn.exceptions import ConvergenceWarning

# The list of the innermost ``holding_warnings`` context, or None outside any such context.
_held: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


def warn(warning: Warning) -> None:
    """Issue ``warning``, attributed to the nearest calling line outside this package.

    Inside a ``holding_warnings`` context, the warning is added to that context's list instead.
    """
    held = _held.get()
    if held is not None:
        held.append(warning)
        return
    level = 1
    frame = currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("skbayesmix."):
        level += 1
        frame = frame.f_back
    warnings.warn(warning, stacklevel=level)


def convergence_warning(message: str, log_likelihood_gap: float = 0.0) -> Warning:
    """Return a ConvergenceWarning that carries the log-likelihood's uncertainty as an attribute.

    A search over numbers of components reads that attribute, to judge whether a candidate that did
    not converge might have won.
    """
    warning = ConvergenceWarning(message)
    warning.log_likelihood_gap = log_likelihood_gap
    return warning


def warn_each_once(held: list[Warning]) -> None:
    """Issue the warnings in ``held``, but only one of any that share their type and message."""
    distinct = {(type(warning), str(warning)): warning for warning in held}
    for warning in distinct.values():
        warn(warning)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Yield a list that collects this package's warnings, which are then not issued."""
    held: list[Warning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
