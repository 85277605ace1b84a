"""Files as people save them give the same fit, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest

from skbayesmix import MixtureClassifier, TableMixture
from tests.data.people import people
from tests.helpers import assert_same_draws, quick

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
PEOPLE = people(60, with_gaps=True)
SURVEY = pd.DataFrame(
    {
        "town": PEOPLE.town,
        "smokes": PEOPLE.smokes.map({False: "No", True: "Yes"}),
        "trust": PEOPLE.rating.map(dict(enumerate(["Low", "Low", "Fair", "Très", "Très"], 1))),
    }
)
MEASUREMENTS = people(60)[["height", "weight"]].assign(reach=np.linspace(60, 90, 60).round(2))
TABLES = pytest.mark.parametrize("table", [SURVEY, MEASUREMENTS], ids=["survey", "measurements"])


def _fit(text, encoding="utf-8", reading=None):
    X = pd.read_csv(io.BytesIO(text.encode(encoding)), **reading or {})
    return quick(TableMixture, 1).fit(X)


def _text(table, **options):
    return table.to_csv(index=False, **options)


def _in_cases(table):
    mixed = table.copy()
    for name in table.select_dtypes(exclude="number"):
        mixed.loc[::4, name] = " " + table[name].str.upper()
    return _text(mixed)


SAME = {
    "byte order mark": lambda table: (_text(table), "utf-8-sig"),
    "Windows": lambda table: (
        _text(table, lineterminator="\r\n"),
        "cp1252",
        {"encoding": "cp1252"},
    ),
    "UTF-16": lambda table: (_text(table, sep="\t"), "utf-16", {"encoding": "utf-16", "sep": "\t"}),
    "UTF-8 as Latin-1": lambda table: (_text(table), "utf-8", {"encoding": "latin-1"}),
    "continental": lambda table: (
        _text(table, sep=";", decimal=","),
        "utf-8",
        {"sep": ";", "decimal": ","},
    ),
    "letter case": lambda table: (_in_cases(table),),
    "spaces": lambda table: (_text(table).replace(",", ", "),),
    "skipped title": lambda table: ("Wave 3,,\n" + _text(table), "utf-8", {"skiprows": 1}),
}


@TABLES
@pytest.mark.parametrize("name", SAME)
def test_the_same_fit(table, name):
    assert_same_draws(_fit(*SAME[name](table)), _fit(_text(table)))


def _with_totals(table):
    sums = table.sum(numeric_only=True).round(2).astype(str)
    return _text(table) + (",".join(sums) if len(sums) else "Total,60,60") + "\n"


NAMED = {
    "semicolons": (lambda table: _text(table, sep=";"), "semicolons.*sep=';'"),
    "tabs": (lambda table: _text(table, sep="\t"), r"tabs.*sep='\\t'"),
    "continental": (
        lambda table: _text(table[:1].fillna(0), sep=";", decimal=","),
        "sep=';'.*decimal",
    ),
    "title": (lambda table: "Wave 3\n" + _text(table), "title row.*skiprows"),
    "title in a sheet": (lambda table: "Wave 3,,\n" + _text(table), "title row.*skiprows"),
    "two titles": (lambda table: "Wave 3,,\nMay,,\n,,\n" + _text(table), "title row.*skiprows"),
    "full title": (lambda table: "Wave 3, May, draft\n" + _text(table), "title row.*skiprows"),
    "units": (lambda table: _text(table).replace("\n", "\ncm,kg,mm\n", 1), "second header"),
    "rule": (lambda table: _text(table).replace("\n", "\n---,---,---\n", 1), "Row 0 .* a rule"),
    "totals": (_with_totals, "Row 60 of X looks like totals.*skipfooter"),
    "source": (lambda table: _text(table) + "Source: the clinic\n", "Row 60 .* a note"),
    "two files": (lambda table: 2 * _text(table), "Row 60 .* the header again"),
}


@TABLES
@pytest.mark.parametrize("name", NAMED)
def test_the_cause_is_named(table, name):
    write, message = NAMED[name]
    with pytest.raises((ValueError, UserWarning), match=message):
        _fit(write(table))


def test_decimal_commas_and_full_stops_are_named():
    with pytest.raises(ValueError, match=r"'height' of X holds text.*decimal=','"):
        _fit(_text(MEASUREMENTS, sep=";", decimal=","), reading={"sep": ";"})
    with pytest.warns(UserWarning, match=r"'Yes' and 'Yes\.' in column 'smokes'. They are kept"):
        _fit(_text(SURVEY).replace("Yes", "Yes.", 2))


@pytest.mark.parametrize("title", ["Wave 3,,", "Wave 3"])
def test_a_classifier_names_the_cause_too(title):
    X = pd.read_csv(io.StringIO(f"{title}\n{_text(SURVEY)}"))
    with pytest.raises(ValueError, match="title row"):
        MixtureClassifier(quick(TableMixture, 1)).fit(X, np.arange(61) % 2)


@pytest.mark.parametrize("seed", range(20))
def test_ordinary_tables_with_rare_levels_and_outliers_are_not_suspected(seed):
    rng = np.random.default_rng(seed)
    levels = rng.choice(["A+", "A-", "B", "AB", "other"], (30, 3), p=[0.4, 0.3, 0.1, 0.1, 0.1])
    X = pd.DataFrame(levels, index=[f"row {i}" for i in range(30)]).assign(
        x=rng.standard_cauchy(30)
    )
    assert quick(TableMixture, 1).fit(X.rename(columns=str)).categories_.keys() == {"0", "1", "2"}


@pytest.mark.parametrize(
    "column",
    [
        {"Weight, kg": np.linspace(50.5, 90, 21)},
        {"City, State": ["Austin, TX", "Provo, UT", "Salem, OR"] * 7},
        {"colour": ["green", *["red", "blue"] * 10]},
        {"surgery": [*["hip", "hand"] * 10, "Total knee"]},
    ],
    ids=lambda column: next(iter(column)),
)
def test_a_lone_column_with_named_rows_is_not_suspected(column):
    X = pd.DataFrame(column, index=[f"row {i}" for i in range(21)])
    assert quick(TableMixture, 1).fit(X).labels_.size == 21


def test_a_row_is_named_by_its_place_and_not_if_it_has_no_weight():
    X, weights = pd.read_csv(io.StringIO(_with_totals(SURVEY))), np.arange(61) > 4
    with pytest.raises(ValueError, match="Row 60 of X looks like totals"):
        quick(TableMixture, 1).fit(X, sample_weight=weights)
    quick(TableMixture, 1).fit(X, sample_weight=weights[::-1])
