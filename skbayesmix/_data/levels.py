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
_TRUTHS = {"false": 0.0, "true": 1.0}  # text that matches a boolean or numeric level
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
    """Return a key that sorts numeric levels before text, and text regardless of its case."""
    return (True, folded(level), level) if isinstance(level, str) else (False, level, "")


def count_entries(values: Array, column: Column, weights: Array | None) -> tuple[list[Any], Array]:
    """Return the distinct entries of a column of a ``Table``, and the summed row weight of each.

    ``values`` and any ``weights`` have shape (n_rows,). Numbers that differ only by the rounding
    error of float32 count as the commonest of them, unless both are integers.
    """
    numbers, counts = count_values(values, weights)
    if column.kind not in (NUMBER, BOOLEAN):
        return [column.entries[int(number)] for number in numbers], counts
    if numbers.size < 3:
        return list(numbers), counts
    # Neighbours are merged only if their gap is tiny beside both the range and their magnitude.
    # The range is taken in halves, which cannot overflow.
    is_apart = np.diff(numbers / 2) > _FLOAT32_ERROR * (numbers[-1] / 2 - numbers[0] / 2)
    is_apart |= np.diff(numbers) > 8 * _FLOAT32_ERROR * np.maximum(np.abs(numbers[1:]), 1)
    is_integer = numbers == np.rint(numbers)
    is_apart |= is_integer[1:] & is_integer[:-1]
    groups = np.cumsum(np.r_[False, is_apart])
    commonest_first = np.lexsort((-counts, groups))
    representatives = commonest_first[np.r_[True, np.diff(groups) > 0]]
    return list(numbers[representatives]), np.bincount(groups, counts)


def _merge_spellings(counts: Counter) -> dict[Level, float]:
    """Return the counts of levels, with the spellings of one answer merged into the commonest.

    Spellings differ only in outer spaces, in Unicode form, or in a case that has no meaning.
    """
    merged: dict[Level, float] = {}
    spellings_by_form: dict[str, Counter] = defaultdict(Counter)
    for level, count in counts.items():
        if isinstance(level, str):
            spellings_by_form[normalised(level)][level.strip()] += count
        else:
            merged[level] = count
    forms_by_folded = defaultdict(list)
    for form in spellings_by_form:
        forms_by_folded[folded(form)].append(form)
    for forms in forms_by_folded.values():
        groups = [spellings_by_form[form] for form in forms]
        if len(forms) > 1 and not case_may_matter(forms, forms_by_folded.keys()):
            groups = [sum(groups, Counter())]
        for spellings in groups:
            # Ties go by the alphabet, so that the order of the rows does not matter.
            commonest = min(spellings, key=lambda text: (-spellings[text], text))
            merged[commonest] = spellings.total()
    return merged


def learn_levels(values: Array, column: Column, weights: Array | None) -> dict[Level, float]:
    """Return the levels of a column of a ``Table``, each with the summed weight of its rows.

    ``values`` and any ``weights`` have shape (n_rows,). Text is merged into its commonest spelling,
    except in a declared categorical. The levels are sorted, unless the column lists its categories.
    """
    counts: Counter = Counter({False: 0, True: 0} if column.kind == BOOLEAN else {})
    entries, entry_counts = count_entries(values, column, weights)
    for entry, count in zip(entries, entry_counts, strict=True):
        counts[to_level(entry)] += count
    levels = dict(counts) if column.kind in CATEGORIES else _merge_spellings(counts)
    order = levels if column.kind == LISTED_CATEGORY else sorted(levels, key=_sort_key)
    return {level: float(levels[level]) for level in order}


def _as_number(level: Level) -> float:
    """Return the number that a level is or spells, or NaN."""
    try:
        return float(_TRUTHS.get(folded(level), level) if isinstance(level, str) else level)
    except ValueError:
        return np.nan


