"""An estimator's state: replaced whole by ``fit``, and pickled with a format number."""

import functools
from collections.abc import Callable
from importlib import import_module
from operator import attrgetter
from typing import Any, SupportsIndex, TypeVar, cast

from sklearn.base import BaseEstimator

from skbayesmix._persistence.migrations import MIGRATIONS
from skbayesmix._persistence.plain_values import from_plain, to_plain

Fit = TypeVar("Fit", bound=Callable[..., Any])

# Raise this when a stored attribute changes, add to MIGRATIONS, and keep the old fixtures.
PICKLE_FORMAT = 4
_PACKAGE = "skbayesmix"


class VersionedEstimator(BaseEstimator):
    """An estimator whose pickle has a format number, and names no private module or class."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Name one of this package's classes by its public path, which never moves."""
        cls = type(self)
        modules = cls.__module__.split(".")
        if modules[0] != _PACKAGE:  # a user's subclass
            return super().__reduce_ex__(protocol)
        public_modules = [name for name in modules[1:2] if not name.startswith("_")]
        return unpickle_estimator, (".".join([*public_modules, cls.__name__]),), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes, the fitted ones as built-ins and arrays, and the format."""
        state = {
            name: to_plain(value) if name.endswith("_") else value
            for name, value in super().__getstate__().items()
        }
        # A dict whose keys are columns' names, such as ``families``, is saved as a list of pairs.
        # Those names may be tuples, which formats that build on JSON do not take as keys.
        saved_as_pairs = [
            name
            for name, value in state.items()
            if type(value) is dict and not all(isinstance(key, str) for key in value)
        ]
        for name in saved_as_pairs:
            state[name] = list(state[name].items())
        return state | {"_format": PICKLE_FORMAT, "_saved_as_pairs": saved_as_pairs}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore saved attributes. An earlier format is migrated, and a later one is refused."""
        state = dict(state)
        saved_format = state.pop("_format")
        if saved_format > PICKLE_FORMAT:
            raise ValueError(
                f"This estimator was saved in format {saved_format}, and this version of "
                f"skbayesmix reads up to {PICKLE_FORMAT}. Upgrade skbayesmix."
            )
        for name in state.pop("_saved_as_pairs", ()):
            state[name] = dict(state[name])
        for earlier_format in range(saved_format, PICKLE_FORMAT):
            MIGRATIONS[earlier_format](state, type(self).__name__)
        super().__setstate__(
            {name: from_plain(v) if name.endswith("_") else v for name, v in state.items()}
        )


def unpickle_estimator(public_name: str) -> VersionedEstimator:
    """Return an empty instance of a public class, such as "image.TextureSignature", to unpickle."""
    cls = attrgetter(public_name)(import_module(_PACKAGE))
    if not (isinstance(cls, type) and issubclass(cls, VersionedEstimator)):
        raise ValueError(f"This pickle names {public_name!r}, which is no estimator of skbayesmix.")
    return cls.__new__(cls)


# Pickles name this function, so they must see it in the package's top module, which exports it.
unpickle_estimator.__module__ = _PACKAGE


def atomic_fit(fit: Fit) -> Fit:
    """Make ``fit`` work on an unfitted copy, so that a failure leaves the estimator as it was."""

    @functools.wraps(fit)
    def fit_a_copy(self: BaseEstimator, *args: Any, **kwargs: Any) -> BaseEstimator:
        """Fit a copy without the fitted attributes, and then take over the copy's attributes."""
        copy = object.__new__(type(self))
        vars(copy).update({name: v for name, v in vars(self).items() if not name.endswith("_")})
        fit(copy, *args, **kwargs)
        self.__dict__ = copy.__dict__
        return self

    return cast(Fit, fit_a_copy)
