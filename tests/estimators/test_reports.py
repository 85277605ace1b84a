"""The profile, the entropy, and a search's table of fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from examples.shared_data import data_path
from skbayesmix import BernoulliMixture, ComponentSearch, GGMixture, TableMixture
from tests.data.people import people
from tests.helpers import ALL, over, quick, simulate, truth
from tests.pickles.store import FOLDER


@over(ALL)
def test_a_profile_has_the_centres_and_their_intervals(cls):
    X = simulate(cls)[0]
    X = np.c_[X, np.full(len(X), X[0, 0])]
    model = quick(cls).fit(X)
    profile, name = model.profile(), "means" if hasattr(model, "means_") else "locations"
    frame = profile.to_frame()
    assert list(frame.index) == ["weight", *(f"x{j}" for j in range(X.shape[1]))]
    np.testing.assert_array_equal(
        frame["mean"], np.c_[model.weights_, getattr(model, f"{name}_")].T
    )
    summary = model.summary().to_frame()
    for bound in ("2.5%", "97.5%"):
        assert frame.loc["x1", (bound, 1)] == summary.loc[f"{name}[1, x1]", bound]
        assert profile[bound][0, 1] == summary.loc["weights[1]", bound]
    assert "{:.3f} ({:.3f}, {:.3f})".format(*frame.loc["weight"].xs(0, level=1)) in repr(profile)
    assert list(truth(cls).profile().to_frame()["estimate"].loc["weight"]) == [0.4, 0.6]
    with pytest.raises(NotFittedError):
        cls().profile()


def test_a_tables_profile_keeps_its_order_and_its_names_as_text():
    X = people()[["height", "town", "visits", "smokes"]].rename(columns={"height": "<b>"})
    model = quick(TableMixture, families={"visits": "stable"}).fit(X)
    profile = model.profile()
    towns = ["town=Köln", "town=Lyon", "town=Oslo"]
    assert profile.labels == ["weight", "<b>", *towns, "visits", "smokes=False", "smokes=True"]
    np.testing.assert_array_equal(profile["mean"][2:5], model.probabilities_[:, :3].T)
    np.testing.assert_array_equal(profile["mean"][5], model.locations_[:, 0])
    assert "&lt;b&gt;" in profile._repr_html_()


@over(ALL)
def test_entropy_is_that_of_the_memberships(cls):
    X, counts = simulate(cls, 90)[0], np.arange(90) % 3
    model = quick(cls, 3).fit(X)
    each = stats.entropy(model.predict_proba(X), axis=1) / np.log(3)
    assert model.entropy(X) == pytest.approx(1 - each.mean())
    assert model.entropy(X, counts) == pytest.approx(1 - np.average(each, weights=counts))
    assert np.isnan(quick(cls, 1).fit(X).entropy(X))


@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
def test_the_fit_table_has_the_published_figures_for_carcinoma(algorithm):
    X = pd.read_csv(data_path("carcinoma.csv"))
    search = ComponentSearch(BernoulliMixture(algorithm=algorithm, random_state=0), [2, 3]).fit(X)
    table = search.summary().fits.to_frame()
    np.testing.assert_allclose(table.log_likelihood, [-317.2568, -293.705], atol=2e-3)
    np.testing.assert_allclose(table.bic, [706.1, 697.1], atol=0.05)
    np.testing.assert_allclose(table.smallest_class, [0.4988, 0.1817], atol=5e-4)
    assert ("waic" in table) == (algorithm == "mcmc")


@pytest.mark.parametrize("criterion", ["bic", "waic", "evidence"])
def test_each_row_of_the_fit_table_is_that_of_its_own_mixture(criterion):
    X, counts = simulate(GGMixture, 90)[0], 1 + np.arange(90) % 2
    search = ComponentSearch(quick(GGMixture), [1, 2, 3], criterion=criterion)
    summary, n = search.fit(X, sample_weight=counts).summary(), counts.sum()
    for size, row in summary.fits.to_frame().iterrows():
        model = clone(search.estimator).set_params(n_components=size).fit(X, sample_weight=counts)
        for name in ("aic", "bic", "icl", "waic"):
            assert row[name] == getattr(model, name)(X, counts)
        p, deviance = 7 * size - 1, -2 * row.log_likelihood
        assert (row.n_parameters, row.converged) == (p, model.converged_)
        assert row.sabic == pytest.approx(deviance + p * np.log((n + 2) / 24))
        assert row.caic == pytest.approx(deviance + p * (np.log(n) + 1))
        if size > 1:
            assert row.entropy == pytest.approx(1 - (row.icl - row.bic) / 2 / (n * np.log(size)))
    np.testing.assert_array_equal(summary.fits[criterion], search.results_[criterion])
    assert f"*{summary.fits['bic'].min():.1f}" in repr(summary)
    assert summary._repr_html_().count("<table>") == 2


def test_a_search_passes_on_what_its_winner_has():
    X = simulate(GGMixture)[0]
    search = ComponentSearch(quick(GGMixture), [1, 2])
    assert not hasattr(search, "converged_")
    best = search.fit(X).best_estimator_
    for name in ("aic", "bic", "icl", "waic", "entropy"):
        assert getattr(search, name)(X) == getattr(best, name)(X)
    assert search.converged_ == best.converged_
    assert search.profile().to_frame().equals(best.profile().to_frame())
    assert search.to_arviz(X).log_likelihood["X"].shape == (2, 60, 200)


def test_a_search_of_the_first_format_has_both_tables():
    search = pickle.loads((FOLDER / "ComponentSearch.1.pickle").read_bytes())[0]
    ours, winner = search.summary(), search.best_estimator_.summary()
    assert ours.parameters.to_frame().equals(winner.to_frame())
    assert list(ours.fits.to_frame()) == ["bic", "converged"]
    assert repr(winner) in repr(ours)
