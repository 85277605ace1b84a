"""pandas, polars and pyarrow tables: the same fit from each, with their names and types kept."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from skbayesmix import ComponentSearch, GGMixture, MixtureClassifier, TableMixture
from tests.data.people import people
from tests.helpers import ALL, WITH_NAN, assert_same_draws, over, quick, simulate

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)
PEOPLE = people(with_gaps=True)


def _arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def _with_dictionary(frame):
    """Return a table in two chunks, whose dictionaries differ."""
    parts = [_arrow(part) for part in (frame[:90], frame[90:])]
    return pa.concat_tables(p.set_column(0, "town", p["town"].dictionary_encode()) for p in parts)


@pytest.mark.parametrize(
    "convert",
    [
        _arrow,
        _with_dictionary,
        lambda frame: _arrow(frame.astype({"town": "category"})),
        lambda frame: _arrow(frame).to_batches()[0],
        lambda frame: _with_dictionary(frame).to_pandas(types_mapper=pd.ArrowDtype),
        lambda frame: pl.from_arrow(_with_dictionary(frame)).lazy(),
    ],
    ids=["table", "dictionary", "category", "batch", "Arrow in pandas", "lazy"],
)
def test_arrow_and_lazy_tables_give_the_fit_of_pandas(convert):
    table, expected = convert(PEOPLE), quick(TableMixture).fit(PEOPLE)
    model = quick(TableMixture).fit(table)
    assert_same_draws(model, expected)
    assert list(model.feature_names_in_) == list(PEOPLE)
    assert_array_equal(expected.score_samples(table), expected.score_samples(PEOPLE))
    assert list(model.impute(table)["town"].to_numpy()) == list(expected.impute(PEOPLE).town)


@over(WITH_NAN)
def test_mixtures_of_numbers_read_nulls_and_names_from_arrow(cls):
    X = pd.DataFrame(simulate(cls)[0]).add_prefix("c")
    X = X.mask(np.eye(*X.shape, dtype=bool))
    model = quick(cls).fit(_arrow(X))
    assert_same_draws(model, quick(cls).fit(X))
    assert_same_draws(model, quick(cls).fit(pl.from_pandas(X).lazy()))
    with pytest.raises(ValueError, match="same order"):
        model.predict(_arrow(X.iloc[:, ::-1]))


@over(ALL)
def test_a_structured_array_is_refused_with_the_way_out(cls):
    records = pd.DataFrame(simulate(cls)[0]).add_prefix("c").to_records(index=False)
    with pytest.raises(TypeError, match=r"structured array.*pandas.DataFrame\(X\)"):
        cls().fit(records)


NAMES = {
    "integers": ([2020, 2019], "2019"),
    "positions": ([0, 1], "[0, 1]"),
    "mixed": ([7, "x"], "[0, 7]"),
    "MultiIndex": (pd.MultiIndex.from_tuples([("size", 1), ("size", 2)]), "size/2"),
}


@over(ALL)
@pytest.mark.parametrize("kind", NAMES)
def test_names_that_are_no_strings_are_shown_and_checked(cls, kind):
    (names, shown), (X, y) = NAMES[kind], simulate(cls)
    X = pd.DataFrame(X[:, :2], columns=names)
    mixture = quick(cls, 1).fit(X)
    assert any(shown in label for label in mixture.summary().labels)
    for model in (
        mixture,
        ComponentSearch(mixture, [1]).fit(X),
        MixtureClassifier(mixture).fit(X, y),
    ):
        model = pickle.loads(pickle.dumps(model))
        assert model.predict(X).size == len(X)
        with pytest.raises(ValueError, match="same order"):
            model.predict(X.iloc[:, ::-1])


@pytest.mark.parametrize("kind", NAMES)
def test_such_names_select_columns_and_are_kept_by_sample_and_impute(kind):
    X = PEOPLE[["visits", "height"]].set_axis(NAMES[kind][0], axis=1)
    model = quick(TableMixture, families={X.columns[0]: "count"}).fit(X)
    assert model.families_ == {X.columns[0]: "count", X.columns[1]: "student"}
    for rows in (model.sample(5)[0], model.impute(X)):
        assert rows.columns.equals(X.columns)


def test_a_frame_without_names_and_an_array_stand_for_each_other():
    X = simulate(GGMixture)[0]
    model = quick(GGMixture).fit(pd.DataFrame(X))
    assert_array_equal(model.predict(X), quick(GGMixture).fit(X).predict(pd.DataFrame(X)))
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        model.fit(pd.DataFrame(X, columns=[5, 6])).predict(X)


def _decimals(column, precision=5):
    entries = [None if pd.isna(value) else Decimal(f"{value:.2f}") for value in column]
    return pa.array(entries, pa.decimal128(precision, 2))


TOWNS = ["Oslo", "Rome", "Köln", "Lyon"]  # in an order of their own, and one is never used
PANDAS_COLUMNS = {
    "nullable text": PEOPLE.town.convert_dtypes(),
    "objects with NA": PEOPLE.town.convert_dtypes().astype(object),
    "nullable flags": PEOPLE.smokes.astype("boolean"),
    "nullable levels": PEOPLE.rating.astype("UInt8"),
    "nullable integers": PEOPLE.visits.astype("Int16"),
    "float32": PEOPLE.height.astype("float32"),
    "sparse": PEOPLE.height.astype("Sparse[float64]"),
    "sparse levels": PEOPLE.rating.astype(pd.SparseDtype(float, 1.0)),
    "intervals": pd.qcut(PEOPLE.height, 4),
    "ordered": PEOPLE.town.astype(pd.CategoricalDtype(TOWNS, ordered=True)),
    "numbers as categories": PEOPLE.rating.astype(pd.CategoricalDtype([5, 4, 3, 2, 1])),
    "dates as categories": pd.to_datetime(PEOPLE.rating, unit="D").astype("category"),
    "Arrow text": PEOPLE.town.astype(pd.ArrowDtype(pa.string())),
    "Arrow integers": PEOPLE.visits.astype("int32[pyarrow]"),
    "Arrow decimals": pd.arrays.ArrowExtensionArray(_decimals(PEOPLE.height)),
    "Arrow decimal levels": pd.arrays.ArrowExtensionArray(_decimals(PEOPLE.rating / 10)),
}
ARROW_COLUMNS = {
    "text": pa.array(PEOPLE.town, pa.large_string()),
    "dictionary": pa.array(PEOPLE.town).dictionary_encode(),
    "ordered": pa.array(PANDAS_COLUMNS["ordered"]),
    "flags": pa.array(PANDAS_COLUMNS["nullable flags"]),
    "integers": pa.array(PANDAS_COLUMNS["nullable integers"]),
    "levels": pa.array(PANDAS_COLUMNS["nullable levels"]),
    "decimals": _decimals(PEOPLE.height),
}
POLARS_COLUMNS = {name: pl.Series(column) for name, column in ARROW_COLUMNS.items()}
POLARS_COLUMNS["enum"] = POLARS_COLUMNS["text"].cast(pl.Enum(TOWNS))
WEIGHTS = people().weight.to_numpy()
TABLES = {f"pandas {k}": pd.DataFrame({"x": v, "y": WEIGHTS}) for k, v in PANDAS_COLUMNS.items()}
TABLES |= {f"pyarrow {k}": pa.table({"x": v, "y": WEIGHTS}) for k, v in ARROW_COLUMNS.items()}
TABLES |= {f"polars {k}": pl.DataFrame({"x": v, "y": WEIGHTS}) for k, v in POLARS_COLUMNS.items()}


def _type_and_entries(table):
    column = table["x"]
    if isinstance(table, pa.Table):
        return column.type, column.to_pylist()
    return column.dtype, column.to_list()


@pytest.mark.parametrize("name", TABLES)
def test_sample_and_impute_keep_a_columns_type(name):
    table = TABLES[name]
    model = pickle.loads(pickle.dumps(quick(TableMixture).fit(table)))
    dtype, entries = _type_and_entries(table)
    sampled, filled = model.sample(300, random_state=0)[0], model.impute(table)
    for result in (sampled, filled):
        assert type(result) is type(table)
        assert _type_and_entries(result)[0] == dtype
        assert not any(map(pd.isna, _type_and_entries(result)[1]))
    pairs = zip(entries, _type_and_entries(filled)[1], strict=True)
    assert all(pd.isna(given) or given == kept for given, kept in pairs)
    assert np.isfinite(model.score(sampled))  # and no level is new, or it would warn


def test_intervals_outside_a_category_are_levels_too():
    X = pd.DataFrame({"x": pd.qcut(PEOPLE.height, 3).astype("interval"), "y": WEIGHTS})
    model = quick(TableMixture).fit(X)
    assert model.impute(X).x.dtype == X.x.dtype
    assert np.isfinite(model.score(model.sample(9)[0]))


def test_an_ordered_arrow_dictionary_keeps_its_order():
    table = TABLES["pyarrow ordered"]
    model = quick(TableMixture).fit(table)
    assert model.categories_["x"] == ["Oslo", "Köln", "Lyon"]
    assert model.sample(50)[0]["x"].chunk(0).dictionary.to_pylist() == model.categories_["x"]
    assert model.impute(table)["x"].chunk(0).dictionary.to_pylist() == TOWNS


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_column_without_any_value_is_filled_whatever_library_the_fit_had(make):
    model = quick(TableMixture).fit(people()[["town", "rating", "height"]])
    rows = make({"town": [None] * 2, "rating": [None] * 2, "height": [160.0, None]})
    filled = model.impute(rows)
    assert set(np.asarray(filled["town"])) <= set(TOWNS)
    assert np.all(np.asarray(filled["rating"], dtype=float) >= 1)
