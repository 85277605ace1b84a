"""Empty columns and rows, rows of totals, and values that do not belong in their column."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone

from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    ComponentSearch,
    MixtureClassifier,
    PValueMixture,
    TableMixture,
    plot,
)
from tests.data.people import people
from tests.helpers import ALL, BOUNDED, assert_same_draws, over, quick, simulate

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)


def _frame(cls):
    if cls is PValueMixture:
        X, y = PValueMixture.from_parameters([0.7, 0.3], alpha=0.3, beta=30).sample(200, 0)
    else:
        X, y = simulate(cls)
    return pd.DataFrame(X).add_prefix("c"), y


@over([*ALL, PValueMixture])
@pytest.mark.parametrize("has_constant", [False, True])
def test_an_empty_column_is_left_out_with_one_warning(cls, has_constant):
    X, _ = _frame(cls)
    X = X.assign(one=1.0) if has_constant and cls is not PValueMixture else X
    wide = pd.concat([pd.DataFrame({"first": np.full(200, np.nan)}), X.assign(last=None)], axis=1)
    with pytest.warns(UserWarning, match="missing .* columns 'first', 'last'") as caught:
        model = quick(cls).fit(wide)
    assert sum("first" in str(each.message) for each in caught) == 1
    clean, later = quick(cls).fit(X), wide.assign(first=0.5, last=1)
    for method in ("predict_proba", "score_samples", "bic", "waic"):
        assert_array_equal(getattr(model, method)(later), getattr(clean, method)(X))
    for table in ("summary", "profile"):
        frames = (getattr(each, table)().to_frame() for each in (model, clean))
        pd.testing.assert_frame_equal(*frames)
    for rows in (model.sample(5)[0], getattr(model, "impute", np.asarray)(wide)):
        assert pd.isna(np.asarray(rows)).all(axis=0).tolist() == wide.isna().all().tolist()
    assert plot.components(model).lines
    if hasattr(model, "cdf"):
        assert_array_equal(model.cdf(later)[:, 1:-1], clean.cdf(X))
        assert plot.density(model, wide).get_xlabel() == "c0"
    plt.close("all")


@over(ALL)
def test_searches_and_classifiers_leave_it_out_too(cls):
    X, y = _frame(cls)
    for estimator in (ComponentSearch(quick(cls), [1, 2]), MixtureClassifier(quick(cls, 1))):
        with pytest.warns(UserWarning, match="column 'last'") as caught:
            found = estimator.fit(X.assign(last=np.nan), y).predict_proba(X.assign(last=1))
        assert sum("last" in str(each.message) for each in caught) == 1
        assert_array_equal(found, estimator.fit(X, y).predict_proba(X))


def test_an_empty_column_may_have_been_given_a_family_or_named_as_a_covariate():
    X = people()
    settings = {"families": {"a": "count", ("b", "height"): "student"}, "covariates": ["c"]}
    with pytest.warns(UserWarning, match="columns 'a', 'b', 'c'"):
        model = quick(TableMixture, **settings).fit(X.assign(a=np.nan, b=np.nan, c=""))
    assert_same_draws(model, quick(TableMixture, families={"height": "student"}).fit(X))
    assert np.isfinite(model.score(X.assign(a=-1, b="text", c="new")))


@over([*ALL, PValueMixture])
@pytest.mark.parametrize("weights", [None, np.linspace(1, 2, 260)])
def test_empty_rows_count_as_no_rows(cls, weights):
    X, _ = _frame(cls)
    longer, own_weights = X.reindex(range(260)), None if weights is None else weights[:200]
    model = quick(cls).fit(longer, sample_weight=weights)
    clean = quick(cls).fit(X, sample_weight=own_weights)
    assert_same_draws(model, clean)
    assert model.labels_.size == 260
    for name in ("bic", "icl", "entropy", "score"):
        found = getattr(model, name)(longer, sample_weight=weights)
        assert found == getattr(clean, name)(X, sample_weight=own_weights)


def test_sparse_rows_and_columns_can_be_empty():
    X = simulate(BernoulliMixture)[0]
    padded = np.pad(X, [(3, 0), (0, 1)], constant_values=np.nan)
    with pytest.warns(UserWarning, match="column 6"):
        model = quick(BernoulliMixture).fit(sparse.csr_array(padded))
    assert model.bic(sparse.csr_array(padded)) == quick(BernoulliMixture).fit(X).bic(X)


@over(ALL)
@pytest.mark.parametrize("n_columns", [1, None])
def test_a_last_row_that_sums_the_others_is_refused(cls, n_columns):
    X, y = simulate(cls)
    X = X[:, :n_columns]
    X, y = np.r_[X, X.sum(axis=0, keepdims=True).round(2)], np.r_[y, 0]
    for estimator in (cls(), ComponentSearch(cls()), MixtureClassifier(cls())):
        with pytest.raises(ValueError, match="Row 200 of X looks like totals"):
            estimator.fit(X, y)


@pytest.mark.parametrize("others", [["year"], ["year", "rate", "price"]])
def test_a_row_of_totals_may_hold_numbers_that_are_no_sums(others):
    X = pd.DataFrame(np.random.default_rng(0).gamma(9, size=(200, 2)), columns=["sold", "made"])
    X.loc[200] = X.sum()
    X = X.assign(year=2023, rate=X.sold / X.made, price=np.linspace(1.5, 3, 201))
    with pytest.raises(ValueError, match="Row 200 of X looks like totals"):
        TableMixture().fit(X[["sold", *others]])


def test_a_last_row_of_averages_is_refused_but_a_rating_called_average_is_not():
    X = pd.DataFrame({"rating": ["good", "poor"] * 30, "x": np.random.default_rng(0).random(60)})
    X.loc[60] = "average", 0.9
    assert quick(TableMixture).fit(X).categories_["rating"] == ["average", "good", "poor"]
    X.loc[60] = "Average", X.x[:60].mean().round(3)
    with pytest.raises(ValueError, match="Row 60 of X looks like averages"):
        TableMixture().fit(X)


@pytest.mark.parametrize("stray", [99, 1.002, -0.01, -999])
@pytest.mark.parametrize("n_strays", [1, 150])
def test_proportions_with_stray_values_are_refused_by_row(stray, n_strays):
    X, y = simulate(BayesianBetaMixture, 600)
    X[417 : 417 + n_strays, 1] = stray
    estimators = [cls() for cls in BOUNDED] + [TableMixture(families="beta")]
    for estimator in [
        *estimators,
        MixtureClassifier(estimators[0]),
        ComponentSearch(estimators[0]),
    ]:
        with pytest.raises(ValueError, match=f"column 1: row 417 holds {stray}"):
            estimator.fit(X, y)
    model = quick(BayesianBetaMixture).fit(X, sample_weight=X[:, 1] != stray)
    assert_array_equal(model.support_, [[0, 0], [1, 1]])


def test_a_code_among_few_proportions_is_refused_too():
    X = np.r_[np.resize([0, 0.5, 1], 400), np.full(12, 99)][:, None]
    with pytest.raises(ValueError, match="row 400 holds 99"):
        BayesianBetaMixture().fit(X)


@pytest.mark.parametrize("scale", ["exponential", "normal", "poisson"])
def test_a_scale_that_overlaps_the_unit_interval_gets_its_own_support(scale):
    X = getattr(np.random.default_rng(0), scale)(0.5, size=(600, 1))
    with pytest.warns(UserWarning, match="padded range"):
        assert quick(BayesianBetaMixture, 1).fit(X).support_[1] > X.max()


@over(BOUNDED)
def test_a_column_on_another_scale_gets_its_own_support(cls):
    X = simulate(cls)[0] * [1, 100]
    X[:5, 1] = 0.5
    with pytest.warns(UserWarning, match="column 1.*padded range"):
        support = quick(cls).fit(X).support_
    assert_array_equal(support[:, 0], [0, 1])
    assert support[1, 1] > X.max()


@over(ALL)
def test_a_clone_of_a_classs_mixture_remembers_nothing(cls):
    X, y = (people(), np.arange(200) % 2) if cls is TableMixture else simulate(cls)
    other = simulate(cls, 50, 1)[0][:, :1]
    if cls is BernoulliMixture:
        X = X + 1
    y[0], estimator = 9, quick(cls)  # a class of one row gets one component
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The posterior leaves")
        for mixture in MixtureClassifier(estimator).fit(X, y).estimators_:
            assert mixture.get_params() == estimator.get_params()
            assert_same_draws(clone(mixture).fit(other), clone(estimator).fit(other))
            assert_allclose(
                mixture.fit(other).score(other), clone(estimator).fit(other).score(other)
            )
