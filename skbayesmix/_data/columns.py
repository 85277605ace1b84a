"""The names of a table's columns, and parameters that have an entry for each name."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skbayesmix._typing import Array, Label
from skbayesmix._warnings import warn

_MOST_LISTED = 5  # the number of columns that a message names


@dataclass(frozen=True)
class ColumnNames:
    """The number of a table's columns, and their names if the table is a frame."""

    count: int
    names: tuple[Label, ...] | None = None

    def as_text(self) -> list[str]:
        """Return each column's name as text, or ``x0``, ``x1`` and so on for an array."""
        if self.names is None:
            return [f"x{j}" for j in range(self.count)]
        return [_as_text(name) for name in self.names]

    def describe(self, positions: Sequence[int] | Array) -> str:
        """Name some columns for a message, as ``column 3`` or ``columns 'a', 'b' and 7 more``."""
        names = self.names
        listed = [str(j) if names is None else repr(names[j]) for j in positions[:_MOST_LISTED]]
        noun = "columns" if len(positions) > 1 else "column"
        description = f"{noun} {', '.join(listed)}"
        if len(positions) > _MOST_LISTED:
            description += f" and {len(positions) - _MOST_LISTED} more"
        return description

    def in_column_order(self, parameter: str, value: Any) -> Any:
        """Return a parameter's value, with a dict or a series as a list in the columns' order.

        Any other value is returned unchanged, and so is every value if the columns have no names.
        """
        if not self.names:
            return value
        entries = labelled(value, self.names)
        return value if entries is None else in_order(parameter, entries, self.names, "column")

    def fitted_attributes(self) -> dict[str, Any]:
        """Return scikit-learn's ``n_features_in_``, and ``feature_names_in_`` for text names."""
        attributes: dict[str, Any] = {"n_features_in_": self.count}
        if self.names is not None and all(isinstance(name, str) for name in self.names):
            attributes["feature_names_in_"] = np.array(self.names, dtype=object)
        return attributes

    def check_same(self, found: "ColumnNames", estimator_name: str) -> None:
        """Refuse new rows whose columns are not these, and warn if only one table has names.

        scikit-learn's own check passes over names that are not all strings, so it would miss
        swapped columns with integer or MultiIndex names.
        """
        was_named = _are_real_names(self.names)
        is_named = _are_real_names(found.names)
        if self.names is not None and found.names is not None and self.names != found.names:
            are_comparable = (was_named and is_named) or set(self.names) == set(found.names)
            if are_comparable:
                raise ValueError(_describe_other_names(self.names, found.names))
        if was_named and not is_named:
            fitted = f"{estimator_name} was fitted with feature names"
            warn(UserWarning(f"X does not have valid feature names, but {fitted}"))
        elif is_named and not was_named:
            fitted = f"{estimator_name} was fitted without feature names"
            warn(UserWarning(f"X has feature names, but {fitted}"))
        if found.count != self.count:
            raise ValueError(
                f"X has {found.count} features, but {estimator_name} is expecting {self.count} "
                "features as input."
            )


def _as_text(label: Label) -> str:
    """Return a column's name as text. The parts of a name in a MultiIndex are joined by slashes."""
    if isinstance(label, tuple):
        return "/".join(_as_text(part) for part in label if part != "")
    return str(label)


def _are_real_names(names: tuple[Label, ...] | None) -> bool:
    """Return whether columns were named. A pandas frame without names has positions as labels."""
    return names is not None and names != tuple(range(len(names)))


def _describe_other_names(fitted: Sequence[Label], found: Sequence[Label]) -> str:
    """Say how a frame's column names differ from those in ``fit``, in scikit-learn's format."""
    lines = ["The feature names should match those that were passed during fit."]
    differences = {
        "Feature names unseen at fit time:": set(found) - set(fitted),
        "Feature names seen at fit time, yet now missing:": set(fitted) - set(found),
    }
    for heading, names in differences.items():
        listed = sorted(map(str, names))
        if len(listed) > _MOST_LISTED:
            listed[_MOST_LISTED:] = ["..."]
        if listed:
            lines += [heading, *(f"- {name}" for name in listed)]
    if len(lines) == 1:
        lines.append("Feature names must be in the same order as they were in fit.")
    return "\n".join(lines) + "\n"


def labelled(value: Any, labels: Sequence[Any]) -> dict[Any, Any] | None:
    """Return a mapping or a pandas series as a dict, and None for a value that goes by position.

    A series goes by position if its index only counts its entries, and those numbers are not the
    expected ``labels``.
    """
    if isinstance(value, Mapping):
        return dict(value)
    if "pandas" not in sys.modules or not isinstance(value, sys.modules["pandas"].Series):
        return None
    # The value counts of a frame of one column have tuples for labels.
    keys = list(value.index.get_level_values(0) if value.index.nlevels == 1 else value.index)
    is_counted = keys == list(range(len(keys))) and not set(labels) <= set(keys)
    return None if is_counted else dict(zip(keys, value, strict=True))


def in_order(name: str, entries: Mapping[Any, Any], labels: Sequence[Any], kind: str) -> list[Any]:
    """Return a parameter's entry for each label, and refuse a parameter that lacks one.

    ``name`` is the parameter's name, and ``kind`` says what a label is, such as "class".
    """
    absent = [label for label in labels if label not in entries]
    if absent:
        raise ValueError(
            f"{name} has no entry for the {kind} {absent[0]!r}; its labels are "
            f"{list(entries)[:20]}. Give it one for each {kind}, or pass a plain array."
        )
    return [entries[label] for label in labels]
