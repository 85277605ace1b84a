"""Tables as people save them."""

import datetime
import io
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skbayesmix import TableMixture
from tests.data.people import people
from tests.helpers import assert_same_draws, assert_sound, quick

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)


def _fit(X, **settings):
    return quick(TableMixture, **settings).fit(X)


def _to_polars(frame):
    return pl.DataFrame(frame.astype(object).where(frame.notna(), None).to_dict("list"))


def test_the_default_families():
    model = _fit(people().assign(wave=7, dose=np.arange(200) % 3 / 2))
    assert model.families_ == {
        "town": "categorical",
        "smokes": "categorical",
        "rating": "categorical",
        ("visits", "height", "weight", "wave"): "student",
        "dose": "categorical",
    }
    assert model.categories_ == {
        "town": ["Köln", "Lyon", "Oslo"],
        "smokes": [False, True],
        "rating": [1, 2, 3, 4, 5],
        "dose": [0, 0.5, 1],
    }
    assert_same_draws(
        _fit(people().assign(wave=7, dose=np.arange(200) % 3 / 2), families=model.families_), model
    )


def test_families_by_name_position_or_tuple():
    X = people()
    model = _fit(X, families={3: "count", ("weight", "smokes"): "student"})
    assert list(model.families_) == ["town", ("weight", "smokes"), "rating", "visits", "height"]
    assert model.parameter_labels_["means"] == ["smokes", "visits", "height", "weight"]
    assert model.parameter_labels_["correlations"] == ["smokes & weight"]
    np.testing.assert_allclose(
        model.weights_ @ model.means_, X.drop(columns=["town", "rating"]).mean(), rtol=0.1
    )


def test_every_container_gives_the_same_fit():
    X = people(with_gaps=True)
    expected = _fit(X)
    forms = [
        X.astype(object),
        X.convert_dtypes(),
        X.astype({"town": "category", "rating": "category"}),
        X.to_numpy(object),
        X.astype(object).where(X.notna(), None).to_numpy().tolist(),
        X.assign(town=X.town.fillna(""), smokes=X.smokes.astype("boolean")),
        _to_polars(X),
        _to_polars(X).with_columns(pl.col("town").cast(pl.Categorical)),
        _to_polars(X).with_columns(pl.col("town").cast(pl.Enum(["Köln", "Lyon", "Oslo", "Rome"]))),
        pd.read_csv(io.StringIO(X.to_csv(index=False))),
    ]
    for form in forms:
        model = _fit(form)
        assert_same_draws(model, expected)
        np.testing.assert_array_equal(model.score_samples(form), expected.score_samples(X))


@settings(max_examples=10)
@given(seed=st.integers(0, 2**32 - 1))
def test_case_spaces_and_unicode_forms_make_no_new_level(seed):
    X, rng = people(with_gaps=True), np.random.default_rng(seed)
    changes = [
        str.upper,
        str.lower,
        " {} ".format,
        "{}\xa0\t".format,
        lambda text: unicodedata.normalize("NFD", text),
    ]
    towns = [
        rng.choice(["", "  "]) if pd.isna(town) else rng.choice([*changes, *[str] * 15])(town)
        for town in X.town
    ]
    messy, expected = X.assign(town=towns), _fit(X)
    assert_same_draws(model := _fit(messy), expected)
    assert model.categories_ == expected.categories_
    np.testing.assert_array_equal(expected.predict_proba(messy), model.predict_proba(X))


def test_a_category_keeps_its_own_order_and_may_hold_intervals():
    X = people()
    X["town"] = pd.Categorical(X.town, ["Oslo", "Rome", "Köln", "Lyon"], ordered=True)
    X["height"] = pd.cut(X.height, [0, 170, 300])
    model = _fit(X)
    assert model.categories_["town"] == ["Oslo", "Köln", "Lyon"]
    assert model.categories_["height"] == ["(0, 170]", "(170, 300]"]
    assert model.sample(5)[0].town.cat.ordered
    X.loc[0, "height"] = np.nan
    assert model.impute(X).height.dtype == X.height.dtype


def test_new_text_counts_as_missing_and_a_new_number_as_the_nearest_level():
    X = people()
    model, new = _fit(X), X[:3].assign(town=["Rome", "Oslo", "Bern"], rating=[1, 9, 2])
    message = r"\['Rome', 'Bern'\] in column 'town', \[9\] in"
    with pytest.warns(UserWarning, match=message) as caught:
        memberships = model.predict_proba(new)
    assert len(caught) == 1
    nearest = new.assign(town=[None, "Oslo", None], rating=[1, 5, 2])
    np.testing.assert_array_equal(memberships, model.predict_proba(nearest))
    with pytest.warns(UserWarning, match=message):
        pd.testing.assert_frame_equal(model.impute(new), new)


def test_a_level_is_known_in_another_type():
    X = people().assign(dose=np.arange(200) % 3 / 10)
    model, other = _fit(X), X.astype({"smokes": str, "rating": str, "dose": np.float32})
    np.testing.assert_array_equal(model.score_samples(other), model.score_samples(X))
    np.testing.assert_array_equal(
        model.score_samples(X.astype({"smokes": int})), model.score_samples(X)
    )


def test_a_level_of_weight_zero_is_no_level():
    X = people()
    model = quick(TableMixture).fit(X, sample_weight=X.town != "Oslo")
    assert_same_draws(model, _fit(X[X.town != "Oslo"]))
    assert model.labels_.size == len(X)


