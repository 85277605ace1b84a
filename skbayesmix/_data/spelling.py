"""Decide when two pieces of text are spellings of one answer, and when their case has meaning."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from skbayesmix._typing import Label
from skbayesmix._warnings import warn

# Short words that people type in any case.
_COMMON_WORDS = {"no", "yes", "ok", "on", "off", "na", "n/a", "dk", "up", "mr", "mrs", "ms", "dr"}
# The answers of a column whose single letters abbreviate words.
_ABBREVIATED_ANSWERS = ({"y", "n"}, {"t", "f"}, {"m", "f"})
_DOUBLED_LETTERS = re.compile(r"(([a-z])\2)+")  # as in the genotypes Aa and AaBb
_LONGEST_SYMBOL = 4  # letters; up to this length, one irregular spelling suggests a symbol
_PUNCTUATION = ".,;!\"'*_`"  # which is ignored at the ends of a level in the search for typos
_MARKUP = re.compile(r"</?[a-z][^<>]*>|\x1b\[[\d;]*m|\x00")  # HTML tags, colour codes and padding


def normalised(text: str) -> str:
    """Return text in the Unicode form NFKC, without leading and trailing spaces."""
    return unicodedata.normalize("NFKC", text).strip()


def folded(text: str) -> str:
    """Return text normalised and case-folded: a key that all spellings of an answer share."""
    return normalised(text).casefold()


def case_may_matter(spellings: Sequence[str], answers: Collection[str]) -> bool:
    """Return whether spellings that differ only by case may be distinct symbols, like Aa and aa.

    ``answers`` has the folded text of all the levels of the spellings' column.
    """
    text = folded(spellings[0])
    is_abbreviation = any(text in pair and pair <= set(answers) for pair in _ABBREVIATED_ANSWERS)
    if text in _COMMON_WORDS or is_abbreviation:
        return False
    letters = "".join(filter(str.isalpha, text))
    if _DOUBLED_LETTERS.fullmatch(letters):
        return True
    if " " in text:
        return False
    mixed_case = {form for form in spellings if not (form.isupper() or form.islower())}
    if len(letters) <= 2:  # as in the units Mg and mg, or in a column of the haplotypes AB and ab
        return len(letters) == 1 or bool(mixed_case) or len(answers) == 1
    irregular = [form for form in mixed_case if not form.istitle()]
    if len(letters) <= _LONGEST_SYMBOL:
        return len(irregular) > 0
    # A name such as McCoy has one irregular spelling, where phenotypes such as CcDEe have several.
    return len(irregular) > 1


def warn_of_spellings(levels: Mapping[Label, Sequence[Any]]) -> None:
    """Warn once if two levels of a text column differ only by case, spaces, punctuation or markup.

    ``levels`` maps each column's label to its levels, after any merging of spellings.
    """
    found = []
    for label, column_levels in levels.items():
        first_spelling: dict[str, str] = {}
        for level in column_levels:
            if not isinstance(level, str):
                continue
            key = "".join(_MARKUP.sub("", folded(level)).strip(_PUNCTUATION).split())
            if key in first_spelling:
                found.append(f"{first_spelling[key]!r} and {level!r} in column {label!r}")
            elif key:
                first_spelling[key] = level
    if found:
        more = f", and {len(found) - 1} more such pairs" if len(found) > 1 else ""
        warn(
            UserWarning(
                f"X has the levels {found[0]}{more}. They are kept apart, since their case or "
                "punctuation may carry meaning. If they are one answer, spell them alike. If they "
                "differ, give the column a categorical type to say so."
            )
        )
