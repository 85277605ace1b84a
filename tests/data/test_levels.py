"""Which entries are one level, which columns are levels at all, and how their gaps are filled."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.metrics import adjusted_rand_score

from examples.shared_data import data_path
from skbayesmix import TableMixture
from tests.data.people import people
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)


def _levels(entries):
    X = people(60)[["height"]].assign(item=np.resize(entries, 60))
    return quick(TableMixture, 1).fit(X).categories_["item"]


def test_genotypes_are_three_levels_that_tell_populations_apart():
    rng = np.random.default_rng(0)
    groups = rng.integers(2, size=300)
    alleles = rng.binomial(2, 0.2 + 0.6 * groups[:, None], (300, 8))
    X = pd.DataFrame(np.array(["AA", "Aa", "aa"])[alleles])
    with pytest.warns(UserWarning, match="'AA' and 'Aa' in column 0.*kept apart.*case"):
        model = quick(TableMixture).fit(X)
    assert model.categories_[0] == ["AA", "Aa", "aa"]
    assert adjusted_rand_score(groups, model.predict(X)) > 0.9


@pytest.mark.parametrize(
    "entries",
    [
        ["A", "a"],
        ["A/A", "A/a"],
        ["AABB", "AaBb", "aabb"],
        ["AB", "ab"],
        ["kg", "Mg", "mg"],
        ["ABc", "abC"],
        ["AA BB", "Aa Bb"],
        ["CCDee", "CcDEe", "ccdee"],
    ],
)
def test_symbols_whose_case_may_matter_are_kept_apart(entries):
    with pytest.warns(UserWarning, match="kept apart"):
        assert _levels(entries) == entries


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        (["Agree", "agree ", "Agree", "Other"], ["Agree", "Other"]),
        (["No", "NO", "No", "Yes"], ["No", "Yes"]),
        (["M", "m", "M", "F", "f", "F"], ["F", "M"]),
        (["CA", "ca", "CA", "NY"], ["CA", "NY"]),
        (["McCoy", "mccoy", "McCoy", "Low", "LOW", "Low"], ["Low", "McCoy"]),
    ],
)
def test_words_are_one_level_in_any_case(entries, expected):
    assert _levels(entries) == expected


@pytest.mark.parametrize("entry", ["<b>Oslo</b>", "**Oslo**", "Os\nlo", "\x1b[1mOslo\x1b[0m"])
def test_markup_in_an_answer_is_named(entry):
    with pytest.warns(UserWarning, match="kept apart"):
        assert len(_levels(["Oslo", "Lyon", entry])) == 3


def test_a_genotype_that_no_training_row_had_is_a_new_level():
    X = people(60)[["height"]].assign(item=["Bb", "AA"] * 30)
    with pytest.warns(UserWarning, match=r"training rows lack: \['aa'\]"):
        quick(TableMixture, 1).fit(X).predict(X.assign(item="aa"))


@pytest.mark.parametrize(
    "declare",
    [
        lambda texts: pd.DataFrame({"item": pd.Categorical(texts)}),
        lambda texts: pl.DataFrame({"item": pl.Series(texts, dtype=pl.Categorical)}),
        lambda texts: pl.DataFrame({"item": pl.Series(texts, dtype=pl.Enum(sorted({*texts})))}),
        lambda texts: pa.table({"item": pa.array(texts).dictionary_encode()}),
    ],
)
def test_declared_categories_are_never_merged(declare):
    X = declare(["No", "No", "No", "NO", "NO", "No "] * 50)
    model = quick(TableMixture, 1, algorithm="em").fit(X)
    assert model.categories_["item"] == ["NO", "No", "No "]
    np.testing.assert_allclose(
        np.exp(model.score_samples(X)[2:6]), np.array([3, 2, 2, 1]) / 6, 1e-6
    )


@pytest.mark.parametrize(
    ("name", "values", "family"),
    [
        ("when", np.arange(1950, 2020), "student"),
        ("age", np.arange(18, 88), "student"),
        ("slot", ["9:00", "12:00", "15:00"], "categorical"),
        ("cylinders", [1, 2, 4, 8], "categorical"),
    ],
)
def test_ordinary_columns_are_neither_refused_nor_suspected(name, values, family):
    X = pd.DataFrame({name: np.resize(values, 70), "flag": np.arange(70) % 3 == 0})
    assert quick(TableMixture, 1).fit(X).families_[name] == family


def test_times_of_day_that_are_no_few_slots_are_refused():
    times = [f"{minute // 60}:{minute % 60:02}" for minute in range(0, 1400, 7)]
    with pytest.raises(ValueError, match="'start' of X holds dates or times"):
        TableMixture().fit(people().assign(start=times))


def test_a_rating_is_filled_with_its_conditional_mean_and_rounded_among_integers():
    X = people()[["rating", "height"]]
    model, hidden = (
        quick(TableMixture, algorithm="em").fit(X),
        X.assign(rating=X.rating.mask(X.index > 0)),
    )
    expected = (model.predict_proba(hidden) @ model.probabilities_ @ [1, 2, 3, 4, 5])[1:]
    np.testing.assert_allclose(model.impute(hidden).rating[1:], expected)
    integers = model.impute(hidden.astype({"rating": "Int64"})).rating
    assert integers[1:].tolist() == np.rint(expected).tolist()


def test_a_likely_code_for_missing_is_no_part_of_that_mean():
    X = people(with_gaps=True)
    X.loc[::9, "rating"] = 99
    with pytest.warns(UserWarning, match="holds 99 in column 'rating'"):
        filled = quick(TableMixture).fit(X).impute(X)
    assert filled.rating[X.rating.isna()].between(1, 5).all()


def test_real_ratings_are_filled_far_better_than_by_the_columns_mean():
    X = pd.read_csv(data_path("classification/wisconsin.csv")).iloc[:, :9]
    is_hidden = np.random.default_rng(0).random(X.shape) < 0.15
    filled = quick(TableMixture).fit(X.mask(is_hidden)).impute(X.mask(is_hidden))
    errors = ((filled - X) / X.std()).to_numpy()[is_hidden]
    assert np.sqrt(np.mean(errors**2)) < 0.8  # the column's mean has 1.0
