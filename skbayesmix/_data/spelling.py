"""When two pieces of text are spellings of one answer, and when their case may carry meaning."""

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
_LONGEST_SYMBOL = 4  # letters
_PUNCTUATION = ".,;!\"'*_`"
_MARKUP = re.compile(r"</?[a-z][^<>]*>|\x1b\[[\d;]*m|\x00")  # HTML tags, colour codes and padding


def normalised(text: str) -> str:
    """Return text without its outer spaces, in one Unicode form."""
    return unicodedata.normalize("NFKC", text).strip()


def folded(text: str) -> str:
    """Return what the spellings of some text have in common, whatever their case."""
    return normalised(text).casefold()


def case_may_matter(spellings: Sequence[str], answers: Collection[str]) -> bool:
    """Tell whether spellings that differ only by case may be different symbols, such as Aa and aa.

    ``answers`` has the folded text of all the levels of their column.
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
    mixed = [each for each in spellings if not (each.isupper() or each.islower())]
    if len(letters) <= 2:  # as in the units Mg and mg, or in a column of the haplotypes AB and ab
        return len(letters) == 1 or bool(mixed) or len(answers) == 1
    # A name such as McCoy has one irregular spelling, where phenotypes such as CcDEe have several.
    n_irregular = len({each for each in mixed if not each.istitle()})
    return n_irregular > (0 if len(letters) <= _LONGEST_SYMBOL else 1)


def warn_of_spellings(levels: Mapping[Label, Sequence[Any]]) -> None:
    """Warn of two levels of a text column that differ only by case, spaces or markup."""
    found = []
    for label, own in levels.items():
        first: dict[str, str] = {}
        for text in (level for level in own if isinstance(level, str)):
            bare = "".join(_MARKUP.sub("", folded(text)).strip(_PUNCTUATION).split())
            if bare and first.setdefault(bare, text) != text:
                found.append(f"{first[bare]!r} and {text!r} in column {label!r}")
    if found:
        more = f", and {len(found) - 1} more such pairs" if len(found) > 1 else ""
        warn(
            UserWarning(
                f"X has the levels {found[0]}{more}. They are kept apart, since their case or "
                "punctuation may carry meaning. If they are one answer, spell them alike. If they "
                "differ, give the column a categorical type to say so."
            )
        )
