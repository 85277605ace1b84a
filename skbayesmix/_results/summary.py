"""The table that ``summary()`` returns."""

from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._extras import require
from skbayesmix._results.diagnostics import diagnose
from skbayesmix._results.printing import MOST_PRINTED, Layout, Printed, note_of_hidden, with_digits
from skbayesmix._typing import Array, Parameters

EDGES = ("low", "high")  # the first axis of a shared parameter that has two
_MARKS = ("empty", "twin")
_FORMATS = {"ess": "{:.0f}", "r_hat": "{:.3f}"}


class Axis(NamedTuple):
    """The last axis of a parameter."""

    name: str
    labels: list[str]
    is_shared: bool  # whether the parameter has no axis of components


def told_apart(labels: Sequence[str]) -> list[str]:
    """Number the repeats of a label, as where a column has the name of a parameter's own entry."""
    taken, seen, result = set(labels), set(), []
    for label in labels:
        if label in seen:
            label = next(new for n in count(2) if (new := f"{label} ({n})") not in taken)
            taken.add(label)
        seen.add(label)
        result.append(label)
    return result


def axis_of_columns(values: Array, features: Sequence[str], is_shared: bool) -> Axis:
    """Return an axis of the columns, and then of any shape that they have in common."""
    name = "feature" if values.shape[-1] == len(features) else "part"
    return Axis(name, told_apart([*features, "common"][: values.shape[-1]]), is_shared)


def statistics_of_draws(draws: Array, in_best_mode: Array) -> Parameters:
    """Return the table's columns for draws (n_chains, n_draws, ...) of one parameter."""
    draws = draws.reshape(*draws.shape[:2], -1)
    best = draws[in_best_mode].reshape(-1, draws.shape[2])
    lower, upper = np.quantile(best, [0.025, 0.975], axis=0)
    ess, r_hat = diagnose(draws)
    moments = {"mean": best.mean(axis=0), "sd": best.std(axis=0)}
    return {**moments, "2.5%": lower, "97.5%": upper, "ess": ess, "r_hat": r_hat}


def exponentiated(statistics: Parameters) -> Parameters:
    """Return those of odds ratios, given those of their logs. The mean is a geometric one."""
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = {k: v if k in _FORMATS else np.exp(v) for k, v in statistics.items()}
        return ratios | ({"sd": ratios["mean"] * statistics["sd"]} if "sd" in ratios else {})


class Summary(Printed):
    """One row for each parameter of a fitted mixture.

    It prints as text, and as HTML in a notebook. ``summary["r_hat"]`` returns a column as an array.
    The columns are ``mean``, ``sd``, ``2.5%``, ``97.5%``, ``ess`` and ``r_hat`` (or ``estimate``
    after a point fit), and two marks of components: ``empty`` for those that win no training row,
    and ``twin`` for those that share one group of rows, because there are more than the data needs.
    """

    def __init__(
        self, labels: list[str], columns: Parameters, title: str, notes: list[str]
    ) -> None:
        self.labels, self._columns, self._title, self._notes = labels, columns, title, notes

    def __getitem__(self, name: str) -> Array:
        return self._columns[name]

    def __len__(self) -> int:
        return len(self.labels)

    def to_frame(self) -> Any:
        """Return the whole table.

        Returns
        -------
        pandas.DataFrame
            Indexed by labels such as ``means[0, height]``: parameter, component, column.
        """
        pandas = require("pandas", "to_frame")
        return pandas.DataFrame(self._columns, pandas.Index(self.labels, name="parameter"))

    def _cell(self, name: str, row: int) -> str:
        value = self._columns[name][row]
        if name in _MARKS:
            return name if value else ""
        if name in _FORMATS or name == "sd":
            return "-" if np.isnan(value) else _FORMATS.get(name, "{:.3g}").format(value)
        return with_digits(value, self._columns["sd"][row] if "sd" in self._columns else 0.0)

    def _layouts(self) -> list[Layout]:
        names = [name for name in self._columns if name not in _MARKS or self._columns[name].any()]
        rows = [["", *(name if name not in _MARKS else "" for name in names)]]
        for row, label in enumerate(self.labels[:MOST_PRINTED]):
            rows.append([label, *(self._cell(name, row) for name in names)])
        return [Layout(self._title, rows, note_of_hidden(len(self)) + self._notes)]


def is_shown(name: str, values: Array) -> Array:
    """Mark the entries to show: all but edges without a mass, references and empty columns."""
    if name in ("coef", "odds_ratios"):
        k, term = np.indices(values.shape).reshape(2, -1)
        return np.asarray((k > 0) & ((term > 0) | (name == "coef")))
    return values.ravel() > 0 if name == "edge_masses" else ~np.isnan(values.ravel())


def label_rows(estimates: Parameters, axes: dict[str, Axis]) -> tuple[list[str], Array]:
    """Return a label for every entry of every parameter, and its component: -1 if it has none."""
    labels, owners = [], []
    for name, values in estimates.items():
        if name not in axes:
            entries = [(str(k), k) for k in range(len(values))]
        elif axes[name].is_shared:
            heads = [""] if values.ndim == 1 else [f"{edge}, " for edge in EDGES]
            entries = [(head + label, -1) for head in heads for label in axes[name].labels]
        else:
            entries = [(f"{k}, {own}", k) for k in range(len(values)) for own in axes[name].labels]
        labels += [f"{name}[{position}]" for position, _ in entries]
        owners += [owner for _, owner in entries]
    return labels, np.array(owners)
