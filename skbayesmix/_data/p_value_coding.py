"""The coding of p-values, which must lie between 0 and 1."""

from dataclasses import dataclass

import numpy as np

from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.table import Table
from skbayesmix._data.unseen import NewRows
from skbayesmix._model.families.common.bounded import ROUNDING
from skbayesmix._typing import Array


@dataclass(frozen=True)
class PValueCoding:
    """Refuses values outside [0, 1], and moves back those that only rounding error put there."""

    def encode_training(self, table: Table, counts: Array | None) -> Array:
        """Return the training rows within [0, 1]."""
        return _to_unit_interval(table.values, table.column_names)

    def encode_new(self, table: Table, columns: ColumnNames) -> NewRows:
        """Return rows for prediction within [0, 1]."""
        return NewRows(_to_unit_interval(table.values, columns))


def _to_unit_interval(X: Array, columns: ColumnNames) -> Array:
    """Return p-values (n_rows, n_features) clipped to [0, 1], and refuse any far outside."""
    lowest = np.fmin.reduce(X)
    highest = np.fmax.reduce(X)
    negative = np.flatnonzero(lowest < -ROUNDING)
    if negative.size:
        raise ValueError(
            f"Negative values in data: {columns.describe(negative)} of X holds "
            f"{lowest[negative[0]]:g}. Pass p-values, not their logs or test statistics, and NaN "
            "where one is missing."
        )
    above_one = np.flatnonzero(highest > 1 + ROUNDING)
    if above_one.size:
        raise ValueError(
            f"X is outside [0, 1] in {columns.describe(above_one)}, with values up to "
            f"{highest[above_one[0]]:g}. Convert percentages, -log10(p) and test statistics to "
            "p-values, and codes for missing to NaN. Clip doubled one-sided p-values at 1."
        )
    return np.clip(X, 0.0, 1.0) if np.any(lowest < 0) or np.any(highest > 1) else X
