"""The range of p-values, and the intervals that rounded or floored ones stand for."""

from typing import Any

import numpy as np

from skbayesmix._data.inputs import name_columns
from skbayesmix._model.families.common.bounded import ROUNDING, learn_edges
from skbayesmix._model.families.common.columns import distinct_values
from skbayesmix._model.intervals.resolution import find_grid
from skbayesmix._model.rows import Rows
from skbayesmix._typing import Array

SMALLEST = 1e-305  # all p-values up to this are zeros
_UNDERFLOW = 1e-16  # one minus a distribution function is zero from about here
_HIGHEST_FLOOR = 0.01
_OFF_GRID = 0.01  # of a value; allows for a step such as 1 / 1001 that was saved with few digits


def to_unit_interval(mixture: Any, X: Array) -> Array:
    """Refuse values outside [0, 1], and move those that only rounding error put there."""
    lowest, highest = np.fmin.reduce(X), np.fmax.reduce(X)
    if (columns := np.flatnonzero(lowest < -ROUNDING)).size:
        raise ValueError(
            f"Negative values in data: {name_columns(mixture, columns)} of X holds "
            f"{lowest[columns[0]]:g}. Pass p-values, not their logs or test statistics, and NaN "
            "where one is missing."
        )
    if (columns := np.flatnonzero(highest > 1 + ROUNDING)).size:
        raise ValueError(
            f"X is outside [0, 1] in {name_columns(mixture, columns)}, with values up to "
            f"{highest[columns[0]]:g}. Convert percentages, -log10(p) and test statistics to "
            "p-values, and codes for missing to NaN. Clip doubled one-sided p-values at 1."
        )
    return np.clip(X, 0.0, 1.0) if np.any(lowest < 0) or np.any(highest > 1) else X


def _find_step(values: Array, counts: Array) -> float:
    """Return the step of a grid through zero that holds every value, or zero.

    Values with a few significant digits are mostly on a grid too, but the others matter most.
    """
    if not (step := find_grid(values, counts)):
        return 0.0
    inner = values[(values > 0) & (values < 1)]
    nearest = step * np.rint(inner / step)
    return step * bool(np.all(np.abs(inner - nearest) < np.minimum(_OFF_GRID * inner, step / 4)))


def _zero_cell(values: Array, counts: Array, step: float) -> float:
    """Return how far the cell of zero reaches. It takes in any floor that the values lie on."""
    least, following = values[0], values[1] if values.size > 1 else 0.0
    if least == 0:
        return step / 2 or float(np.clip(np.nextafter(following, 0), SMALLEST, _UNDERFLOW))
    is_floor = following and counts[0] >= 2 * max(counts[1], 1) and least <= _HIGHEST_FLOOR
    return step / 2 + least if is_floor or least < 1.5 * step else step / 2 or SMALLEST


def learn_cells(rows: Rows, resolution: Array | None) -> dict[str, Any]:
    """Return the fields of a ``BoundedFamily`` without point masses."""
    columns = list(distinct_values(*rows))
    if resolution is None:
        resolution = np.array([_find_step(*column) for column in columns])
    fields = learn_edges(*rows, np.tile([[0.0], [1.0]], len(columns)), resolution)
    fields["edge_widths"][0] = [
        _zero_cell(*own, h) for own, h in zip(columns, resolution, strict=True)
    ]
    fields["edge_shares"][:] = 0.0
    return fields
