"""Detect columns that should get no family by default: identifiers, dates, numbers held as text.

The *count* of a level or a value is the sum of the weights of its rows.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from skbayesmix._data.codes import ColumnCounts, find_codes
from skbayesmix._data.levels import Level
from skbayesmix._data.reading import DATE_ADVICE
from skbayesmix._typing import Array, Label
from skbayesmix._warnings import warn

FEW_LEVELS = 10  # a column with at most this many distinct numbers may be categorical
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_INTEGER = re.compile(r"[-+]?\d+")
_COMMA_NUMBER = re.compile(r"[-+]?[\d.\s']*,\d+(e[-+]?\d+)?", re.IGNORECASE)  # 1,5 or 1,500
# A number with a currency or per cent sign, separators of thousands, or accountants' brackets.
_FORMATTED_NUMBER = re.compile(r"[-+\u2212(]?[$€£¥]?\s*[-+]?\d[\d,.\s']*\s*[$€£¥%]?\)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# Such as 2020-01-31, 31/1/20, 2020-01, 31 Jan 2020 or Jan 31, 2020, with any time after it.
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d{4}-(0[1-9]|1[0-2])"
    rf"|\d\d?[-\s]{_MONTH}[-\s,]+\d{{2,4}}|{_MONTH}\s\d\d?,?\s\d{{4}})([t\s,].*)?",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?(\s?[ap]m)?", re.IGNORECASE)
_WORDS_FOR_MISSING = {"n/a", "na", "n.a.", "nan", "null", "none", "nil", "missing", "<na>", "#n/a"}
_WORDS_FOR_MISSING |= {"?", "-", "--", "."}
_IDENTIFIER_NAME = re.compile(r"(.*[\W_])?(id|Id|ID)|.*[a-z](Id|ID)|index|rownames|Unnamed: 0")
# Words in the name of a measurement whose integers may well occur once each: the time of a series,
# or the score, count or distance that a frequency table lists.
_MEASUREMENT_WORD = re.compile(
    r"(t|time|trend|period|age|year|yr|quarter|month|week|day|hour|minute|score|count|distance)s?",
    re.IGNORECASE,
)
_WORD_BOUNDARY = re.compile(r"[\W_]|(?<=[a-z])(?=[A-Z])")  # as in snake_case and camelCase
# Codes for missing that are seldom a real level, such as 9, 98, -99, 77 or 888.
_DISTINCTIVE_CODE = re.compile(r"-?(9+\d?|66+|77+|88+)")
_CALENDAR_YEARS = (1500, 2200)  # whole numbers within this range are taken for years
_MAX_TIMES_OF_DAY = 48  # that count as levels: one for every half hour
# Whole numbers without ties are no random sample if uniform draws from their range would have more
# tied pairs than this on average. The probability of no tie is then below exp(-10).
_MAX_EXPECTED_TIES = 10.0
_MIN_IDENTIFIERS = 10  # fewer distinct entries are never taken for identifiers


def _matching(pattern: re.Pattern, texts: Sequence[str]) -> list[str]:
    """Return the texts that match a pattern in full."""
    return [text for text in texts if pattern.fullmatch(text)]


def is_numeral(text: str) -> bool:
    """Return whether text is a number as Python writes one, including "inf" and "nan"."""
    return bool(_PLAIN_NUMBER.fullmatch(text.strip())) or text.strip().casefold() == "nan"


def _categorical_advice(label: Label) -> str:
    """Return the sentence that tells how to fit a suspect column as categorical anyway."""
    return f"If they are levels, pass families={{{label!r}: 'categorical'}}."


def explain_text(label: Label, levels: Sequence[Level]) -> str:
    """Return an error message for a column that holds text where numbers are expected.

    ``levels`` are the column's distinct entries. The message quotes one, and gives the remedy for
    the cause: only words, stray words, commas, other formatting, or plain numerals as strings.
    """
    texts = [str(level) for level in levels]
    not_plain = [text for text in texts if not _PLAIN_NUMBER.fullmatch(text)]
    words = [
        text
        for text in not_plain
        if not (_FORMATTED_NUMBER.fullmatch(text) or _COMMA_NUMBER.fullmatch(text))
    ]
    example = (words or not_plain or texts)[0]
    found = f"Column {label!r} of X holds text ({example!r})"
    if words and len(words) == len(texts):
        return f"{found} where numbers are needed. Drop that column, or convert it."
    if words:
        return (
            f"{found} among numbers. If it means missing, read the file with "
            f"na_values=[{example!r}]; otherwise correct it."
        )
    if not_plain and all(map(_COMMA_NUMBER.fullmatch, not_plain)):
        return (
            f"{found}: numbers with a comma. Read the file with decimal=',', or with thousands=',' "
            "if that is what the comma means."
        )
    remedy = "Strip the signs and separators, and convert" if not_plain else "Convert"
    return f"{found}: numbers held as strings. {remedy} them, as pandas.to_numeric does."


def is_like_number(text: str) -> bool:
    """Return whether text is a number, also with a comma, a currency or a per cent sign."""
    patterns = (_PLAIN_NUMBER, _COMMA_NUMBER, _FORMATTED_NUMBER)
    return any(pattern.fullmatch(text.strip()) for pattern in patterns)


def holds_numbers(entries: Sequence[Level]) -> bool:
    """Return whether a column's distinct entries are numbers held as text, and not levels.

    A few integers would be levels in any case. Beside words that do not mean "missing", the
    numbers must be many and in the majority, so that "0", "1", "2" and "3+" are levels.
    """
    if not any(isinstance(entry, str) for entry in entries):
        return False
    texts = [str(entry).strip() for entry in entries]
    if len(texts) <= FEW_LEVELS and all(map(_INTEGER.fullmatch, texts)):
        return False
    numbers = set(filter(is_like_number, texts))
    words = [
        text for text in texts if text not in numbers and text.casefold() not in _WORDS_FOR_MISSING
    ]
    if words:
        return len(numbers) > max(FEW_LEVELS, len(words))
    return bool(numbers)


def _are_mostly_distinct(counts: Array) -> bool:
    """Return whether a column has ten or more values, and more than one for every two rows.

    ``counts`` (n_values,) are rounded up, so that small sample weights do not hide rows.
    """
    return bool(counts.size >= _MIN_IDENTIFIERS and 2 * counts.size > np.ceil(counts).sum())


def check_text(label: Label, levels: dict[Level, float]) -> None:
    """Raise ValueError if a column of text holds dates, times or numbers, and not levels.

    ``levels`` maps each distinct entry to its count. A few repeated times of day are levels.
    """
    texts = [str(level) for level in levels]
    dates = _matching(_DATE, texts)
    if len(texts) > _MAX_TIMES_OF_DAY or _are_mostly_distinct(np.array(list(levels.values()))):
        dates += _matching(_TIME_OF_DAY, texts)
    if 2 * len(dates) > len(texts):
        found = f"Column {label!r} of X holds dates or times ({dates[0]!r})."
        raise ValueError(f"{found} {DATE_ADVICE} {_categorical_advice(label)}")
    if holds_numbers(texts):
        raise ValueError(f"{explain_text(label, texts)} {_categorical_advice(label)}")


def _convincing_codes(columns: list[ColumnCounts]) -> dict[int, list[float]]:
    """Return, by column position, the likely codes for missing that deserve a warning.

    A value such as -1 or 8 that lies apart in one column is usually a real difference or count. So
    a code must be in a column of integers, and either be distinctive or recur in another column, as
    the codes of a questionnaire do.
    """
    candidates = find_codes(columns)
    n_columns_with = Counter(code for codes in candidates.values() for code in codes)
    convincing = {}
    for j, values, _ in columns:
        codes = [
            code
            for code in candidates.get(j, [])
            if n_columns_with[code] > 1 or _DISTINCTIVE_CODE.fullmatch(f"{code:.0f}")
        ]
        if codes and np.all(values == np.rint(values)):
            convincing[j] = codes
    return convincing


def warn_of_codes(levels: Mapping[Label, Mapping[Level, float]]) -> None:
    """Warn once if categorical columns of numbers hold a likely code for missing, such as 99.

    ``levels`` maps each column's label to its sorted levels and their counts.
    """
    labels = [label for label in levels if len(levels[label]) > 2]
    columns = []
    for j, label in enumerate(labels):
        values, counts = np.array(list(levels[label].items()), dtype=float).T
        columns.append((j, values, counts))
    codes = _convincing_codes(columns)
    if not codes:
        return
    first = min(codes)
    found = f"X holds {codes[first][0]:g} in column {labels[first]!r}"
    if len(codes) > 1:
        found += f" and {len(codes) - 1} more"
    advice = f"If it is such a code, replace it with NaN. {_categorical_advice(labels[first])}"
    warn(UserWarning(f"{found}: likely a code for missing, but fitted as a level. {advice}"))


def check_levels(label: Label, levels: dict[Level, float]) -> None:
    """Raise ValueError if a column has so many levels that it is an identifier or free text.

    ``levels`` maps each level to its count.
    """
    counts = np.array(list(levels.values()))
    if _are_mostly_distinct(counts):
        raise ValueError(
            f"Column {label!r} of X looks like an identifier or free text: it has {counts.size} "
            f"different entries in {counts.sum():g} rows, such as {next(iter(levels))!r}. Drop it, "
            f"or make it the index. {_categorical_advice(label)}"
        )


def _look_like_row_numbers(label: Label, values: Array, counts: Array) -> bool:
    """Return whether sorted distinct integers never repeat, though they are dense in their range.

    Random measurements that dense would have ties. Calendar years are exempt, and so is a column
    whose name has a word such as "age", "week" or "score".
    """
    are_years = _CALENDAR_YEARS[0] <= values[0] and values[-1] <= _CALENDAR_YEARS[1]
    words = _WORD_BOUNDARY.split(str(label))
    if are_years or any(map(_MEASUREMENT_WORD.fullmatch, words)):
        return False
    half_range = values[-1] / 2 - values[0] / 2 + 0.5  # in halves, which cannot overflow
    expected_ties = values.size**2 / (2 * half_range) / 2
    return bool(counts.max() <= 1 and expected_ties > _MAX_EXPECTED_TIES)


def check_numbers(label: Label, values: Array, counts: Array) -> None:
    """Raise ValueError if a column of mostly distinct integers looks like an identifier.

    The sign is a name such as "id", or values like row numbers. ``values`` are the column's sorted
    distinct values, and ``counts`` their counts.
    """
    if not (_are_mostly_distinct(counts) and np.all(values == np.rint(values))):
        return
    if _IDENTIFIER_NAME.fullmatch(str(label)) or _look_like_row_numbers(label, values, counts):
        raise ValueError(
            f"Column {label!r} of X looks like an identifier: it has {values.size} different whole "
            f"numbers in {counts.sum():g} rows, from {values[0]:.0f} to {values[-1]:.0f}. Drop it, "
            f"or make it the index. If it is a measurement, pass families={{{label!r}: 'student'}}."
        )
