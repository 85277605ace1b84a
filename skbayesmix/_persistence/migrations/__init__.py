"""Brings the state of an estimator that was saved in an earlier format up to date.

A *state* is the dict of an estimator's attributes. The module of each format changes a state of
that format, in place, into one of the next. It tells the estimators apart by their parameters.
"""

from collections.abc import Callable
from typing import Any

from skbayesmix._persistence.migrations import format_1, format_2, format_3

# Each function takes the state and the name of the estimator's class.
MIGRATIONS: dict[int, Callable[[dict[str, Any], str], None]] = {
    1: format_1.migrate,
    2: format_2.migrate,
    3: format_3.migrate,
}
