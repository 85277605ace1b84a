"""Tells the codes that surveys write for a missing answer from the answers beside them."""

import re
from typing import TypeAlias

import numpy as np

from skbayesmix._typing import Array

_CODE = re.compile(r"-\d+|9+\d?|6+|7+|8+")  # as surveys write "refused" or "don't know"
FAR = 3  # steps of a scale, from its end to a code; a negative one needs only to skip a value
LONGEST_SCALE = 11  # 0 to 10
_LEAST_CODE = 6
RARE = 0.1  # the share of the rows up to which other values leave a column a yes/no item

MoveCounts: TypeAlias = tuple[
    int, Array, Array
]  # a column, its sorted values, and the weight of each


def _looks_like_code(value: float) -> bool:
    return value % 1 == 0 and bool(_CODE.fullmatch(f"{value:.0f}"))


def is_code_beside(value: float, no: float, yes: float) -> bool:
    """Tell whether a value that is not one of two answers is likely a code for missing."""
    is_far = max(no - value, value - yes) >= FAR * (yes - no)
    return _looks_like_code(value) and (is_far or value < 0 <= no)


def _is_scale(values: Array, sizes: Array, first: int, last: int) -> bool:
    """Tell whether ``values[first:last]`` are answers, and the others codes for missing."""
    scale = values[first:last]
    if scale[0] % 1 or scale[-1] % 1:
        return False
    step = max(np.diff(scale).min(), 1)
    # Where the steps of a scale grow, as in 1, 2, 4 and 8, a wide gap at its end is no surprise.
    last_step = max(scale[-1] - scale[-2], step)
    if last < values.size and values[last] - scale[-1] < FAR * last_step:
        return False
    if first == 0 or (gap := scale[0] - values[first - 1]) >= FAR * step:
        return True
    is_rare = scale.size == 2 and sizes[:first].sum() <= RARE * sizes.sum()
    return bool(values[first - 1] < 0 <= scale[0] and (gap > step or is_rare))


def _find_scale(values: Array, sizes: Array) -> slice:
    """Return which of a column's sorted values are its answers. Codes lie apart, at the ends."""
    if values.size > 2 * LONGEST_SCALE:
        return slice(None)
    is_code = [_looks_like_code(value) for value in values]
    spans = [
        (last - first, first, last)
        for first in range(np.count_nonzero(values < 0) + 1)
        for last in range(first + 2, min(values.size, first + LONGEST_SCALE) + 1)
        if all(is_code[:first] + is_code[last:]) and _is_scale(values, sizes, first, last)
    ]
    return slice(*min(spans)[1:]) if spans else slice(None)


def _are_counts(tallies: list[MoveCounts]) -> bool:
    """Tell a table of counts, in which a 9 that lies apart from a column's others is no code."""
    falling = sum(v[:3].tolist() == [0, 1, 2] and sizes.argmax() == 0 for _, v, sizes in tallies)
    found = {value for _, values, _ in tallies for value in values[:LONGEST_SCALE].tolist()}
    return 2 * falling > len(tallies) and found >= set(range(_LEAST_CODE))


def find_codes(tallies: list[MoveCounts]) -> dict[int, list[float]]:
    """Return the likely codes of those columns, of three values or more, that have any."""
    if _are_counts(tallies):
        return {}
    found = ((j, np.delete(values, _find_scale(values, sizes))) for j, values, sizes in tallies)
    return {j: own.tolist() for j, own in found if own.size}


def codes_among(levels: Array) -> list[float]:
    """Return the likely codes among a column's numeric levels, whatever their frequencies."""
    if levels.size < 3:
        return []
    return find_codes([(0, np.sort(levels), np.ones(levels.size))]).get(0, [])
