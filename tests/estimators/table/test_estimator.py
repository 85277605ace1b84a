"""What a fitted table offers, and the estimators that wrap it."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

from examples.shared_data import data_path
from examples.synthetic import standard_errors
from skbayesmix import ComponentSearch, MixtureClassifier, TableMixture, plot
from skbayesmix._model.registry import FAMILIES
from tests.data.people import TRUTH, people
from tests.helpers import assert_same_draws, assert_sound, quick, short_chains

COUNTED = {"visits": "count"}


@pytest.fixture(scope="module")
def fitted():
    return TableMixture(families=COUNTED, random_state=0).fit(people(1000, with_gaps=True))


def test_a_mixed_table_with_gaps_is_recovered(fitted):
    assert fitted.converged_
    assert fitted.parameter_labels_ == TRUTH.parameter_labels_
    assert np.abs(standard_errors(fitted, TRUTH)).max() < 4


@pytest.mark.parametrize("algorithm", ["em", "sem", "saem", "mcem", "ice"])
def test_point_estimates_reach_the_maximum(fitted, algorithm):
    X = people(1000, with_gaps=True)
    model = TableMixture(families=COUNTED, algorithm=algorithm, random_state=0).fit(X)
    assert model.bic(X) == pytest.approx(fitted.bic(X), abs=0.01 if algorithm == "em" else 1)
    n_parameters = 1 + 2 * (2 + 1 + 4 + 2 + 6)
    assert model.bic(X) - model.aic(X) == pytest.approx(n_parameters * (np.log(1000) - 2))


@pytest.mark.parametrize("criterion", ["auto", "bic", "evidence"])
def test_the_number_of_components_is_found(criterion):
    model = TableMixture("auto", families=COUNTED, n_chains=2, random_state=0)
    if criterion != "auto":
        model = ComponentSearch(model, [1, 2, 3], criterion=criterion)
    assert model.fit(people(with_gaps=True)).n_components_ == 2


@pytest.mark.parametrize(
    ("name", "log_likelihoods"),
    [
        ("gss82.csv", {2: -2783.268, 3: -2754.545, 4: -2746.621}),
        ("election.csv", {1: -18647.31, 2: -17344.92, 3: -16714.66}),
    ],
)
def test_published_latent_class_fits_from_the_text(name, log_likelihoods):
    X = pd.read_csv(data_path(name)).iloc[:, :12].dropna()
    for k, expected in log_likelihoods.items():
        model = TableMixture(k, algorithm="em", random_state=0).fit(X)
        assert len(X) * model.score(X) == pytest.approx(expected, abs=0.005)


def test_correlated_columns_cluster_the_wines():
    X, y = load_wine(return_X_y=True)
    assert adjusted_rand_score(y, quick(TableMixture, 3, n_draws=200).fit_predict(X)) > 0.85


def test_groups_are_found_in_thirty_correlated_columns_and_a_hundred_rows():
    rng, y, places = np.random.default_rng(0), np.arange(100) % 2, np.arange(30)
    X = rng.multivariate_normal(0 * places, 0.7 ** abs(places - places[:, None]), 100)
    X += np.outer(y, rng.choice([-2, 2], 30))
    assert adjusted_rand_score(y, quick(TableMixture).fit_predict(X)) == 1


@pytest.mark.slow
def test_thirty_columns_and_a_hundred_rows():
    X = load_breast_cancer().data
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    own, others = np.split(np.random.default_rng(0).permutation(len(X)), [100])
    model = quick(TableMixture, n_draws=200).fit(X[own])
    assert_sound(model, X[own])
    peer = GaussianMixture(2, covariance_type="tied", random_state=0).fit(X[own])
    assert model.score(X[others]) > peer.score(X[others])


@pytest.mark.slow
def test_coarse_rounding_leaves_scales_and_correlations_unbiased():
    matrix = [[1, 0.7], [0.7, 1]]
    X = np.random.default_rng(0).multivariate_normal([0.3, 0], matrix, 100_000).round()
    model = TableMixture(1, families="student", random_state=0).fit(X)
    # Points would give scales of 1.04, and a correlation of 0.646.
    np.testing.assert_allclose(model.scales_, 1, atol=0.01)
    np.testing.assert_allclose(model.correlations_, 0.7, atol=0.008)


@pytest.mark.parametrize("step", [0, 1])
@short_chains
def test_a_column_that_follows_from_others_is_named(step):
    X = pd.DataFrame(np.random.default_rng(0).normal(0, 9, (300, 3)), columns=["a", "b", "other"])
    X = X.round() if step else X
    with pytest.warns(UserWarning, match="columns 'a', 'b', 'total' fix each other"):
        assert_sound(quick(TableMixture).fit(X := X.assign(total=X.a + X.b)), X)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_zeros_in_several_columns_at_once_get_a_component():
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal([50, 60, 70], 90 * np.eye(3) + 40, 600).round()
    X[:200, 1:] = 0
    model = TableMixture(families="student", random_state=0).fit(X)
    assert adjusted_rand_score(X[:, 1] == 0, model.labels_) == 1
    assert np.exp(model.score_samples([[np.nan, 0, 0]])) == pytest.approx(1 / 3, abs=0.01)


@pytest.mark.slow
def test_rounding_earns_no_component():
    X = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 1000).round()
    estimator = TableMixture(families="student", algorithm="em", random_state=0)
    assert ComponentSearch(estimator, [1, 2, 3]).fit(X).n_components_ == 1


@settings(max_examples=40)
@given(data=st.data(), seed=st.integers(0, 2**32 - 1))
def test_any_families_give_a_sound_fit(data, seed):
    rng, n_rows = np.random.default_rng(seed), data.draw(st.integers(3, 30))
    names = data.draw(st.lists(st.sampled_from(list(FAMILIES)), min_size=1, max_size=4))
    columns, families = [], {}
    for name in names:
        size, top = data.draw(st.integers(1, 2)), data.draw(st.sampled_from([0, 1, 4, 1000]))
        families[tuple(range(len(columns), len(columns) + size))] = name
        values = rng.integers(
            (min(top, 1) if name == "bernoulli" else top) + 1, size=(size, n_rows)
        )
        columns += list(values / max(top, 1) if "beta" in name else values)
    X = np.transpose(columns).astype(float)
    X[1:][rng.random(X[1:].shape) < 0.2] = np.nan
    assume(set(names) != {"categorical"} or (np.nanmax(X, axis=0) > np.nanmin(X, axis=0)).any())
    size = data.draw(st.sampled_from([1, 2, 3, "auto"]))
    algorithm = "mcmc" if size == "auto" else data.draw(st.sampled_from(["mcmc", "em"]))
    options = {"families": families, "algorithm": algorithm, "max_iter": 20, "max_components": 3}
    model = quick(TableMixture, size, n_draws=8, n_warmup=10, n_chains=1, **options).fit(X)
    assert_sound(model, X)
    for rows in (model.impute(X), model.sample(5, seed)[0]):
        assert np.isfinite(rows).all()
        assert np.isfinite(model.score_samples(rows)).all()
    assert len(model.summary()) > 0


_NO_COUNTS = "it ignores the tags, and hands over fractions"


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"covariance_type": "diag"}, []),
        ({"families": {0: "categorical"}}, []),
        ({"families": "categorical"}, ["check_clustering"]),
        (
            {"families": "count"},
            ["check_clustering", "check_sample_weight_equivalence_on_dense_data"],
        ),
    ],
    ids=["diagonal", "mixed", "categorical", "count"],
)
@pytest.mark.filterwarnings("ignore:X has levels")
def test_scikit_learns_checks_with_other_families(settings, expected):
    estimator = quick(TableMixture, n_draws=20, n_warmup=30, **settings)
    check_estimator(estimator, expected_failed_checks=dict.fromkeys(expected, _NO_COUNTS))


@pytest.mark.parametrize("family", ["categorical", "count"])
def test_what_those_checks_ask_holds_for_whole_numbers(family):
    y, weights = np.arange(200) % 2, np.arange(200) % 3
    X = np.random.default_rng(0).poisson(np.where(y, 1, 6)[:, None], (200, 4))
    model = quick(TableMixture, families=family).fit(X, sample_weight=weights)
    assert_same_draws(model, quick(TableMixture, families=family).fit(X.repeat(weights, axis=0)))
    assert adjusted_rand_score(y, model.labels_) > 0.9


def test_impute_fills_only_the_gaps_and_keeps_the_types(fitted):
    whole, X = people(1000), people(1000, with_gaps=True).convert_dtypes()
    X = X.astype({"town": "category"}).set_axis(np.arange(1000)[::-1] * 2)
    kept, filled = X.copy(), fitted.impute(X)
    pd.testing.assert_frame_equal(X, kept)
    pd.testing.assert_frame_equal(filled.mask(X.isna()), X)
    assert filled.notna().all(axis=None)
    gaps = X.isna().to_numpy()
    errors = (filled.weight.to_numpy(float) - whole.weight)[gaps[:, 5] & ~gaps[:, 4]]
    assert errors.std() < 8  # the best is 7.0, and the class alone leaves 10.0
    assert np.mean((filled.town.to_numpy() == whole.town)[gaps[:, 0]]) > 0.5


def test_impute_returns_the_kind_of_table_that_it_was_given(fitted):
    X = people(40, with_gaps=True)
    expected, objects = fitted.impute(X), X.astype(object).where(X.notna(), None)
    frame = pl.DataFrame(objects.to_dict("list"))
    filled = fitted.impute(frame)
    assert filled.schema == frame.schema
    assert filled.to_dict(as_series=False) == expected.to_dict("list")
    with pytest.warns(UserWarning, match="feature names"):
        assert fitted.impute(objects.to_numpy()).tolist() == expected.to_numpy().tolist()
    assert fitted.impute(X.assign(town=X.town.fillna(" "))).town.equals(expected.town)
    assert set(fitted.impute(X.assign(town=np.nan)).town) <= {"Köln", "Lyon", "Oslo"}


def test_samples_have_the_tables_own_types():
    X = people().astype({"visits": "UInt8", "smokes": "boolean", "weight": np.float32})
    X["town"] = X.town.astype("category")
    frame = pl.DataFrame(people().to_dict("list"), schema_overrides={"visits": pl.UInt8})
    for table in (X, people(), frame):
        model = pickle.loads(pickle.dumps(quick(TableMixture).fit(table)))
        rows, labels = model.sample(300, random_state=0)
        assert type(rows) is type(table)
        assert list(rows.dtypes) == list(table.dtypes)
        assert np.mean(model.predict(rows) == labels) > 0.9
    for array in (X.to_numpy(object), X[["town"]].to_numpy(str), people()[["rating"]].to_numpy()):
        assert quick(TableMixture).fit(array).sample(99)[0].dtype.kind == array.dtype.kind


def test_names_and_levels_stay_text():
    X = people().rename(columns={"town": "<b>$x$"}).replace("Oslo", r"<script>$\bad$")
    model = quick(TableMixture).fit(X)
    label = r"<b>$x$=<script>$\bad$"
    assert f"probabilities[1, {label}]" in model.summary().to_frame().index
    assert "<script>" not in model.summary()._repr_html_()
    assert "&lt;script&gt;" in model.summary()._repr_html_()
    assert label in model.to_arviz(X).posterior["probabilities_entry"]
    for ax in (
        plot.components(model, "probabilities"),
        plot.trace(model, "probabilities", feature=label),
    ):
        ax.figure.canvas.draw()
    assert label.replace("$", r"\$") in ax.get_ylabel()
    plt.close("all")


def test_the_plots_of_a_mixed_table(fitted):
    X = people(with_gaps=True)
    assert plot.density(fitted, X).get_xlabel() == "visits"
    assert plot.density(fitted, feature="weight").get_xlabel() == "weight"
    ticks = [tick.get_text() for tick in plot.components(fitted).get_xticklabels()]
    assert ticks == ["visits", "height", "weight"]
    assert plot.trace(fitted, "scales", feature="weight").get_ylabel() == "scales of weight"
    with pytest.raises(TypeError, match=r"Levels.*plot\.components"):
        plot.density(fitted, X, feature="town")
    plt.close("all")


def test_the_distribution_function_of_each_numeric_column(fitted):
    levels = fitted.cdf(people(1000))
    assert np.isnan(levels[:, :3]).all()
    np.testing.assert_allclose(
        np.quantile(levels[:, 4:], [0.1, 0.9], axis=0).T, [[0.1, 0.9]] * 2, atol=0.02
    )


@pytest.mark.filterwarnings("error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("is_searched", [False, True])
def test_a_classifiers_classes_share_families_and_levels(is_searched):
    X, y = people(with_gaps=True), TRUTH.sample(200, random_state=0)[1]
    X.loc[y == 0, "town"] = X.town[y == 0].replace("Oslo", "Lyon")
    X.loc[y == 0, "visits"] = X.visits[y == 0].clip(0, 3)  # alone, those would be levels
    X.loc[y == 0, "rating"] = np.nan
    estimator = (
        ComponentSearch(quick(TableMixture), [1, 2]) if is_searched else quick(TableMixture, 1)
    )
    classifier, whole = MixtureClassifier(estimator).fit(X, y), quick(TableMixture).fit(X)
    for own in classifier.estimators_:
        own = getattr(own, "best_estimator_", own)
        assert (own.families_, own.categories_) == (whole.families_, whole.categories_)
        np.testing.assert_array_equal(own.resolution_, whole.resolution_)
        assert np.isfinite(own.score_samples(X)).all()
    assert classifier.score(X, y) > 0.9
    with pytest.warns(UserWarning, match="'Rome'") as caught:
        classifier.predict(X.assign(town="Rome"))
    assert len(caught) == 1
    with pytest.raises(ValueError, match="feature names"):
        classifier.predict(X.iloc[:, ::-1])


def test_searches_and_cross_validation_take_the_table_as_it_is():
    X, y = people(with_gaps=True), TRUTH.sample(200, random_state=0)[1]
    estimator = quick(TableMixture, families=COUNTED)
    search = GridSearchCV(estimator, {"n_components": [1, 2]}, cv=3, n_jobs=2, error_score="raise")
    assert search.fit(X).best_params_ == {"n_components": 2}
    assert_same_draws(search.best_estimator_, estimator.fit(X))
    assert cross_val_score(MixtureClassifier(quick(TableMixture, 1)), X, y, cv=3).min() > 0.85
    assert isinstance(ComponentSearch(estimator, [2]).fit(X).impute(X), pd.DataFrame)
