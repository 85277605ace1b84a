"""The table that ``profile()`` returns."""

from typing import Any

import numpy as np

from skbayesmix._extras import require
from skbayesmix._results.parameter_table import notes_on
from skbayesmix._results.printing import MOST_PRINTED, Layout, Printed, note_of_hidden, with_digits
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
        self.labels, self._values, self._are_shares = labels, values, are_shares
        self._title, self._notes = title, notes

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
        pandas, index = require("pandas", "to_frame"), self.labels
        parts = {name: pandas.DataFrame(values, index) for name, values in self._values.items()}
        return pandas.concat(parts, axis=1, names=["statistic", "component"]).rename_axis("item")

    def _cell(self, row: int, k: int) -> str:
        numbers = [values[row, k] for values in self._values.values()]
        if self._are_shares[row]:
            first, *bounds = (f"{number:.{_DIGITS}f}" for number in numbers)
        else:
            sd = np.ptp(numbers) / 4
            first, *bounds = (with_digits(number, sd, _DIGITS) for number in numbers)
        return f"{first} ({', '.join(bounds)})" if bounds else first

    def _layouts(self) -> list[Layout]:
        components = range(next(iter(self._values.values())).shape[1])
        rows = [["", *(f"component {k}" for k in components)]]
        for row, label in enumerate(self.labels[:MOST_PRINTED]):
            rows.append([label, *(self._cell(row, k) for k in components)])
        return [Layout(self._title, rows, note_of_hidden(len(self)) + self._notes)]


def make_profile(mixture: Any, items: list[tuple[str, int]]) -> Profile:
    """Return that of some entries, each given as a parameter and a place on its last axis."""
    axes, names = mixture._axes(), {"weights", *(name for name, _ in items)}
    labels = ["weight", *(axes[name].labels[place] for name, place in items)]

    def gather(own: Parameters) -> Array:
        return np.array([own["weights"], *(own[name][..., place] for name, place in items)])

    centres = gather({name: getattr(mixture, f"{name}_") for name in names})
    values, title = {"estimate": centres}, f"{type(mixture).__name__}, K = {mixture.n_components_}"
    if "posterior_" in vars(mixture):
        draws = ((name, mixture.posterior_[name][mixture.best_chains_]) for name in names)
        bounds = {name: np.quantile(own, [0.025, 0.975], axis=(0, 1)) for name, own in draws}
        lower, upper = gather(bounds).swapaxes(0, 1)
        values = {"mean": centres, "2.5%": lower, "97.5%": upper}
        title += ": posterior means and 95% intervals"
    are_shares = [True, *(name == "probabilities" or mixture._has_shares for name, _ in items)]
    notes = notes_on(mixture)
    for mark, marks in (("Empty components", mixture._empty), ("Twins", mixture._twins)):
        notes += [f"{mark}: {', '.join(map(str, np.flatnonzero(marks)))}."] * bool(marks.any())
    return Profile(labels, values, np.array(are_shares), title, notes)
