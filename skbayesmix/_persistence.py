"""An estimator's state: replaced whole by ``fit``, and pickled with a format number."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from sklearn.base import BaseEstimator

from skbayesmix._migrations import MIGRATIONS

F = TypeVar("F", bound=Callable[..., Any])

# Raise this when a stored attribute changes, add to MIGRATIONS, and keep the old fixtures.
PICKLE_FORMAT = 4


def versioned_state(estimator: Any) -> dict[str, Any]:
    """Serve as ``__getstate__``, and add the format.

    A dict whose keys are columns' names, such as ``families_``, is saved as a list of pairs. Those
    names may be tuples, which skops and other formats that build on JSON do not take as keys.
    """
    state = dict(BaseEstimator.__getstate__(estimator))
    as_pairs = [
        name
        for name, value in state.items()
        if type(value) is dict and not all(isinstance(key, str) for key in value)
    ]
    state |= {name: list(state[name].items()) for name in as_pairs}
    return state | {"_format": PICKLE_FORMAT, "_saved_as_pairs": as_pairs}


def restore_state(estimator: Any, state: dict[str, Any]) -> None:
    """Serve as ``__setstate__``, migrate an earlier format, and refuse a later one."""
    state = dict(state)
    if (found := state.pop("_format")) > PICKLE_FORMAT:
        raise ValueError(
            f"This estimator was saved in format {found}, and this version of skbayesmix reads "
            f"up to {PICKLE_FORMAT}. Upgrade skbayesmix."
        )
    for name in state.pop("_saved_as_pairs", ()):
        state[name] = dict(state[name])
    for earlier in range(found, PICKLE_FORMAT):
        MIGRATIONS[earlier](state)
    BaseEstimator.__setstate__(estimator, state)


class VersionedEstimator(BaseEstimator):
    """An estimator whose pickles carry ``PICKLE_FORMAT``."""

    __getstate__, __setstate__ = versioned_state, restore_state


def atomic_fit(fit: F) -> F:
    """Run ``fit`` on an unfitted copy, so that a failure leaves the estimator as it was."""

    @functools.wraps(fit)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        fresh = object.__new__(type(self))
        vars(fresh).update({k: value for k, value in vars(self).items() if not k.endswith("_")})
        fit(fresh, *args, **kwargs)
        self.__dict__ = fresh.__dict__
        return self

    return cast(F, wrapper)
