"""The posterior of the number of components K, as the reversible jumps sample it."""

import numpy as np
import pytest
from scipy.special import expit, softmax
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from examples.synthetic import STABLE, standard_errors
from skbayesmix import BayesianBetaMixture, BivariateBetaMixture, GGMixture, StableMixtureRJ
from skbayesmix._inference.adaptation import repeats
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.sampling import sample
from tests.helpers import ALL, assert_mean_within_error, over, problem_of, simulate

Y = np.array([-3.1, -2.6, -2.2, 0.1, 2.4, 2.9, 3.3, 7.5])[:, None]
SETTINGS = {"beta": 0, "location_prior": (0, 16), "scale_prior": (3, 1.5), "max_components": 5}
# The posterior of K = 1, ..., 5 for each stable index, from a sum over all partitions of Y.
EXACT = {2: [0.031, 0.069, 0.152, 0.297, 0.450], 1: [0.009, 0.134, 0.222, 0.291, 0.345]}
EACH_MOVE = pytest.mark.parametrize(("n_splits", "n_births"), [(12, 0), (0, 12), (12, 6)])


def _choose_jumps(monkeypatch, n_splits, n_births):
    """Set the attempts in each iteration at a split or combination, and at a birth or death."""
    monkeypatch.setattr(repeats, "SPLITS", n_splits)
    monkeypatch.setattr(repeats, "BIRTHS", n_births)


@EACH_MOVE
@pytest.mark.parametrize("n_draws", [3000, pytest.param(12_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("alpha", EXACT)
def test_posterior_of_k_is_exact(monkeypatch, alpha, n_splits, n_births, n_draws):
    _choose_jumps(monkeypatch, n_splits, n_births)
    model = StableMixtureRJ(alpha=alpha, **SETTINGS, n_draws=n_draws, random_state=0).fit(Y)
    visits = model.n_components_trace_[..., None] == np.arange(1, 6)
    assert_mean_within_error(visits, EXACT[alpha], 5e-4)
    np.testing.assert_allclose(model.n_components_posterior_, [0, *visits.mean(axis=(0, 1))])


def _assert_prior_is_kept(estimator, X):
    """Assert that the draws of K follow its prior when the likelihood has the power zero."""
    problem = problem_of(estimator, X, 0.7)._replace(power=0.0)
    prior = [0.1, 0.4, 0.3, 0.2]
    log_prior = np.r_[-np.inf, np.log(prior)]
    schedule = Schedule(n_chains=4, n_warmup=200, n_draws=4000, thin=1)
    run = next(sample(problem, log_prior, False, [schedule], Workers(), np.random.default_rng(0)))
    n_components = np.array([draws.n_components for draws in run.chains])
    assert_mean_within_error(n_components[..., None] == np.arange(1, 5), prior)


@EACH_MOVE
@pytest.mark.parametrize("n_columns", [1, 2])
def test_each_stable_jump_keeps_the_prior_of_k(monkeypatch, n_columns, n_splits, n_births):
    _choose_jumps(monkeypatch, n_splits, n_births)
    _assert_prior_is_kept(StableMixtureRJ(alpha=1.5, **SETTINGS), np.tile(Y, n_columns))


@over([cls for cls in ALL if cls is not StableMixtureRJ])
def test_births_keep_the_prior_of_k(cls):
    _assert_prior_is_kept(cls(), simulate(cls, 10)[0])


def _overlapping(cls):
    """Return rows on which several numbers of components are plausible."""
    rng = np.random.default_rng(0)
    centres = np.repeat([-1.5, 0.5, 2.0], [14, 10, 6])[:, None]
    X = centres + 0.5 * rng.normal(size=(30, 2 if cls is BivariateBetaMixture else 1))
    return X if cls is GGMixture else expit(X)


@pytest.mark.parametrize(
    "estimator",
    [
        BayesianBetaMixture(),
        BivariateBetaMixture(),
        GGMixture(),
        GGMixture(shape=2),
        pytest.param(BayesianBetaMixture(shape_prior=(3, 0.1, 1e-3)), marks=pytest.mark.slow),
        pytest.param(BivariateBetaMixture(prior_strength=2), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_posterior_of_k_agrees_with_the_evidence_at_each_k(estimator):
    X = _overlapping(type(estimator))
    prior = np.array([0.4, 0.3, 0.2, 0.1])
    estimator = clone(estimator).set_params(n_components_prior=prior)

    def fit(n_components, seed, **settings):
        """Return the estimator, fitted to X with the given K and seed."""
        return estimator.set_params(n_components=n_components, random_state=seed, **settings).fit(X)

    evidences = [[fit(k, seed).log_marginal_likelihood() for seed in range(4)] for k in range(1, 5)]
    expected = softmax(np.mean(evidences, axis=1) + np.log(prior))
    assert np.sort(expected)[-2] > 0.1, "a certain K would pass trivially"
    # Both sides have Monte Carlo errors under 0.008.
    found = fit("auto", 0, n_draws=5000).n_components_posterior_
    np.testing.assert_allclose(found[1:], expected, atol=0.03)


@pytest.mark.slow
def test_the_papers_simulation_over_ten_data_sets():
    fits = [
        StableMixtureRJ(parameterization="S1", random_state=0).fit(STABLE.sample(1000, seed)[0])
        for seed in range(10)
    ]
    right = [fit for fit in fits if fit.n_components_ == 2]
    assert len(right) >= 9
    assert max(np.abs(standard_errors(fit, STABLE)).max() for fit in right) < 4


@pytest.mark.parametrize("alpha", [1.1, 1.9])
def test_the_search_does_not_make_up_for_a_wrong_distribution_with_more_components(alpha):
    truth = StableMixtureRJ.from_parameters(
        [0.4, 0.6], locations=[0, 15], scales=1, alpha=alpha, beta=0.8
    )
    with pytest.warns(ConvergenceWarning):  # too short a run to leave the K at which it starts
        model = StableMixtureRJ(n_warmup=0, n_draws=1, random_state=0).fit(
            truth.sample(50_000, 0)[0]
        )
    assert model.n_components_ == 2


@pytest.mark.parametrize("locations", [[0], [-12, 0, 15]])
def test_separated_components_are_counted(locations):
    weights = np.full(len(locations), 1 / len(locations))
    truth = StableMixtureRJ.from_parameters(
        weights, locations=locations, scales=1, alpha=1.3, beta=-0.4
    )
    model = StableMixtureRJ(random_state=0).fit(truth.sample(1000, 0)[0])
    assert model.n_components_ == len(locations)
    assert model.converged_
    assert np.abs(standard_errors(model, truth)).max() < 4
