"""The levels of a categorical column, and which entries count as the same one."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from skbayesmix._numerics.grouping import count_values
from skbayesmix._tables.reading import BOOLEAN, CATEGORY, NUMBER, Column
from skbayesmix._typing import Array

Level: TypeAlias = str | bool | int | float
_TRUTHS = {"false": 0.0, "true": 1.0}


def to_level(entry: Any) -> Level:
    """Return an entry as a built-in, and text without its outer spaces."""
    if isinstance(entry, bool | np.bool_):
        return bool(entry)
    if isinstance(entry, Real | Decimal):
        return int(float(entry)) if float(entry).is_integer() else float(entry)
    return str(entry).strip()


def key_of(entry: Any) -> str | float:
    """Return what the spellings of a level have in common, whatever their case or Unicode form."""
    level = to_level(entry)
    if isinstance(level, str):
        return unicodedata.normalize("NFKC", level).casefold()
    return float(f"{level:.15g}" if isinstance(level, float) else level)


def _loose_key(entry: Any) -> str | float:
    """Return a key that is also the same for a number in any type, or as text."""
    key = key_of(entry)
    try:
        return float(np.float32(np.clip(float(_TRUTHS.get(str(key), key)), -1e38, 1e38)))
    except ValueError:
        return key


def tally(values: Array, column: Column, weights: Array | None) -> tuple[list[Any], Array]:
    """Return the entries that some rows show, and the weight of each."""
    numbers, sizes = count_values(values, weights)
    if column.kind in (NUMBER, BOOLEAN):
        return list(numbers), sizes
    return [column.entries[int(number)] for number in numbers], sizes


def learn_levels(values: Array, column: Column, weights: Array | None) -> dict[Level, float]:
    """Return the levels, each in its commonest spelling and with its weight.

    They are sorted, unless the column is a category with an order of its own.
    """
    spellings: dict[str | float, Counter] = defaultdict(Counter)
    if column.kind == BOOLEAN:
        spellings.update({0.0: Counter({False: 0}), 1.0: Counter({True: 0})})
    for entry, size in zip(*tally(values, column, weights), strict=True):
        spellings[key_of(entry)][to_level(entry)] += size
    keys = list(spellings)
    if column.kind != CATEGORY:
        keys.sort(key=lambda key: (isinstance(key, str), key))
    return {
        min(own, key=lambda level: (-own[level], str(level))): float(own.total())
        for own in map(spellings.__getitem__, keys)
    }


def match(entries: Sequence[Any], levels: Sequence[Level]) -> Array:
    """Return the number of each entry's level, or NaN."""
    numbers = {key_of(level): number for number, level in enumerate(levels)}
    found = np.array([numbers.get(key_of(entry), np.nan) for entry in entries], dtype=float)
    if np.isnan(found).any():
        loose = Counter(map(_loose_key, levels))
        numbers = {_loose_key(e): n for n, e in enumerate(levels) if loose[_loose_key(e)] == 1}
        for index in np.flatnonzero(np.isnan(found)).tolist():
            found[index] = numbers.get(_loose_key(entries[index]), np.nan)
    return found


def to_numbers(values: Array, column: Column, levels: Sequence[Level]) -> tuple[Array, list[Level]]:
    """Return each row's number of its level, and the entries that have none, which become NaN."""
    seen, result = ~np.isnan(values), np.full(values.size, np.nan)
    distinct = np.unique(values[seen])
    entries = [column.entries[int(v)] for v in distinct] if column.entries else list(distinct)
    numbers = match(entries, levels)
    result[seen] = numbers[np.searchsorted(distinct, values[seen])]
    return result, [to_level(entries[index]) for index in np.flatnonzero(np.isnan(numbers))]
