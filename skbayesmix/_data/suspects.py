"""Columns that no family should get by default: identifiers, dates, and numbers held as text."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from skbayesmix._data.codes import find_codes
from skbayesmix._data.levels import Level
from skbayesmix._data.reading import DATE_ADVICE
from skbayesmix._typing import Array, Label
from skbayesmix._warnings import warn

FEW_LEVELS = 10
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf", re.IGNORECASE)
_WHOLE = re.compile(r"[-+]?\d+")
_COMMA = re.compile(r"[-+]?[\d.\s']*,\d+(e[-+]?\d+)?", re.IGNORECASE)
_DRESSED = re.compile(r"[-+\u2212(]?[$€£¥]?\s*[-+]?\d[\d,.\s']*\s*[$€£¥%]?\)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d{4}-(0[1-9]|1[0-2])"
    rf"|\d\d?[-\s]{_MONTH}[-\s,]+\d{{2,4}}|{_MONTH}\s\d\d?,?\s\d{{4}})([t\s,].*)?",
    re.IGNORECASE,
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?(\s?[ap]m)?", re.IGNORECASE)
_FOR_MISSING = {"n/a", "na", "n.a.", "nan", "null", "none", "nil", "missing", "<na>", "#n/a"}
_FOR_MISSING |= {"?", "-", "--", "."}
_IDENTIFIER_NAME = re.compile(r"(.*[\W_])?(id|Id|ID)|.*[a-z](Id|ID)|index|rownames|Unnamed: 0")
# Whole numbers that count along such a scale may well occur once each, as in a yearly series.
_SCALE_NAME = re.compile(
    r"(.*[\W_])?(t|time|trend|period|age|year|yr|quarter|month|week|day|hour|minute)s?([\W_].*)?",
    re.IGNORECASE,
)
_CALENDAR_YEARS = (1500, 2200)
_MOST_TIMES_OF_DAY = 48  # as levels: every half hour
# So many ties would be expected of whole numbers that lay evenly in their range. To see none then
# has a chance below e to the minus this.
_EXPECTED_TIES = 10.0
_FEWEST_IDENTIFIERS = 10


def _matching(pattern: re.Pattern, texts: Sequence[str]) -> list[str]:
    return [text for text in texts if pattern.fullmatch(text)]


def is_numeral(text: str) -> bool:
    """Tell whether text is a number as Python writes one."""
    return bool(_PLAIN.fullmatch(text.strip())) or text.strip().casefold() == "nan"


def _as_levels(label: Label) -> str:
    return f"If they are levels, pass families={{{label!r}: 'categorical'}}."


def explain_text(label: Label, levels: Sequence[Level]) -> str:
    """Say why a column of numbers was read as text, and what to do."""
    texts = [str(level) for level in levels]
    odd = [text for text in texts if not _PLAIN.fullmatch(text)]
    words = [text for text in odd if not (_DRESSED.fullmatch(text) or _COMMA.fullmatch(text))]
    found = f"Column {label!r} of X holds text ({(words or odd or texts)[0]!r})"
    if words and len(words) == len(texts):
        return f"{found} where numbers are needed. Drop that column, or convert it."
    if words:
        return (
            f"{found} among numbers. If it means missing, read the file with "
            f"na_values=[{words[0]!r}]; otherwise correct it."
        )
    if _matching(_COMMA, odd) == odd != []:
        return (
            f"{found}: numbers with a comma. Read the file with decimal=',', or with thousands=',' "
            "if that is what the comma means."
        )
    remedy = "Strip the signs and separators, and convert" if odd else "Convert"
    return f"{found}: numbers held as strings. {remedy} them, as pandas.to_numeric does."


def is_like_number(text: str) -> bool:
    """Tell whether text is a number, also with a comma, a currency or a per cent sign."""
    return any(pattern.fullmatch(text.strip()) for pattern in (_PLAIN, _COMMA, _DRESSED))


def holds_numbers(entries: Sequence[Level]) -> bool:
    """Tell numbers held as text from levels. A few whole ones would be levels in any case."""
    texts = [entry.strip() for entry in entries if isinstance(entry, str)]
    texts += [str(entry) for entry in entries if not isinstance(entry, str)] * bool(texts)
    if len(texts) <= FEW_LEVELS and len(_matching(_WHOLE, texts)) == len(texts):
        return False
    numbers = set(filter(is_like_number, texts))
    words = [text for text in texts if text not in numbers and text.casefold() not in _FOR_MISSING]
    return len(numbers) > max(FEW_LEVELS, len(words)) if words else bool(numbers)


def _are_mostly_distinct(sizes: Array) -> bool:
    return bool(sizes.size >= _FEWEST_IDENTIFIERS and 2 * sizes.size > np.ceil(sizes).sum())


def check_text(label: Label, levels: dict[Level, float]) -> None:
    """Refuse text that is not levels."""
    texts = [str(level) for level in levels]
    dates = _matching(_DATE, texts)
    if len(texts) > _MOST_TIMES_OF_DAY or _are_mostly_distinct(np.array(list(levels.values()))):
        dates += _matching(_TIME_OF_DAY, texts)
    if 2 * len(dates) > len(texts):
        found = f"Column {label!r} of X holds dates or times ({dates[0]!r})."
        raise ValueError(f"{found} {DATE_ADVICE} {_as_levels(label)}")
    if holds_numbers(texts):
        raise ValueError(f"{explain_text(label, texts)} {_as_levels(label)}")


def warn_of_codes(levels: Mapping[Label, Mapping[Level, float]]) -> None:
    """Warn of likely codes for missing among the weighted levels of columns of numbers."""
    labels = [label for label, own in levels.items() if len(own) > 2]
    pairs = (np.array(list(levels[label].items()), dtype=float).T for label in labels)
    if codes := find_codes([(j, values, sizes) for j, (values, sizes) in enumerate(pairs)]):
        label, more = labels[min(codes)], f" and {len(codes) - 1} more" * (len(codes) > 1)
        found = f"X holds {codes[min(codes)][0]:g} in column {label!r}{more}"
        advice = f"If it is such a code, replace it with NaN. {_as_levels(label)}"
        warn(UserWarning(f"{found}: likely a code for missing, but fitted as a level. {advice}"))


def check_levels(label: Label, levels: dict[Level, float]) -> None:
    """Refuse levels of which most rows have their own."""
    if _are_mostly_distinct(sizes := np.array(list(levels.values()))):
        raise ValueError(
            f"Column {label!r} of X looks like an identifier or free text: it has {sizes.size} "
            f"different entries in {sizes.sum():g} rows, such as {next(iter(levels))!r}. Drop it, "
            f"or make it the index. {_as_levels(label)}"
        )


def check_numbers(label: Label, values: Array, sizes: Array) -> None:
    """Refuse whole numbers that count the rows. ``values`` are sorted and distinct."""
    if not (_are_mostly_distinct(sizes) and np.all(values == np.rint(values))):
        return
    expected_ties = values.size**2 / (2 * (values[-1] / 2 - values[0] / 2 + 0.5)) / 2
    counts_rows = sizes.max() <= 1 and expected_ties > _EXPECTED_TIES
    are_years = _CALENDAR_YEARS[0] <= values[0] and values[-1] <= _CALENDAR_YEARS[1]
    is_scale = are_years or _SCALE_NAME.fullmatch(str(label))
    if (counts_rows and not is_scale) or _IDENTIFIER_NAME.fullmatch(str(label)):
        raise ValueError(
            f"Column {label!r} of X looks like an identifier: it has {values.size} different whole "
            f"numbers in {sizes.sum():g} rows, from {values[0]:.0f} to {values[-1]:.0f}. Drop it, "
            f"or make it the index. If it is a measurement, pass families={{{label!r}: 'student'}}."
        )
