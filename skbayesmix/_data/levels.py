"""The levels of a categorical column, and which entries count as the same level."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skbayesmix._data.spelling import case_may_matter, folded, normalised
from skbayesmix._data.table import BOOLEAN, CATEGORIES, LISTED_CATEGORY, NUMBER, Column
from skbayesmix._numerics.grouping import count_values
from skbayesmix._typing import Array

Level: TypeAlias = str | bool | int | float
_TRUTHS = {"false": 0.0, "true": 1.0}
# Arithmetic in float32, as in a scaler before the mixture, moves a number by less than this share
# of the gap between two levels.
_ROUNDING_SHARE_OF_GAP = 1e-3
_FLOAT32_ERROR = float(np.finfo(np.float32).eps)  # relative


def to_level(entry: Any) -> Level:
    """Return an entry as a built-in. Anything but a boolean or a number becomes text."""
    if isinstance(entry, bool | np.bool_):
        return bool(entry)
    if isinstance(entry, Real | Decimal):
        return int(float(entry)) if float(entry).is_integer() else float(entry)
    return str(entry)


def _sort_key(level: Level) -> tuple[bool, Any, str]:
    """Sort numbers before text, and text whatever its case."""
    return (True, folded(level), level) if isinstance(level, str) else (False, level, "")


def move_counts(values: Array, column: Column, weights: Array | None) -> tuple[list[Any], Array]:
    """Return the entries that some rows show, and the weight of each.

    Numbers that differ only by the rounding error of float32 count as the commonest of them.
    """
    numbers, sizes = count_values(values, weights)
    if column.kind not in (NUMBER, BOOLEAN):
        return [column.entries[int(number)] for number in numbers], sizes
    if numbers.size < 3:
        return list(numbers), sizes
    is_whole = numbers == np.rint(numbers)
    is_apart = np.diff(numbers / 2) > _FLOAT32_ERROR * (numbers[-1] / 2 - numbers[0] / 2)
    is_apart |= np.diff(numbers) > 8 * _FLOAT32_ERROR * np.maximum(np.abs(numbers[1:]), 1)
    groups = np.cumsum(np.r_[False, is_apart | (is_whole[1:] & is_whole[:-1])])
    by_size = np.lexsort((-sizes, groups))
    commonest = by_size[np.r_[True, np.diff(groups) > 0]]
    return list(numbers[commonest]), np.bincount(groups, sizes)


def _merge_spellings(sizes: Counter) -> dict[Level, float]:
    """Merge text that differs only in outer spaces, Unicode form, or a case that means nothing."""
    by_form: dict[str, Counter] = defaultdict(Counter)
    for level, size in sizes.items():
        if isinstance(level, str):
            by_form[normalised(level)][level.strip()] += size
    forms_by_letters = defaultdict(list)
    for form in by_form:
        forms_by_letters[folded(form)].append(form)
    merged: dict[Level, float] = {
        level: size for level, size in sizes.items() if not isinstance(level, str)
    }
    for forms in forms_by_letters.values():
        groups = [by_form[form] for form in forms]
        if len(forms) > 1 and not case_may_matter(forms, forms_by_letters.keys()):
            groups = [sum(groups, Counter())]
        for spellings in groups:
            merged[min(spellings, key=lambda text: (-spellings[text], text))] = spellings.total()
    return merged


def learn_levels(values: Array, column: Column, weights: Array | None) -> dict[Level, float]:
    """Return the levels, each in its commonest spelling and with its weight.

    They are sorted, unless the column lists its categories. Declared categories are never merged.
    """
    sizes: Counter = Counter({False: 0, True: 0} if column.kind == BOOLEAN else {})
    for entry, size in zip(*move_counts(values, column, weights), strict=True):
        sizes[to_level(entry)] += size
    levels = dict(sizes) if column.kind in CATEGORIES else _merge_spellings(sizes)
    order = levels if column.kind == LISTED_CATEGORY else sorted(levels, key=_sort_key)
    return {level: float(levels[level]) for level in order}


def _as_number(level: Level) -> float:
    """Return the number that a level is or spells, or NaN."""
    try:
        return float(_TRUTHS.get(folded(level), level) if isinstance(level, str) else level)
    except ValueError:
        return np.nan


def _nearest_levels(numbers: Array, levels: Sequence[Level]) -> tuple[Array, Array, Array]:
    """Return the index of the level nearest to each number, its distance, and whether it is equal.

    Equality allows for rounding error. The index is NaN if the number or every level is no number.
    """
    positions = np.array([_as_number(level) for level in levels])
    distinct, indices, repeats = np.unique(positions, return_index=True, return_counts=True)
    is_usable = np.isfinite(distinct) & (repeats == 1)
    distinct, indices = distinct[is_usable], indices[is_usable]
    if not distinct.size:
        return np.full(numbers.size, np.nan), np.zeros(numbers.size), np.zeros(numbers.size, bool)
    nearest = np.searchsorted(distinct[:-1] / 2 + distinct[1:] / 2, numbers)
    distances = np.abs(numbers - distinct[nearest])
    smallest_gap = np.diff(distinct).min() if distinct.size > 1 else 0.0
    tolerances = np.maximum(_ROUNDING_SHARE_OF_GAP * smallest_gap, _FLOAT32_ERROR * np.abs(numbers))
    are_whole = (numbers == np.rint(numbers)) & (distinct[nearest] == np.rint(distinct[nearest]))
    is_equal = distances <= np.where(are_whole, 0.0, tolerances)
    return np.where(np.isfinite(numbers), indices[nearest], np.nan), distances, is_equal


def _match_spelling(
    entry: str, levels: Sequence[Level], by_letters: dict[str, list[int]], ignores_case: bool
) -> float:
    """Return the index of the one level of which some text is another spelling, or NaN."""
    form = normalised(entry)
    candidates = {i: normalised(str(levels[i])) for i in by_letters.get(folded(entry), [])}
    if same_form := [index for index, own in candidates.items() if own == form]:
        return same_form[0]
    if len(candidates) != 1:
        return np.nan
    if not ignores_case and case_may_matter([form, *candidates.values()], by_letters.keys()):
        return np.nan
    return next(iter(candidates))


def match(entries: Sequence[Any], levels: Sequence[Level], ignores_case: bool = False) -> Array:
    """Return the index of each entry's level, or NaN if it has none.

    An entry matches a level that is equal, or another spelling of it, or the same number in another
    type or as text. With ``ignores_case``, even a symbol such as Aa matches in any case.
    """
    own = [to_level(entry) for entry in entries]
    exact = {level: index for index, level in enumerate(levels)}
    found = np.array([exact.get(entry, np.nan) for entry in own], dtype=float)
    by_letters = defaultdict(list)
    for index, level in enumerate(levels):
        if isinstance(level, str):
            by_letters[folded(level)].append(index)
    for place in np.flatnonzero(np.isnan(found)).tolist():
        if isinstance(entry := own[place], str):
            found[place] = _match_spelling(entry, levels, by_letters, ignores_case)
    if (places := np.flatnonzero(np.isnan(found))).size:
        numbers = np.array([_as_number(own[place]) for place in places])
        nearest, _, is_equal = _nearest_levels(numbers, levels)
        found[places] = np.where(is_equal, nearest, np.nan)
    return found


class EncodedLevels(NamedTuple):
    """A column's rows as indices of levels, and the rows whose entry is none of the levels."""

    indices: (
        Array  # (n_rows,): NaN if missing or unseen text; the nearest level for an unseen number
    )
    unseen_rows: Array  # (n_unseen,)
    unseen_steps: Array  # (n_unseen,): the distance to that level in typical gaps; zero for text
    unseen_entries: list[Level]  # a few of the distinct ones


