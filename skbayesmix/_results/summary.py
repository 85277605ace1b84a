"""The table that ``summary()`` returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._extras import require
from skbayesmix._results.diagnostics import diagnose
from skbayesmix._results.printing import (
    MAX_PRINTED_ROWS,
    Layout,
    Printed,
    format_estimate,
    hidden_rows_note,
)
from skbayesmix._typing import Array, Parameters

EDGES = ("low", "high")  # label the first axis of a shared parameter that has two axes
_FLAG_COLUMNS = ("empty", "twin")  # boolean, and printed as their name where they are true
_DIAGNOSTIC_FORMATS = {"ess": "{:.0f}", "r_hat": "{:.3f}"}


class Axis(NamedTuple):
    """The last axis of a parameter's array, as a summary or an export to ArviZ labels it."""

    name: str  # such as "feature"
    labels: list[str]  # one for each entry along the axis
    is_shared: bool  # whether all components share the parameter, which then has no axis for them


def make_labels_unique(labels: Sequence[str]) -> list[str]:
    """Return the labels made unique, by adding " (2)", " (3)" and so on to the repeats.

    Repeats arise where a column of X has the name of another entry, such as "intercept".
    """
    taken = set(labels)
    seen = set()
    result = []
    for label in labels:
        if label in seen:
            number = 2
            while f"{label} ({number})" in taken:
                number += 1
            label = f"{label} ({number})"
            taken.add(label)
        seen.add(label)
        result.append(label)
    return result


def axis_of_columns(values: Array, features: Sequence[str], is_shared: bool) -> Axis:
    """Return the last axis of a parameter's ``values``, labelled with the names of the columns.

    One entry more than there are columns is a part that all columns share, labelled "common".
    """
    name = "feature" if values.shape[-1] == len(features) else "part"
    return Axis(name, make_labels_unique([*features, "common"][: values.shape[-1]]), is_shared)


def statistics_of_draws(draws: Array, in_best_mode: Array) -> Parameters:
    """Return the summary's columns, each (n_entries,), for one parameter's draws.

    ``draws`` has shape (n_chains, n_draws, ...). The moments and quantiles use the chains that
    ``in_best_mode`` (n_chains,) marks, and the diagnostics use all chains.
    """
    draws = draws.reshape(*draws.shape[:2], -1)
    best = draws[in_best_mode].reshape(-1, draws.shape[2])
    lower, upper = np.quantile(best, [0.025, 0.975], axis=0)
    ess, r_hat = diagnose(draws)
    moments = {"mean": best.mean(axis=0), "sd": best.std(axis=0)}
    return {**moments, "2.5%": lower, "97.5%": upper, "ess": ess, "r_hat": r_hat}


def exponentiated(statistics: Parameters) -> Parameters:
    """Return the summary's columns for odds ratios, given the columns for their logarithms.

    The mean becomes a geometric mean, the sd follows by the delta method, and the diagnostics stay.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = {
            name: values if name in _DIAGNOSTIC_FORMATS else np.exp(values)
            for name, values in statistics.items()
        }
        if "sd" in ratios:
            ratios["sd"] = ratios["mean"] * statistics["sd"]
    return ratios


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
        """Store the rows' labels, the columns of shape (n_rows,), and the text around them."""
        self.labels = labels
        self._columns = columns
        self._title = title
        self._notes = notes

    def __getitem__(self, name: str) -> Array:
        """Return the column with this name, which has one entry for each of ``labels``."""
        return self._columns[name]

    def __len__(self) -> int:
        """Return the number of rows."""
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

    def _format_cell(self, name: str, row: int) -> str:
        """Return the printed text for one row of the column ``name``."""
        value = self._columns[name][row]
        if name in _FLAG_COLUMNS:
            return name if value else ""
        if name in _DIAGNOSTIC_FORMATS or name == "sd":
            return "-" if np.isnan(value) else _DIAGNOSTIC_FORMATS.get(name, "{:.3g}").format(value)
        sd = self._columns["sd"][row] if "sd" in self._columns else 0.0
        return format_estimate(value, sd)

    def _layouts(self) -> list[Layout]:
        """Return the one table to print. A column of flags is shown only if any flag is set."""
        names = [
            name
            for name, values in self._columns.items()
            if name not in _FLAG_COLUMNS or values.any()
        ]
        rows = [["", *("" if name in _FLAG_COLUMNS else name for name in names)]]
        for row, label in enumerate(self.labels[:MAX_PRINTED_ROWS]):
            rows.append([label, *(self._format_cell(name, row) for name in names)])
        return [Layout(self._title, rows, hidden_rows_note(len(self)) + self._notes)]


def is_shown(name: str, values: Array) -> Array:
    """Return whether the summary shows each entry of a parameter's estimate, flattened.

    Hidden are the coefficients of the reference component 0, the odds ratios of intercepts, edges
    without a point mass, and the NaN of columns that had no values.
    """
    if name in ("coef", "odds_ratios"):
        component, term = np.indices(values.shape).reshape(2, -1)
        return np.asarray((component > 0) & ((term > 0) | (name == "coef")))
    if name == "edge_masses":
        return values.ravel() > 0
    return ~np.isnan(values.ravel())


def label_rows(estimates: Parameters, axes: dict[str, Axis]) -> tuple[list[str], Array]:
    """Return a label, such as "means[0, height]", for every entry of every parameter.

    Also return each entry's component, or -1 for a shared parameter. A parameter that is not in
    ``axes`` has one entry for each component.
    """
    labels = []
    components = []
    for name, values in estimates.items():
        if name not in axes:
            entries = [(str(k), k) for k in range(len(values))]
        elif axes[name].is_shared:
            prefixes = [""] if values.ndim == 1 else [f"{edge}, " for edge in EDGES]
            entries = [(prefix + label, -1) for prefix in prefixes for label in axes[name].labels]
        else:
            entries = [
                (f"{k}, {label}", k) for k in range(len(values)) for label in axes[name].labels
            ]
        labels += [f"{name}[{position}]" for position, _ in entries]
        components += [component for _, component in entries]
    return labels, np.array(components)
