import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from skbayesmix import BayesianBetaMixture, BernoulliMixture, ComponentSearch, GGMixture
from tests.helpers import ALL, assert_same_draws, over, quick, short_chains, simulate


def test_estimator_checks():
    check_estimator(ComponentSearch(quick(GGMixture, n_draws=20, n_warmup=20), [2, 3]))


@pytest.mark.parametrize("criterion", ["bic", "aic", "icl", "waic", "evidence"])
def test_each_criterion_is_tabulated_and_obeyed(criterion):
    X, estimator = simulate(BayesianBetaMixture)[0], quick(BayesianBetaMixture, n_draws=300)
    search = ComponentSearch(estimator, [2, 1], criterion=criterion).fit(X)
    table, best = pd.DataFrame(search.results_), search.best_estimator_
    assert table.n_components.tolist() == [1, 2]
    assert table["rank"].tolist() == [2, 1]
    value = (
        best.log_marginal_likelihood() if criterion == "evidence" else getattr(best, criterion)(X)
    )
    assert table[criterion][1] == value


@over(ALL)
def test_it_finds_two_and_acts_as_that_mixture(cls):
    X, _ = simulate(cls, 400)
    search, direct = ComponentSearch(quick(cls), range(1, 4), n_jobs=2).fit(X), quick(cls).fit(X)
    assert search.n_components_ == 2
    assert_same_draws(search.best_estimator_, direct)
    np.testing.assert_array_equal(search.labels_, direct.labels_)
    for name in ("predict", "predict_proba", "score_samples", "score", "cdf", "impute"):
        assert hasattr(search, name) == hasattr(direct, name)
        np.testing.assert_array_equal(getattr(search, name, len)(X), getattr(direct, name, len)(X))
    assert str(search.summary()) == f"{search.summary().fits}\n\n{direct.summary()}"


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_clear_loser_does_not_warn(n_jobs):
    X = simulate(GGMixture, 20_000)[0][:, :1].round(1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        search = ComponentSearch(
            GGMixture(n_draws=100, thin=1, random_state=0), [2, 5], n_jobs=n_jobs
        ).fit(X)
    assert search.results_["converged"].tolist() == [True, False]
    with pytest.warns(ConvergenceWarning) as caught:
        ComponentSearch(quick(GGMixture, n_draws=8), [1, 2, 3], n_jobs=n_jobs).fit(X)
    assert len(caught) == 1


@short_chains
def test_only_a_contender_gets_longer_runs(monkeypatch):
    X, lengths, fit = simulate(GGMixture)[0], {}, GGMixture.fit

    def recorded(self, *args, **kwargs):
        lengths[self.n_components] = fit(self, *args, **kwargs).n_iter_

    estimator = GGMixture(n_draws=30, n_warmup=50, random_state=0)
    direct = clone(estimator).fit(X)
    monkeypatch.setattr(GGMixture, "fit", recorded)
    search = ComponentSearch(estimator, [2, 3]).fit(X)
    assert lengths[3] == 80 < lengths[2]
    assert search.best_estimator_.get_params() == direct.get_params()
    assert_same_draws(search.best_estimator_, direct)


def test_sizes_above_the_rows_are_passed_over():
    search = ComponentSearch(quick(GGMixture)).fit([[0.0], [1.0], [5.0]])
    assert search.results_["n_components"].tolist() == [1, 2, 3]


def test_in_a_pipeline_in_a_nested_search():
    pipeline = make_pipeline(StandardScaler(), ComponentSearch(quick(GGMixture), [1, 2]))
    inner = GridSearchCV(pipeline, {"componentsearch__estimator__shape": [1, 2]}, cv=2)
    assert np.isfinite(
        cross_val_score(inner, simulate(GGMixture)[0], cv=2, error_score="raise")
    ).all()


@pytest.mark.parametrize(
    ("search", "message"),
    [
        (ComponentSearch(GGMixture(), criterion="dic"), "criterion"),
        (ComponentSearch(GGMixture(), []), "n_components is empty"),
        (ComponentSearch(GGMixture(), [0, 1]), "n_components"),
        (ComponentSearch(GGMixture(algorithm="em"), criterion="waic"), "algorithm='mcmc'"),
        (ComponentSearch(BernoulliMixture(), criterion="evidence"), "log_marginal_likelihood"),
        (ComponentSearch(KMeans()), "skbayesmix mixture"),
    ],
)
def test_bad_parameters(search, message):
    with pytest.raises(ValueError, match=message):
        search.fit(np.eye(4))
