"""Values at prediction that no training row had: they lower a score, and change no class."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy import sparse
from sklearn.datasets import load_iris
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    ComponentSearch,
    GGMixture,
    MixtureClassifier,
    StableMixtureRJ,
    TableMixture,
)
from tests.helpers import ALL, CONTINUOUS, WITH_EM, over, quick, simulate

NEW_LEVELS = pytest.mark.filterwarnings("ignore:X has levels that the training rows lack")


def _proportions(rng, groups):
    """Return U-shaped values, a tenth of them on the edges, where the density is highest."""
    values = rng.beta(0.4 + groups[:, None], 0.5, (groups.size, 2))
    return np.where(rng.random(values.shape) < 0.1, np.rint(values), values)


def _measurements(rng, groups):
    return 4 * groups[:, None] + rng.standard_t(3, (groups.size, 2)) @ [[1, 0.8], [0, 0.6]]


def _counts(rng, groups):
    return rng.poisson(0.7 + 2 * groups[:, None], (groups.size, 2)).astype(float)


def _answers(rng, groups):
    return 1.0 * (rng.random((groups.size, 2)) < 0.03 + 0.9 * groups[:, None])


def _with_constant(rng, groups):
    return np.c_[np.zeros(groups.size), _proportions(rng, groups)]


# An estimator's class, its settings, and what simulates its rows.
FAMILIES = {
    "beta": (BayesianBetaMixture, {}, _proportions),
    "bivariate beta": (BivariateBetaMixture, {}, _proportions),
    "generalized Gaussian": (GGMixture, {}, _measurements),
    "stable": (StableMixtureRJ, {}, _measurements),
    "Bernoulli": (BernoulliMixture, {}, _answers),
    "constant beta": (BayesianBetaMixture, {}, _with_constant),
    "constant generalized Gaussian": (GGMixture, {}, _with_constant),
    "constant in a table": (TableMixture, {}, _with_constant),
    "table: student": (TableMixture, {"families": "student"}, _measurements),
    "table: categorical": (TableMixture, {"families": "categorical"}, _counts),
    "table: bernoulli": (TableMixture, {"families": "bernoulli"}, _answers),
    "table: count": (TableMixture, {"families": "count"}, _counts),
    "table: beta": (TableMixture, {"families": "beta"}, _proportions),
    "table: bivariate beta": (TableMixture, {"families": "bivariate_beta"}, _proportions),
    "table: stable": (TableMixture, {"families": "stable"}, _measurements),
    "table: generalized Gaussian": (
        TableMixture,
        {"families": "generalized_gaussian"},
        _measurements,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32 - 1), n_components=st.integers(1, 3), is_em=st.booleans())
def test_a_value_far_outside_the_training_range_never_raises_a_score(
    name, seed, n_components, is_em
):
    (cls, options, simulate_rows), rng = FAMILIES[name], np.random.default_rng(seed)
    X = simulate_rows(rng, rng.integers(2, size=rng.integers(40, 200)))
    if is_em and cls in WITH_EM:
        options = options | {"algorithm": "em", "max_iter": 50}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = quick(cls, n_components, n_draws=20, n_warmup=30, **options).fit(X)
        scores = model.score_samples(X)
        for j, column in enumerate(X.T):
            distances = max(np.ptp(column), 1) * np.rint(10 ** rng.uniform(1, 8, 2))
            far_values = [*(column.max() + distances), *(column.min() - distances), 9999]
            for far in (v for v in far_values if v > 0 or name != "table: count"):
                replaced = np.where(np.arange(X.shape[1]) == j, far, X)
                assert_array_less(model.score_samples(replaced), scores + 1e-9)


@NEW_LEVELS
@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
def test_impossible_claim_counts_score_lower_and_lower(algorithm):
    rng = np.random.default_rng(0)
    groups = rng.integers(2, size=1000)
    claims = np.minimum(rng.poisson(0.5 + 2.5 * groups), 7)
    X = pd.DataFrame({"claims": claims, "age": rng.normal(50 - 20 * groups, 8)})
    model = quick(TableMixture, algorithm=algorithm).fit(X)
    new = pd.DataFrame({"claims": [7, 8, 500], "age": 35.0})
    assert_array_less(np.diff(model.score_samples(new)), 0)
    assert_array_equal(model.predict_proba(new), model.predict_proba(new.assign(claims=7)))
    assert model.score(new) == pytest.approx(model.score_samples(new).mean())
    assert model.aic(new) > model.aic(new.assign(claims=7))


@NEW_LEVELS
@pytest.mark.parametrize("levels", [["a"] * 200, ["a"] * 199 + ["rare"], ["ab", "cd"] * 100])
def test_new_text_scores_below_every_known_level(levels):
    X = pd.DataFrame(simulate(GGMixture)[0], columns=["x", "y"]).assign(text=levels)
    model = quick(TableMixture).fit(X)
    for known in set(levels):
        assert_array_less(*(model.score_samples(X.assign(text=text)) for text in ("new", known)))


@pytest.mark.filterwarnings("ignore:X holds")
def test_sparse_rows_with_impossible_answers_score_as_dense_ones():
    X = simulate(BernoulliMixture)[0]
    model, new = quick(BernoulliMixture).fit(X), X[:20] * [1, 2, 9, 1, 40, 1]
    assert_allclose(model.score_samples(sparse.csr_array(new)), model.score_samples(new))


@over(CONTINUOUS)
@pytest.mark.parametrize(("constant", "other"), [(0, 1), (1, 0), (0.3, 0.9)])
def test_another_value_of_a_constant_costs_about_log_n_as_a_new_flag_does(cls, constant, other):
    X = np.c_[simulate(cls, 500)[0], np.full(500, constant)]
    model = quick(cls).fit(X)
    fall = model.score(X) - model.score(np.c_[X[:, :-1], np.full(500, other)])
    assert fall == pytest.approx(np.log(500), abs=1)
    assert model.score(X.astype(np.float32)) == pytest.approx(model.score(X), abs=1e-4)
    assert_array_equal(model.sample(50, random_state=0)[0][:, -1], constant)


@pytest.mark.filterwarnings("ignore:X is outside", "ignore:More than two", "ignore:X holds")
@NEW_LEVELS
@over(ALL)
def test_a_column_that_is_constant_in_training_changes_no_class(cls):
    X, y = (each[:140] for each in load_iris(return_X_y=True, as_frame=True))
    y = y.mask(y.index == 0, 7)  # a class of one row, in which every column is constant
    constants = {"year": 2023, "flag": False} | ({"wave": "first"} if cls is TableMixture else {})
    others = {"year": 2024, "flag": True} | ({"wave": "last"} if cls is TableMixture else {})
    for inner in (quick(cls, 1), ComponentSearch(quick(cls), [1])):
        expected = MixtureClassifier(inner).fit(X, y).predict_proba(X)
        classifier = MixtureClassifier(inner).fit(X.assign(**constants), y)
        for values in (constants, others):
            assert_allclose(classifier.predict_proba(X.assign(**values)), expected, atol=1e-12)


def test_iris_is_classified_in_another_year():
    X, y = (each[:140] for each in load_iris(return_X_y=True, as_frame=True))
    classifier = MixtureClassifier(TableMixture(1, random_state=0)).fit(X.assign(year=2023), y)
    assert classifier.score(X.assign(year=2024), y) > 0.97


@NEW_LEVELS
def test_a_level_that_no_class_has_seen_favours_no_class():
    X, y = simulate(GGMixture)
    X = pd.DataFrame(X / 9, columns=["x", "y"]).assign(x=0.0, text=["ab", "cd"] * 100)
    classifier = MixtureClassifier(quick(TableMixture, 1)).fit(X, y)
    assert_array_equal(*(classifier.predict_proba(X.assign(text=text)) for text in ("new", None)))


@pytest.mark.filterwarnings("error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("cls", "n_levels"), [(TableMixture, 5), (BernoulliMixture, 2)])
def test_scaled_levels_are_known_in_float32(cls, n_levels):
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=600)
    X = rng.binomial(n_levels - 1, 0.25 + 0.5 * y[:, None], (600, 6)).astype(float)
    pipeline = make_pipeline(StandardScaler(), MixtureClassifier(quick(cls, 1))).fit(X, y)
    assert_array_equal(pipeline.predict_proba(X.astype(np.float32)), pipeline.predict_proba(X))


def test_levels_that_were_saved_in_two_precisions_are_fitted_as_one():
    doses = np.arange(300) % 6 / 10
    X = np.c_[np.r_[doses, doses.astype(np.float32), doses], np.arange(900) % 2]
    assert quick(TableMixture, 1).fit(X).categories_[0] == list(doses[:6])


def test_a_rare_row_of_a_long_table_is_scored_from_enough_draws():
    means = np.where(np.eye(2).repeat(8, axis=1), 0.97, 1e-5)
    X = BernoulliMixture.from_parameters([0.5, 0.5], means=means).sample(500_000, 0)[0]
    rows = np.array([[1] * 8 + [0] * 8, [1] * 10 + [0] * 6])
    model = BernoulliMixture(2, random_state=0).fit(X)
    each_draw = model.to_arviz(rows).log_likelihood["X"].values.reshape(-1, 2)
    assert each_draw[:, 1].std() > 0.5
    assert_allclose(
        model.score_samples(rows[1:]), model.score_samples(X[:99].tolist() + rows.tolist())[-1]
    )
    # The error of the mean of the 1,000 kept draws is below 0.04, and that of 8 draws is 0.3.
    assert model.score_samples(rows)[1] == pytest.approx(
        np.log(np.exp(each_draw[:, 1]).mean()), abs=0.18
    )


@NEW_LEVELS
@pytest.mark.filterwarnings("ignore:X is outside")
def test_a_new_level_lowers_the_score_of_a_row_that_is_already_outside_a_support():
    X = pd.DataFrame(
        {"share": np.random.default_rng(0).beta(20, 20, 200), "text": ["ab", "cd"] * 100}
    )
    model = quick(TableMixture, 1, families={"share": "beta"}).fit(X)
    known, new = model.score_samples(pd.DataFrame({"share": 3.0, "text": ["ab", "new"]}))
    assert new < known - np.log(200)
