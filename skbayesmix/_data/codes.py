"""Tell the codes that questionnaires use for a missing answer, such as -9 or 99, from answers.

A column's *scale* is the run of its sorted values that are real answers, such as 1 to 5. Codes have
a conventional form, and lie apart from the scale at either end.
"""

import re
from typing import TypeAlias

import numpy as np

from skbayesmix._typing import Array

_CODE = re.compile(r"-\d+|9+\d?|6+|7+|8+")  # the usual codes for "refused" or "don't know"
# A code lies at least this many steps of the scale beyond its end. A negative code beside a scale
# that has no negative answers needs only to skip a value.
MIN_STEPS_TO_CODE = 3
LONGEST_SCALE = 11  # answers, as from 0 to 10
_SMALLEST_POSITIVE_CODE = 6
MAX_RARE_SHARE = 0.1  # the share of the rows up to which other values leave a column a yes/no item

# A column's position, its sorted distinct values, and the summed row weights of each value.
ColumnCounts: TypeAlias = tuple[int, Array, Array]


def _looks_like_code(value: float) -> bool:
    """Return whether a number has the form of a code, such as -1, 6 to 9, 77, 98 or 999."""
    return value % 1 == 0 and bool(_CODE.fullmatch(f"{value:.0f}"))


def is_code_beside(value: float, no: float, yes: float) -> bool:
    """Return whether a third value beside the answers ``no`` < ``yes`` is a likely code."""
    is_far = max(no - value, value - yes) >= MIN_STEPS_TO_CODE * (yes - no)
    return _looks_like_code(value) and (is_far or value < 0 <= no)


def _is_scale(values: Array, counts: Array, first: int, stop: int) -> bool:
    """Return whether ``values[first:stop]`` lie apart from a column's other values, as a scale.

    ``values`` are sorted and distinct, and ``counts`` has the weight of each.
    """
    scale = values[first:stop]
    if scale[0] % 1 or scale[-1] % 1:
        return False
    step = max(np.diff(scale).min(), 1)
    # Where the steps of a scale grow, as in 1, 2, 4 and 8, a wide gap at its end is no surprise.
    last_step = max(scale[-1] - scale[-2], step)
    if stop < values.size and values[stop] - scale[-1] < MIN_STEPS_TO_CODE * last_step:
        return False
    if first == 0:
        return True
    gap_below = scale[0] - values[first - 1]
    if gap_below >= MIN_STEPS_TO_CODE * step:
        return True
    # A nearer code must be negative, and either skip a value or be rare beside a yes/no item.
    is_rare = scale.size == 2 and counts[:first].sum() <= MAX_RARE_SHARE * counts.sum()
    return bool(values[first - 1] < 0 <= scale[0] and (gap_below > step or is_rare))


def _find_scale(values: Array, counts: Array) -> slice:
    """Return the slice of a column's sorted distinct values that are answers, and not codes.

    It is the shortest scale outside which every value has the form of a code. If there is no such
    scale, all values are answers. ``counts`` has the weight of each value.
    """
    if values.size > 2 * LONGEST_SCALE:
        return slice(None)
    is_code = [_looks_like_code(value) for value in values]
    scales = [
        slice(first, stop)
        for first in range(np.count_nonzero(values < 0) + 1)
        for stop in range(first + 2, min(values.size, first + LONGEST_SCALE) + 1)
        if all(is_code[:first] + is_code[stop:]) and _is_scale(values, counts, first, stop)
    ]
    return min(scales, key=lambda scale: scale.stop - scale.start, default=slice(None))


def _are_count_data(columns: list[ColumnCounts]) -> bool:
    """Return whether columns hold counts of events, among which an isolated 9 is no code.

    Most such columns start with 0, 1 and 2 and peak at 0, and together they show all of 0 to 5.
    """
    peaking_at_zero = [
        j
        for j, values, counts in columns
        if values[:3].tolist() == [0, 1, 2] and counts.argmax() == 0
    ]
    seen = {value for _, values, _ in columns for value in values[:LONGEST_SCALE].tolist()}
    return 2 * len(peaking_at_zero) > len(columns) and seen >= set(range(_SMALLEST_POSITIVE_CODE))


def find_codes(columns: list[ColumnCounts]) -> dict[int, list[float]]:
    """Return the likely codes for missing, by column position, for the columns that have any.

    Each column must have at least three distinct values. A table of count data has no codes.
    """
    if _are_count_data(columns):
        return {}
    codes = {}
    for j, values, counts in columns:
        outside_scale = np.delete(values, _find_scale(values, counts))
        if outside_scale.size:
            codes[j] = outside_scale.tolist()
    return codes


def codes_among(levels: Array) -> list[float]:
    """Return the likely codes for missing among a column's numeric levels, unweighted."""
    if levels.size < 3:
        return []
    return find_codes([(0, np.sort(levels), np.ones(levels.size))]).get(0, [])
