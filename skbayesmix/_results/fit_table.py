"""The tables that a search's ``summary()`` returns."""

from typing import Any

import numpy as np

from skbayesmix._extras import require
from skbayesmix._results.printing import Layout, Printed
from skbayesmix._results.summary import Summary
from skbayesmix._typing import Array, Parameters

_INFORMATION_CRITERIA = ("aic", "bic", "sabic", "caic", "icl", "waic")
# The heading and the number format of each column, in the order in which they are printed.
_COLUMNS = {
    "n_components": ("K", "{:d}"),
    "log_likelihood": ("log-lik.", "{:.2f}"),
    "n_parameters": ("params", "{:d}"),
    **{name: (name.upper(), "{:.1f}") for name in _INFORMATION_CRITERIA},
    "evidence": ("evidence", "{:.2f}"),
    "entropy": ("entropy", "{:.3f}"),
    "smallest_class": ("smallest", "{:.1%}"),
    "converged": ("converged", ""),
}
# Multiplied by its sign, each criterion is best where it is lowest.
_CRITERION_SIGNS = dict.fromkeys(_INFORMATION_CRITERIA, 1) | {"evidence": -1}


class FitTable(Printed):
    """One row of fit statistics for each number of components.

    ``table["bic"]`` returns a column as an array. They are ``n_components``, ``log_likelihood``,
    ``n_parameters``, ``aic``, ``bic``, ``sabic``, ``caic``, ``icl``, ``waic`` after MCMC, the
    ``evidence`` if it chose the winner, the relative ``entropy``, the weight of the
    ``smallest_class``, and ``converged``.
    """

    def __init__(self, columns: Parameters, title: str) -> None:
        """Copy the known ``columns``, each of shape (n_candidates,), in the order of printing."""
        self._columns = {name: columns[name].copy() for name in _COLUMNS if name in columns}
        self._title = title

    def __getitem__(self, name: str) -> Array:
        """Return the column with this name, which has one entry for each candidate."""
        return self._columns[name]

    def __len__(self) -> int:
        """Return the number of candidates."""
        return len(self["n_components"])

    def to_frame(self) -> Any:
        """Return the whole table.

        Returns
        -------
        pandas.DataFrame
            Indexed by the number of components.
        """
        return require("pandas", "to_frame").DataFrame(self._columns).set_index("n_components")

    def _format_column(self, name: str) -> list[str]:
        """Return a column's heading and its values as text, with a star on a criterion's best."""
        heading, number_format = _COLUMNS[name]
        values = self[name]
        if values.dtype == bool:
            return [heading, *np.where(values, "yes", "no").tolist()]
        cells = ["-" if np.isnan(value) else number_format.format(value) for value in values]
        if name in _CRITERION_SIGNS and len(self) > 1:
            best = np.nan_to_num(_CRITERION_SIGNS[name] * values, nan=np.inf).argmin()
            cells[best] = f"*{cells[best]}"
        return [heading, *cells]

    def _layouts(self) -> list[Layout]:
        """Return the one table to print, with a row for each candidate."""
        columns = [self._format_column(name) for name in self._columns]
        rows = [list(row) for row in zip(*columns, strict=True)]
        notes = ["* marks each criterion's best."] if len(self) > 1 else []
        return [Layout(self._title, rows, notes)]


class SearchSummary(Printed):
    """The table of fits of all candidates, above the winner's table of parameters.

    Attributes
    ----------
    fits : FitTable
        The fit statistics of every number of components.
    parameters : Summary
        The winner's parameters.
    """

    def __init__(self, fits: FitTable, parameters: Summary) -> None:
        """Store the candidates' table of fits and the winner's table of parameters."""
        self.fits = fits
        self.parameters = parameters

    def _layouts(self) -> list[Layout]:
        """Return the tables to print: the candidates' fits, then the winner's parameters."""
        return self.fits._layouts() + self.parameters._layouts()
