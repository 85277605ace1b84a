"""The table that ``profile()`` returns."""

from typing import Any

import numpy as np

from skbayesmix._extras import require
from skbayesmix._results.parameter_table import notes_on
from skbayesmix._results.printing import (
    MAX_PRINTED_ROWS,
    Layout,
    Printed,
    format_estimate,
    hidden_rows_note,
)
from skbayesmix._results.result import Result
from skbayesmix._typing import Array, Parameters

_DIGITS = 3  # decimals of a probability, and the fewest digits of any other number


class Profile(Printed):
    """A row for the components' weights and for each item, and a column for each component.

    ``profile["mean"]``, ``profile["2.5%"]`` and ``profile["97.5%"]`` are arrays of that shape, and
    ``profile.labels`` names their rows. A point fit has only ``profile["estimate"]``.
    """

    def __init__(
        self, labels: list[str], values: Parameters, are_shares: Array, title: str, notes: list[str]
    ) -> None:
        self.labels = labels
        self._values = values  # by statistic, each of shape (n_rows, n_components)
        self._are_shares = are_shares  # (n_rows,): marks the rows that hold probabilities
        self._title = title
        self._notes = notes

    def __getitem__(self, name: str) -> Array:
        return self._values[name]

    def __len__(self) -> int:
        return len(self.labels)

    def to_frame(self) -> Any:
        """Return the whole table.

        Returns
        -------
        pandas.DataFrame
            Indexed by item, with a column for each statistic and component. So ``frame["mean"]``
            is the table of items by components.
        """
        pandas = require("pandas", "to_frame")
        parts = {
            name: pandas.DataFrame(values, self.labels) for name, values in self._values.items()
        }
        return pandas.concat(parts, axis=1, names=["statistic", "component"]).rename_axis("item")

    def _cell(self, row: int, k: int) -> str:
        """Return one row's value in component k as text, with any interval in brackets."""
        numbers = [values[row, k] for values in self._values.values()]
        if self._are_shares[row]:
            first, *bounds = (f"{number:.{_DIGITS}f}" for number in numbers)
        else:
            sd = np.ptp(numbers) / 4
            first, *bounds = (format_estimate(number, sd, _DIGITS) for number in numbers)
        return f"{first} ({', '.join(bounds)})" if bounds else first

    def _layouts(self) -> list[Layout]:
        """Return the one printed table, with no more rows than can be read."""
        components = range(next(iter(self._values.values())).shape[1])
        rows = [["", *(f"component {k}" for k in components)]]
        for row, label in enumerate(self.labels[:MAX_PRINTED_ROWS]):
            rows.append([label, *(self._cell(row, k) for k in components)])
        return [Layout(self._title, rows, hidden_rows_note(len(self)) + self._notes)]


def make_profile(result: Result, estimator_name: str) -> Profile:
    """Return the table of each component's weight, centres and probabilities of levels."""
    axes = result.layout.axes()
    items = result.layout.profile_items()
    labels = ["weight", *(axes[name].labels[place] for name, place in items)]

    def gather(parameters: Parameters) -> Array:
        """Stack the weights and the items, which have the components on their last axis."""
        of_items = (parameters[name][..., place] for name, place in items)
        return np.array([parameters["weights"], *of_items])

    title = f"{estimator_name}, K = {result.n_components}"
    posterior = result.posterior
    if posterior is None:
        values = {"estimate": gather(result.estimates)}
    else:
        bounds = {
            name: np.quantile(posterior.draws[name][posterior.best_chains], [0.025, 0.975], (0, 1))
            for name in {"weights", *(name for name, _ in items)}
        }
        lower, upper = gather(bounds).swapaxes(0, 1)
        values = {"mean": gather(result.estimates), "2.5%": lower, "97.5%": upper}
        title += ": posterior means and 95% intervals"
    are_shares = [name == "probabilities" or result.means_are_probabilities for name, _ in items]
    notes = notes_on(result)
    for kind, marks in (("Empty components", result.is_empty), ("Twins", result.is_redundant)):
        if marks.any():
            notes.append(f"{kind}: {', '.join(map(str, np.flatnonzero(marks)))}.")
    return Profile(labels, values, np.array([True, *are_shares]), title, notes)