def encode_levels(
    values: Array,
    column: Column,
    levels: Sequence[Level],
    n_examples: int = 0,
    ignores_case: bool = False,
) -> EncodedLevels:
    """Return a column of a ``Table`` as indices of levels."""
    rows = np.flatnonzero(~np.isnan(values))
    distinct, places = np.unique(values[rows], return_inverse=True)
    if column.entries:
        entries: Any = [column.entries[int(value)] for value in distinct]
        numbers = np.array([_as_number(to_level(entry)) for entry in entries])
        nearest, distances, _ = _nearest_levels(numbers, levels)
        matched = match(entries, levels, ignores_case)
    else:
        entries = distinct
        nearest, distances, is_equal = _nearest_levels(distinct, levels)
        matched = np.where(is_equal, nearest, np.nan)
    is_unseen = np.isnan(matched)
    steps = np.zeros(distinct.size)
    if not any(isinstance(level, str) for level in levels):
        gaps = np.diff(np.sort(np.array(levels, dtype=float)))
        steps = np.nan_to_num(distances, posinf=0.0) / (np.median(gaps) if gaps.size else 1.0)
        matched = np.where(is_unseen, nearest, matched)
    indices = np.full(values.size, np.nan)
    indices[rows] = matched[places]
    examples = [to_level(entries[place]) for place in np.flatnonzero(is_unseen)[:n_examples]]
    is_unseen_row = is_unseen[places]
    return EncodedLevels(indices, rows[is_unseen_row], steps[places[is_unseen_row]], examples)
