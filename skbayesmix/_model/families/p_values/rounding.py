"""The intervals that rounded or floored p-values stand for, as read from the training rows."""

import numpy as np

from skbayesmix._model.families.beta.entry import with_known_edge_widths
from skbayesmix._model.families.common.bounded import learn_edges
from skbayesmix._model.families.common.columns import distinct_values
from skbayesmix._model.families.entry import GroupRows
from skbayesmix._model.families.p_values.family import AlternativeFamily
from skbayesmix._model.intervals.resolution import find_grid
from skbayesmix._typing import Array

SMALLEST = 1e-305  # all p-values up to this are zeros
_UNDERFLOW = 1e-16  # one minus a distribution function is zero from about here
_HIGHEST_FLOOR = 0.01  # a heap of least p-values above this is no floor that software has set
_OFF_GRID = 0.01  # of a value; allows for a step such as 1 / 1001 that was saved with few digits


def _find_step(values: Array, counts: Array) -> float:
    """Return the step of a grid through zero that holds every distinct p-value, or zero.

    Values with a few significant digits are mostly on a grid too, but the others matter most.
    """
    step = find_grid(values, counts)
    if not step:
        return 0.0
    inner = values[(values > 0) & (values < 1)]
    distances = np.abs(inner - step * np.rint(inner / step))
    return step if np.all(distances < np.minimum(_OFF_GRID * inner, step / 4)) else 0.0


def _width_of_zero(values: Array, counts: Array, step: float) -> float:
    """Return how far the interval of zero reaches, given a column's sorted distinct p-values.

    The interval takes in any floor, which shows as a heap on the least p-value.
    """
    least = values[0]
    following = values[1] if values.size > 1 else 0.0
    if least == 0 and step:
        return step / 2
    if least == 0:
        return float(np.clip(np.nextafter(following, 0), SMALLEST, _UNDERFLOW))
    is_floor = following and counts[0] >= 2 * max(counts[1], 1) and least <= _HIGHEST_FLOOR
    if is_floor or least < 1.5 * step:
        return max(step / 2 + least, SMALLEST)
    return step / 2 if step else SMALLEST


def learn_alternative_family(rows: GroupRows) -> AlternativeFamily:
    """Return the family that is sampled for some training p-values. It has no point masses."""
    columns = list(distinct_values(rows.values, rows.counts))
    resolution = rows.resolution.copy()
    for j in np.flatnonzero(np.isnan(resolution)).tolist():
        resolution[j] = _find_step(*columns[j])
    fields = learn_edges(rows.values, rows.counts, rows.support, resolution)
    for j, (values, counts) in enumerate(columns):
        fields["edge_widths"][0, j] = _width_of_zero(values, counts, resolution[j])
    fields["edge_shares"][:] = 0.0
    return AlternativeFamily(**with_known_edge_widths(fields, rows)).for_rows(rows.counts.sum())
