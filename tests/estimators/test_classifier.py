import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import softmax
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.utils.estimator_checks import check_estimator

from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    ComponentSearch,
    GGMixture,
    MixtureClassifier,
)
from tests.helpers import ALL, WITH_NAN, over, quick, short_chains, simulate, truth


@pytest.mark.parametrize(
    "estimator",
    [
        quick(GGMixture, n_draws=20, n_warmup=20),
        pytest.param(quick(BayesianBetaMixture, support="data"), marks=pytest.mark.slow),
    ],
    ids=["gg", "beta"],
)
@pytest.mark.filterwarnings("ignore:X is outside")
@short_chains
def test_estimator_checks(estimator):
    check_estimator(MixtureClassifier(estimator))


@over(ALL)
def test_it_is_bayes_rule_with_string_labels(cls):
    X, labels = simulate(cls, 400)
    y = np.array(["no", "yes"])[labels]
    classifier = MixtureClassifier(quick(cls, 1), priors=[0.4, 0.6], n_jobs=2).fit(X, y)
    scores = np.column_stack([own.score_samples(X) for own in classifier.estimators_])
    np.testing.assert_allclose(classifier.predict_proba(X), softmax(scores + np.log([0.4, 0.6]), 1))
    assert classifier.score(X, y) > np.mean(truth(cls).predict(X) == labels) - 0.02


def test_classes_share_one_support_and_warn_once():
    X, y = load_iris(return_X_y=True, as_frame=True)
    with pytest.warns(UserWarning, match="sepal length") as caught:
        classifier = MixtureClassifier(quick(BayesianBetaMixture, 1, n_draws=500)).fit(X, y)
    assert len(caught) == 1
    for own in classifier.estimators_:
        np.testing.assert_array_equal(own.support_, classifier.estimators_[0].support_)
        assert np.all(own.support_[0] < X.min()) and np.all(own.support_[1] > X.max())
        np.testing.assert_allclose(own.resolution_, 0.1)


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
def test_classes_share_one_binarisation(container):
    X, y = container([[1.0, 2.0]] * 5 + [[2.0, 2.0]] * 5), [0] * 5 + [1] * 5
    classifier = MixtureClassifier(quick(BernoulliMixture, 1)).fit(X, y)
    assert [own.means_[0, 0].round() for own in classifier.estimators_] == [0, 1]
    assert classifier.score(X, y) == 1


def test_weights_are_repeats_and_a_class_may_be_tiny():
    X, y = simulate(GGMixture, 60)
    counts = np.arange(60) % 3
    y[0], y[1] = 7, 9  # the first has no weight, and the second a single row
    classifier = MixtureClassifier(quick(GGMixture, 3))
    weighted = classifier.fit(X, y, sample_weight=counts).predict_proba(X)
    assert classifier.classes_.tolist() == [0, 1, 9]
    assert [own.n_components_ for own in classifier.estimators_] == [3, 3, 1]
    repeated = classifier.fit(np.repeat(X, counts, axis=0), np.repeat(y, counts)).predict_proba(X)
    np.testing.assert_array_equal(weighted, repeated)


@over(WITH_NAN)
def test_missing_values_also_in_a_whole_column_of_one_class(cls):
    X, y = simulate(cls)
    X[y == 0, 1], X[0] = np.nan, np.nan
    classifier = MixtureClassifier(quick(cls, 1)).fit(pd.DataFrame(X), y)
    np.testing.assert_allclose(classifier.predict_proba(X[:1])[0], classifier.class_prior_)
    assert classifier.score(simulate(cls)[0], y) > 0.9


def test_a_search_gives_each_class_its_own_size():
    X, y = simulate(GGMixture, 600)
    X, y = np.r_[X, X[y == 0] + 30], np.r_[0 * y, y[y == 0] + 1]
    classifier = MixtureClassifier(ComponentSearch(quick(GGMixture), [1, 2, 3])).fit(X, y)
    assert [own.n_components_ for own in classifier.estimators_] == [2, 1]


def test_one_warning_names_the_classes_that_did_not_converge():
    with pytest.warns(ConvergenceWarning, match=r"classes \[0, 1\]") as caught:
        MixtureClassifier(quick(GGMixture, 1, n_draws=8)).fit(*simulate(GGMixture))
    assert len(caught) == 1


def test_in_a_pipeline_in_a_nested_search():
    pipeline = make_pipeline(MinMaxScaler(clip=True), MixtureClassifier(quick(BayesianBetaMixture)))
    inner = GridSearchCV(pipeline, {"mixtureclassifier__estimator__n_components": [1, 2]}, cv=2)
    assert (
        cross_val_score(inner, *load_iris(return_X_y=True), cv=3, error_score="raise").mean() > 0.9
    )


def test_bad_parameters():
    X, y = simulate(GGMixture)
    for priors in ([1.0], [0.5, 0.6], [-1, 2]):
        with pytest.raises(ValueError, match="priors"):
            MixtureClassifier(GGMixture(), priors=priors).fit(X, y)
    with pytest.raises(TypeError, match="skbayesmix mixture"):
        MixtureClassifier(GaussianNB()).fit(X, y)