_DAYS = pd.date_range("2020-01-01", periods=200)
_NUMBERS = np.random.default_rng(0).normal(5000, 900, 200)
REFUSED = {
    "codes": ([f"P{i:03}" for i in range(200)], "identifier.*'P000'.*Drop it"),
    "row numbers": (np.arange(200), "identifier.*0 to 199.*Drop it"),
    "some row numbers": (np.random.default_rng(0).permutation(600)[:200], "identifier"),
    "dates": (_DAYS, "dates.*days since"),
    "date objects": ([datetime.date(2020, 1, 1 + i % 3) for i in range(200)], "dates"),
    "durations": (_DAYS - _DAYS[0], "dates or times"),
    "iso dates": (_DAYS.strftime("%Y-%m-%d"), r"dates or times \('2020-01-01'\)"),
    "few dates": (_DAYS[np.arange(200) % 4].strftime("%d/%m/%Y"), "dates.*'categorical'"),
    "named months": (_DAYS.strftime("%d %b %Y"), "dates"),
    "decimal commas": ([f"{x:.2f}".replace(".", ",") for x in _NUMBERS], "comma.*decimal=','"),
    "few decimal commas": (["0,5", "1,5"] * 100, "comma.*decimal=','"),
    "thousands": ([f"{x:,.0f}" for x in _NUMBERS], "thousands=','"),
    "stray text": ([*_NUMBERS[1:].round(1), "n/a"], r"among numbers.*na_values=\['n/a'\]"),
    "stray in an item": (["1", "2", "3", "?"] * 50, r"na_values=\['\?'\]"),
    "detection limit": ([*map(str, _NUMBERS[1:]), "<0.1"], r"'<0.1'\) among numbers"),
    "per cent": ([f"{x / 100:.1f}%" for x in _NUMBERS], "Strip the signs"),
    "money": ([f"${x:,.2f}" for x in _NUMBERS], "Strip the signs"),
    "strings": (_NUMBERS.astype(str), "held as strings.*to_numeric"),
    "lists": ([[1, 2]] * 200, "a list"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_measurement_and_no_level_is_refused_with_its_cause(name):
    values, message = REFUSED[name]
    with pytest.raises((ValueError, TypeError), match=f"Column 'odd' of X .*{message}"):
        TableMixture().fit(people().assign(odd=values))


def test_polars_dates_and_named_identifiers_are_refused_too():
    with pytest.raises(TypeError, match="'odd' of X holds dates"):
        TableMixture().fit(_to_polars(people()).with_columns(odd=datetime.date(2020, 1, 1)))
    with pytest.raises(ValueError, match="'patient_id' of X looks like an identifier"):
        TableMixture().fit(people().assign(patient_id=np.arange(200) ** 3 // 50))


@pytest.mark.parametrize(
    "values",
    [
        ["0", "1", "2", "3+"],
        ["1", "2", "3", "4"],
        ["1 Yes", "2 No", "n/a", "9"],
        ["18-24", "25-34", "35-44", "45+"],
    ],
)
def test_levels_may_look_like_numbers(values):
    assert _fit(people().assign(item=values * 50)).categories_["item"] == sorted(values)


@pytest.mark.parametrize(
    ("name", "family"), [("few dates", "categorical"), ("row numbers", "student")]
)
def test_a_given_family_overrules_a_suspicion(name, family):
    X = people().assign(odd=REFUSED[name][0])
    assert_sound(_fit(X, families={"odd": family}), X)


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_wrong_separator_is_named(separator):
    X = pd.read_csv(io.StringIO(people().to_csv(index=False, sep=separator)))
    with pytest.raises(ValueError, match=r"single column.*sep="):
        TableMixture().fit(X)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"families": {"town": "student"}}, r"'town' of X holds text \('Köln'\) where numbers"),
        ({"families": {"height": "count"}}, "Fractional.*'height' of X has the family 'count'"),
        ({"families": {"town": "bernoulli"}}, "'town' 'bernoulli', but it has 3 levels"),
        ({"families": {"Town": "categorical"}}, "column 'Town', but X has the columns 'town'"),
        ({"families": {"height": "beta"}, "support": (0, 1)}, "support in column 'height'"),
        ({"support": {"height": (0, 300)}}, "support names the column 'height', which has none"),
        ({"resolution": {"size": 1}}, "resolution names the column 'size'"),
    ],
)
def test_a_parameter_that_does_not_fit_its_column(settings, message):
    with pytest.raises(ValueError, match=message):
        TableMixture(**settings).fit(people())


def test_bad_values_at_prediction():
    X = people()
    model = _fit(X, families={"visits": "count"})
    with pytest.raises(ValueError, match="'visits' of X has the family 'count', but holds -9"):
        model.predict(X.assign(visits=-9))
    with pytest.raises(ValueError, match=r"Huge.*'visits'"):
        model.predict(X.assign(visits=1e15))
    with pytest.raises(ValueError, match=r"'height' of X holds text \('1,7'\).*decimal"):
        model.predict(X.assign(height="1,7"))
    assert np.isfinite(model.score_samples(X.assign(height=None, town=np.nan))).all()


@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
@pytest.mark.parametrize("others", [["year"], ["height"]])
def test_a_column_with_a_single_level(algorithm, others):
    X = people().assign(wave="first", year=2020)[["wave", *others]]
    model = _fit(X, algorithm=algorithm)
    assert_sound(model, X)
    np.testing.assert_allclose(model.probabilities_, 1)
    assert set(model.sample(9)[0].wave) == {"first"}
    with pytest.raises(ValueError, match="single level"):
        _fit(X[["wave"]])
