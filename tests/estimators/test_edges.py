"""Values on an edge of a beta's support, and the point masses there."""

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

from skbayesmix import BayesianBetaMixture, ComponentSearch, MixtureClassifier
from tests.helpers import BOUNDED, over, quick, simulate

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::sklearn.exceptions.ConvergenceWarning"
)


def _p_values():
    rng = np.random.default_rng(0)
    return np.r_[rng.beta(0.3, 40, 1000), rng.random(4000)][:, None]


@pytest.mark.parametrize("algorithm", ["mcmc", "em"])
@pytest.mark.parametrize("change", ["rounded", 10, 100])
def test_the_share_of_signal_among_p_values(change, algorithm):
    p = _p_values().round(3) if change == "rounded" else np.r_[_p_values(), np.ones((change, 1))]
    model = BayesianBetaMixture(algorithm=algorithm, random_state=0).fit(p)
    assert model.converged_
    assert model.weights_[0] == pytest.approx(0.19, abs=0.015)


@pytest.mark.slow
def test_shares_of_a_few_dozen_reads():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 3000, p=[0.35, 0.15, 0.5])
    levels = rng.beta(np.array([1, 10, 20])[labels], np.array([20, 10, 2])[labels])
    reads = rng.poisson(30, 3000)
    model = BayesianBetaMixture(3, random_state=0).fit(
        (rng.binomial(reads, levels) / reads)[:, None]
    )
    np.testing.assert_allclose(model.means_[:, 0], [0.05, 0.50, 0.91], atol=0.02)
    assert adjusted_rand_score(labels, model.labels_) > 0.9


def _bumps_and_zeros():
    rng = np.random.default_rng(0)
    return np.r_[rng.beta(8, 20, 900), rng.beta(20, 8, 920), np.zeros(180)][:, None]


@pytest.mark.parametrize("algorithm", ["mcmc", "em", "sem", "saem", "mcem", "ice"])
def test_exact_zeros_beside_two_bumps_are_a_point_mass(algorithm):
    model = BayesianBetaMixture(algorithm=algorithm, random_state=0).fit(_bumps_and_zeros())
    np.testing.assert_allclose(model.means_[:, 0], [8 / 28, 20 / 28], atol=0.01)
    assert model.edge_masses_[0] == pytest.approx(0.09, abs=0.002)
    assert model.edge_masses_[1] == 0


def test_a_point_mass_shows_everywhere():
    X = _bumps_and_zeros()
    model = BayesianBetaMixture(support=(0, 10), random_state=0).fit(10 * X)
    np.testing.assert_allclose(model.cdf([[-0.1], [0], [10]])[:, 0], [0, 0.09, 1], atol=0.002)
    zeros = np.count_nonzero(model.sample(5000, 0)[0] == 0)
    assert stats.binomtest(zeros, 5000, model.edge_masses_[0, 0]).pvalue > 1e-4
    assert model.impute([[np.nan]]) == pytest.approx(10 * X.mean(), rel=0.005)
    x = np.linspace(0.005, 9.995, 1000)
    assert model.component_densities(x).mean(axis=0).sum() / 100 == pytest.approx(0.91, abs=0.003)
    table = model.summary().to_frame().filter(like="edge_masses", axis=0)
    assert list(table.index) == ["edge_masses[low, x0]"]
    assert table["sd"].item() == pytest.approx(np.sqrt(0.09 * 0.91 / 2000), rel=0.1)
    exported = model.to_arviz().posterior["edge_masses"].sel(edge="low")
    assert exported.mean() == pytest.approx(model.edge_masses_[0, 0])
    assert model.bic(10 * X) - model.aic(10 * X) == pytest.approx(6 * (np.log(2000) - 2))


def test_without_rows_on_an_edge_there_is_no_mass():
    model = quick(BayesianBetaMixture).fit(simulate(BayesianBetaMixture)[0])
    np.testing.assert_array_equal(model.edge_masses_, np.zeros((2, 2)), strict=True)
    assert "edge_masses" not in model.posterior_


@over(BOUNDED)
@pytest.mark.parametrize("searched", [False, True])
def test_classes_compare_on_an_edge_whatever_lies_beside_it(cls, searched):
    # Each class alone would take the edge's cell up to its own next value, a hundredfold apart.
    rng, estimator = np.random.default_rng(0), quick(cls, 1, n_draws=300)
    X = np.r_[rng.beta(0.8, 3, 600), rng.beta(0.4, 3, 600)][:, None]
    X[:3], X[600:603] = 0, 0
    classifier = MixtureClassifier(ComponentSearch(estimator, [1]) if searched else estimator)
    fits = classifier.fit(X, np.arange(1200) // 600).estimators_
    reach = X[X > 0].min()
    for fit in fits:
        score = fit.score_samples([[0]])
        assert np.exp(score) * reach == pytest.approx(fit.cdf([[reach]])[0], rel=1e-3)
