"""Checks of parameters. Each error names the parameter, its value and what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from skbayesmix._typing import Array

# The most bytes that any one set of stored draws or look-up tables may take.
MEMORY_LIMIT = 4 * 2**30


def unmasked(values: Any) -> Any:
    """Replace the masked entries of a masked array, or of a list of masked rows, by NaN.

    Any other input is returned unchanged.
    """
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    if not np.ma.is_masked(values):
        return values
    is_numeric = values.dtype.kind in "biuf"
    return values.astype(float if is_numeric else object).filled(np.nan)


def check_integer(name: str, value: Any, minimum: int, alternative: str = "") -> int:
    """Return the parameter ``name`` as an int, or raise unless it is an integer >= ``minimum``.

    ``alternative`` is text for the error message about other allowed values, such as " or None".
    """
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_integer and value >= minimum):
        raise ValueError(f"{name} must be an integer >= {minimum}{alternative}; got {value!r}.")
    return int(value)


def _is_number(value: Any) -> bool:
    """Return whether ``value`` is a finite real number, and not a boolean."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_number(name: str, value: Any, low: float, high: float = np.inf) -> float:
    """Return the parameter ``name`` as a float, or raise unless it is finite and in [low, high]."""
    if not (_is_number(value) and low <= value <= high):
        raise ValueError(f"{name} must be a finite number in [{low:g}, {high:g}]; got {value!r}.")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return the parameter ``name``, or raise unless it is one of the strings in ``choices``."""
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_flag(name: str, value: Any) -> bool:
    """Return the parameter ``name`` as a bool, or raise unless it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_n_jobs(value: Any) -> int | None:
    """Return ``n_jobs`` as joblib takes it, or raise unless it is None or a nonzero integer."""
    if value is not None and not (isinstance(value, Integral) and value != 0):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {value!r}.")
    return None if value is None else int(value)


def check_prior(name: str, value: Any, parts: str, free: Collection[str] = ()) -> Any:
    """Return the hyperparameters of the prior ``name`` as a tuple of floats, or None for None.

    ``parts`` names the hyperparameters, as in "mean, variance". Raise unless ``value`` has one
    finite number for each. The numbers must be positive, except for those named in ``free``.
    """
    if value is None:
        return None
    names = parts.split(", ")
    entries = list(value) if isinstance(value, list | tuple) or np.ndim(value) == 1 else []
    is_valid = len(entries) == len(names) and all(
        _is_number(entry) and (entry > 0 or part in free)
        for part, entry in zip(names, entries, strict=True)
    )
    if not is_valid:
        positive = " and ".join(part for part in names if part not in free)
        raise ValueError(f"{name} must be None or ({parts}), with {positive} > 0; got {value!r}.")
    return tuple(float(entry) for entry in entries)


def check_values(
    name: str, value: Any, shape: tuple[int, ...], low: float = -np.inf, high: float = np.inf
) -> Array:
    """Return the parameter ``name`` as a new C-contiguous float array, broadcast to ``shape``.

    Raise unless all entries are finite and in [low, high].
    """
    try:
        array = np.array(np.broadcast_to(np.asarray(unmasked(value), float), shape), order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be numbers that fit shape {shape}; got {value!r}."
        ) from error
    wrong = ~(np.isfinite(array) & (array >= low) & (array <= high))
    if wrong.any():
        raise ValueError(
            f"{name} must be finite and in [{low:g}, {high:g}]; got {array[wrong][0]}."
        )
    return array


def check_memory(n_numbers: float, what: str, remedy: str) -> None:
    """Raise a ValueError if ``n_numbers`` floats would take more than ``MEMORY_LIMIT`` bytes.

    The message starts with ``what``, which names the data, and ends with the sentence ``remedy``.
    """
    if 8 * n_numbers > MEMORY_LIMIT:
        raise ValueError(
            f"{what} would take {8 * n_numbers / 2**30:,.1f} GiB of memory; the limit is "
            f"{MEMORY_LIMIT // 2**30} GiB. {remedy}"
        )


def is_auto(value: Any) -> bool:
    """Return whether a parameter's value, which may be an array, is the string "auto"."""
    return isinstance(value, str) and value == "auto"