def _nearest_levels(numbers: Array, levels: Sequence[Level]) -> tuple[Array, Array, Array]:
    """Find the numeric level nearest to each of ``numbers`` (n_numbers,).

    Levels that spell the same number, such as "1" and "1.0", are ambiguous and are left out.

    Returns
    -------
    indices : ndarray of shape (n_numbers,)
        Into ``levels``, as floats. NaN where the number is not finite or no level is a number.
    distances : ndarray of shape (n_numbers,)
    is_equal : ndarray of shape (n_numbers,)
        Whether the distance is only rounding error. Two integers must be exactly equal.
    """
    level_values = np.array([_as_number(level) for level in levels])
    distinct, indices, repeats = np.unique(level_values, return_index=True, return_counts=True)
    is_usable = np.isfinite(distinct) & (repeats == 1)
    distinct = distinct[is_usable]
    indices = indices[is_usable]
    if not distinct.size:
        return np.full(numbers.size, np.nan), np.zeros(numbers.size), np.zeros(numbers.size, bool)
    midpoints = distinct[:-1] / 2 + distinct[1:] / 2
    nearest = np.searchsorted(midpoints, numbers)
    distances = np.abs(numbers - distinct[nearest])
    smallest_gap = np.diff(distinct).min() if distinct.size > 1 else 0.0
    tolerances = np.maximum(_ROUNDING_SHARE_OF_GAP * smallest_gap, _FLOAT32_ERROR * np.abs(numbers))
    are_whole = (numbers == np.rint(numbers)) & (distinct[nearest] == np.rint(distinct[nearest]))
    is_equal = distances <= np.where(are_whole, 0.0, tolerances)
    return np.where(np.isfinite(numbers), indices[nearest], np.nan), distances, is_equal


def _match_spelling(
    entry: str, levels: Sequence[Level], by_folded: dict[str, list[int]], ignores_case: bool
) -> float:
    """Return the index of the one level of which ``entry`` is another spelling, or NaN.

    ``by_folded`` maps case-folded text to the indices of its levels. A level in another case
    must be the sole candidate, and matches if its case has no meaning or with ``ignores_case``.
    """
    form = normalised(entry)
    candidates = {i: normalised(str(levels[i])) for i in by_folded.get(folded(entry), [])}
    for index, candidate in candidates.items():
        if candidate == form:
            return index
    if len(candidates) != 1:
        return np.nan
    if not ignores_case and case_may_matter([form, *candidates.values()], by_folded.keys()):
        return np.nan
    return next(iter(candidates))


def match(entries: Sequence[Any], levels: Sequence[Level], ignores_case: bool = False) -> Array:
    """Return the index of each entry's level, or NaN if it has none.

    An entry matches a level that is equal, or another spelling of it, or the same number in another
    type or as text. With ``ignores_case``, even a symbol such as Aa matches in any case.
    """
    entries = [to_level(entry) for entry in entries]
    index_of_level = {level: index for index, level in enumerate(levels)}
    found = np.array([index_of_level.get(entry, np.nan) for entry in entries], dtype=float)

    by_folded = defaultdict(list)
    for index, level in enumerate(levels):
        if isinstance(level, str):
            by_folded[folded(level)].append(index)
    for i in np.flatnonzero(np.isnan(found)).tolist():
        if isinstance(entries[i], str):
            found[i] = _match_spelling(entries[i], levels, by_folded, ignores_case)

    unmatched = np.flatnonzero(np.isnan(found))
    if unmatched.size:
        numbers = np.array([_as_number(entries[i]) for i in unmatched])
        nearest, _, is_equal = _nearest_levels(numbers, levels)
        found[unmatched] = np.where(is_equal, nearest, np.nan)
    return found


class EncodedLevels(NamedTuple):
    """A column's rows as indices of levels, and the rows whose entry is none of the levels."""

    # (n_rows,): NaN for a missing entry or unseen text, and the nearest level for an unseen number
    indices: Array
    unseen_rows: Array  # (n_unseen,): the rows whose entry is none of the levels
    # (n_unseen,): the distance to the nearest level, in median gaps between levels; zero for text
    unseen_steps: Array
    unseen_entries: list[Level]  # a few of the distinct unseen entries, for a warning


def encode_levels(
    values: Array,
    column: Column,
    levels: Sequence[Level],
    n_examples: int = 0,
    ignores_case: bool = False,
) -> EncodedLevels:
    """Return ``values`` (n_rows,), a column of a ``Table``, as indices into ``levels``.

    An entry that matches no level is *unseen*, and up to ``n_examples`` of those are listed. If all
    levels are numbers, an unseen number takes the nearest level. With ``ignores_case``, even a
    symbol such as Aa matches in any case.
    """
    rows = np.flatnonzero(~np.isnan(values))
    distinct, inverse = np.unique(values[rows], return_inverse=True)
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
    indices[rows] = matched[inverse]
    examples = [to_level(entries[i]) for i in np.flatnonzero(is_unseen)[:n_examples]]
    is_unseen_row = is_unseen[inverse]
    return EncodedLevels(indices, rows[is_unseen_row], steps[inverse[is_unseen_row]], examples)
