"""The tables that a search's ``summary()`` returns."""

from typing import Any

import numpy as np

from skbayesmix._extras import require
from skbayesmix._results.printing import Layout, Printed
from skbayesmix._results.summary import Summary
from skbayesmix._typing import Array, Parameters

# Each column's heading and format, in their order.
_COLUMNS = {
    "n_components": ("K", "{:d}"),
    "log_likelihood": ("log-lik.", "{:.2f}"),
    "n_parameters": ("params", "{:d}"),
    **{name: (name.upper(), "{:.1f}") for name in ("aic", "bic", "sabic", "caic", "icl", "waic")},
    "evidence": ("evidence", "{:.2f}"),
    "entropy": ("entropy", "{:.3f}"),
    "smallest_class": ("smallest", "{:.1%}"),
    "converged": ("converged", ""),
}
_BEST = dict.fromkeys(("aic", "bic", "sabic", "caic", "icl", "waic"), 1) | {"evidence": -1}


class FitTable(Printed):
    """One row of fit statistics for each number of components.

    ``table["bic"]`` returns a column as an array. They are ``n_components``, ``log_likelihood``,
    ``n_parameters``, ``aic``, ``bic``, ``sabic``, ``caic``, ``icl``, ``waic`` after MCMC, the
    ``evidence`` if it chose the winner, the relative ``entropy``, the weight of the
    ``smallest_class``, and ``converged``.
    """

    def __init__(self, columns: Parameters, title: str) -> None:
        self._columns = {name: columns[name].copy() for name in _COLUMNS if name in columns}
        self._title = title

    def __getitem__(self, name: str) -> Array:
        return self._columns[name]

    def __len__(self) -> int:
        return len(self["n_components"])

    def to_frame(self) -> Any:
        """Return the whole table.

        Returns
        -------
        pandas.DataFrame
            Indexed by the number of components.
        """
        return require("pandas", "to_frame").DataFrame(self._columns).set_index("n_components")

    def _cells(self, name: str) -> list[str]:
        (heading, form), values = _COLUMNS[name], self[name]
        if values.dtype == bool:
            return [heading, *np.where(values, "yes", "no").tolist()]
        cells = ["-" if np.isnan(value) else form.format(value) for value in values]
        if name in _BEST and len(self) > 1:
            best = np.nan_to_num(_BEST[name] * values, nan=np.inf).argmin()
            cells[best] = f"*{cells[best]}"
        return [heading, *cells]

    def _layouts(self) -> list[Layout]:
        rows = [list(row) for row in zip(*map(self._cells, self._columns), strict=True)]
        return [Layout(self._title, rows, ["* marks each criterion's best."] * (len(self) > 1))]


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
        self.fits = fits
        self.parameters = parameters

    def _layouts(self) -> list[Layout]:
        return self.fits._layouts() + self.parameters._layouts()
