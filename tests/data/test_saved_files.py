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
    """Save CSV text in an encoding, read it with pandas' options ``reading``, and fit it."""
    X = pd.read_csv(io.BytesIO(text.encode(encoding)), **reading or {})
    return quick(TableMixture, 1).fit(X)


def _to_csv(table, **options):
    """Return a table as CSV text without its index."""
    return table.to_csv(index=False, **options)


def _csv_in_mixed_case(table):
    """Return CSV text in which every fourth row's words are upper case, after a space."""
    mixed = table.copy()
    for name in table.select_dtypes(exclude="number"):
        mixed.loc[::4, name] = " " + table[name].str.upper()
    return _to_csv(mixed)


# Each function turns a table into the arguments of ``_fit``.
HARMLESS_VARIANTS = {
    "byte order mark": lambda table: (_to_csv(table), "utf-8-sig"),
    "Windows": lambda table: (
        _to_csv(table, lineterminator="\r\n"),
        "cp1252",
        {"encoding": "cp1252"},
    ),
    "UTF-16": lambda table: (
        _to_csv(table, sep="\t"),
        "utf-16",
        {"encoding": "utf-16", "sep": "\t"},
    ),
    "UTF-8 as Latin-1": lambda table: (_to_csv(table), "utf-8", {"encoding": "latin-1"}),
    "continental": lambda table: (
        _to_csv(table, sep=";", decimal=","),
        "utf-8",
        {"sep": ";", "decimal": ","},
    ),
    "letter case": lambda table: (_csv_in_mixed_case(table),),
    "spaces": lambda table: (_to_csv(table).replace(",", ", "),),
    "skipped title": lambda table: ("Wave 3,,\n" + _to_csv(table), "utf-8", {"skiprows": 1}),
}


@TABLES
@pytest.mark.parametrize("name", HARMLESS_VARIANTS)
def test_a_harmless_variant_of_a_file_gives_the_same_fit(table, name):
    assert_same_draws(_fit(*HARMLESS_VARIANTS[name](table)), _fit(_to_csv(table)))


def _csv_with_totals(table):
    """Return CSV text with a last row of totals, which is labelled if no column holds numbers."""
    sums = table.sum(numeric_only=True).round(2).astype(str)
    return _to_csv(table) + (",".join(sums) if len(sums) else "Total,60,60") + "\n"


# A function that writes a table as CSV text, and the pattern of the expected error or warning.
MISREAD_FILES = {
    "semicolons": (lambda table: _to_csv(table, sep=";"), "semicolons.*sep=';'"),
    "tabs": (lambda table: _to_csv(table, sep="\t"), r"tabs.*sep='\\t'"),
    "continental": (
        lambda table: _to_csv(table[:1].fillna(0), sep=";", decimal=","),
        "sep=';'.*decimal",
    ),
    "title": (lambda table: "Wave 3\n" + _to_csv(table), "title row.*skiprows"),
    "title in a sheet": (lambda table: "Wave 3,,\n" + _to_csv(table), "title row.*skiprows"),
    "two titles": (lambda table: "Wave 3,,\nMay,,\n,,\n" + _to_csv(table), "title row.*skiprows"),
    "full title": (lambda table: "Wave 3, May, draft\n" + _to_csv(table), "title row.*skiprows"),
    "units": (lambda table: _to_csv(table).replace("\n", "\ncm,kg,mm\n", 1), "second header"),
    "rule": (lambda table: _to_csv(table).replace("\n", "\n---,---,---\n", 1), "Row 0 .* a rule"),
    "totals": (_csv_with_totals, "Row 60 of X looks like totals.*skipfooter"),
    "source": (lambda table: _to_csv(table) + "Source: the clinic\n", "Row 60 .* a note"),
    "two files": (lambda table: 2 * _to_csv(table), "Row 60 .* the header again"),
}


@TABLES
@pytest.mark.parametrize("name", MISREAD_FILES)
def test_the_cause_of_a_misread_file_is_named(table, name):
    write, message = MISREAD_FILES[name]
    with pytest.raises((ValueError, UserWarning), match=message):
        _fit(write(table))


def test_decimal_commas_and_full_stops_are_named():
    with pytest.raises(ValueError, match=r"'height' of X holds text.*decimal=','"):
        _fit(_to_csv(MEASUREMENTS, sep=";", decimal=","), reading={"sep": ";"})
    with pytest.warns(UserWarning, match=r"'Yes' and 'Yes\.' in column 'smokes'. They are kept"):
        _fit(_to_csv(SURVEY).replace("Yes", "Yes.", 2))


@pytest.mark.parametrize("title", ["Wave 3,,", "Wave 3"])
def test_a_classifier_names_the_cause_too(title):
    X = pd.read_csv(io.StringIO(f"{title}\n{_to_csv(SURVEY)}"))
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
    X = pd.read_csv(io.StringIO(_csv_with_totals(SURVEY)))
    weights = np.arange(61) > 4
    with pytest.raises(ValueError, match="Row 60 of X looks like totals"):
        quick(TableMixture, 1).fit(X, sample_weight=weights)
    quick(TableMixture, 1).fit(X, sample_weight=weights[::-1])


@pytest.mark.parametrize("name", ["score", "word_count", "Distance", "monthsSinceStart"])
def test_a_measurement_on_a_grid_is_not_taken_for_row_numbers(name):
    X = MEASUREMENTS.assign(**{name: np.arange(60)})
    assert quick(TableMixture, 1).fit(X).n_features_in_ == 4


@pytest.mark.parametrize("name", ["x", "id_x", "case", "county", "dist", "score_id"])
def test_row_numbers_under_a_similar_name_are_refused(name):
    with pytest.raises(ValueError, match=f"'{name}' of X looks like an identifier"):
        quick(TableMixture, 1).fit(MEASUREMENTS.assign(**{name: np.arange(60)}))


@pytest.mark.parametrize(
    "values", [[-1, *[0] * 15, *[1] * 4], [1, 2, 3, 6], [0, 0.5, 1, 2, 9]], ids=str
)
def test_an_outlying_level_of_one_column_is_not_taken_for_a_code(values):
    model = quick(TableMixture, 1).fit(MEASUREMENTS.assign(item=np.resize(values, 60)))
    assert model.categories_["item"] == sorted(set(values))


@pytest.mark.parametrize(("code", "names"), [(9, "a"), (-99, "a"), (8, "ab"), (-1, "ab")])
def test_a_distinctive_or_recurring_code_is_named(code, names):
    X = MEASUREMENTS.assign(**dict.fromkeys(names, np.resize([1, 2, 3, code], 60)))
    with pytest.warns(UserWarning, match=f"X holds {code} in column 'a'.*likely a code"):
        quick(TableMixture, 1).fit(X)
