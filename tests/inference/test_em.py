"""EM and its stochastic variants reach the likelihood's maximum, and match published fits."""

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from examples.shared_data import load
from skbayesmix import BayesianBetaMixture, BernoulliMixture, GGMixture
from skbayesmix._inference.optimize.em_variants import VARIANTS
from tests.helpers import WITH_EM, assert_sound, over, simulate, truth


@over(WITH_EM)
@pytest.mark.parametrize("algorithm", VARIANTS)
def test_each_variant_nears_the_maximum_also_with_fractional_weights(cls, algorithm):
    X, _ = simulate(cls, 600)
    weights = np.random.default_rng(0).uniform(0.2, 1.8, 600)
    model = cls(2, algorithm=algorithm, random_state=0).fit(X, sample_weight=weights)
    assert model.converged_
    assert_sound(model, X)
    assert model.score(X, sample_weight=weights) > truth(cls).score(X, sample_weight=weights)


def test_variants_differ_and_none_beats_em():
    overlapping = BayesianBetaMixture.from_parameters([0.5, 0.5], alpha=[4, 10], beta=[12, 8])
    X, _ = overlapping.sample(400, 0)
    scores = {a: BayesianBetaMixture(algorithm=a, random_state=0).fit(X).score(X) for a in VARIANTS}
    assert len(set(scores.values())) == len(VARIANTS)
    assert max(scores.values()) < scores["em"] + 1e-6


@over(WITH_EM)
def test_weights_that_sum_to_one_give_the_same_estimate(cls):
    X, _ = simulate(cls)
    plain = cls(2, algorithm="em", random_state=0).fit(X)
    scaled = cls(2, algorithm="em", random_state=0).fit(X, sample_weight=1 / 200)
    np.testing.assert_allclose(scaled.means_, plain.means_, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("algorithm", ["em", "mcmc"])
def test_a_gaussian_shape_gives_gaussian_mixtures_criteria(algorithm):
    X, _ = simulate(GGMixture, 500)
    ours = GGMixture(2, shape=2, algorithm=algorithm, random_state=0).fit(X)
    theirs = GaussianMixture(2, covariance_type="diag", tol=1e-9, reg_covar=0, random_state=0)
    theirs.fit(X)
    assert ours.bic(X) == pytest.approx(theirs.bic(X), abs=1e-3)
    assert ours.aic(X) == pytest.approx(theirs.aic(X), abs=1e-3)


@over(WITH_EM)
def test_what_needs_a_posterior_says_so(cls):
    X, _ = simulate(cls)
    model = cls(2, algorithm="em", random_state=0).fit(X)
    calls = [lambda: model.waic(X), model.to_arviz, getattr(model, "log_marginal_likelihood", None)]
    for call in filter(None, calls):
        with pytest.raises(ValueError, match="algorithm='mcmc'"):
            call()
    with pytest.raises(AttributeError, match="algorithm='mcmc'"):
        _ = model.posterior_
    assert "algorithm='mcmc'" in str(model.summary())


def test_too_few_iterations_warn():
    with pytest.warns(ConvergenceWarning, match="max_iter=1 "):
        model = GGMixture(algorithm="em", max_iter=1, random_state=0).fit(simulate(GGMixture)[0])
    assert not model.converged_
    assert model.n_iter_ == 1


@pytest.mark.parametrize("algorithm", ["em", "mcmc"])
@pytest.mark.parametrize(
    ("name", "high", "bics"),
    [("enzyme.csv", 3, [280.6, 135.7, 130.8]), ("acidity.csv", 8, [462.1, 389.3, 396.4])],
)
def test_beta_bic_on_real_data(name, high, bics, algorithm):
    X = load(name)
    settings = {"support": (0, high), "algorithm": algorithm, "random_state": 0}
    found = [BayesianBetaMixture(k, resolution=0, **settings).fit(X).bic(X) for k in (1, 2, 3)]
    np.testing.assert_allclose(found, bics, atol=0.06)


def test_enzyme_maximum():
    model = BayesianBetaMixture(support=(0, 3), resolution=0, algorithm="em", random_state=0)
    model.fit(load("enzyme.csv"))
    np.testing.assert_allclose(model.weights_, [0.604, 0.396], atol=1e-3)
    np.testing.assert_allclose(model.concentrations_[:, 0], [77.3, 7.4], atol=0.06)
    np.testing.assert_allclose(model.means_[:, 0] / 3, [0.063, 0.433], atol=1e-3)


def test_the_papers_acidity_fit_is_the_lower_of_two_maxima():
    x = load("acidity.csv")

    def bic(parameters):
        """Return the BIC at the first weight, then each component's concentration and mean."""
        weight = parameters[0]
        concentrations = parameters[[1, 3]]
        means = parameters[[2, 4]]
        densities = stats.beta.pdf(x, concentrations * means, concentrations * (1 - means), scale=8)
        return -2 * np.log(densities @ [weight, 1 - weight]).sum() + 5 * np.log(len(x))

    model = BayesianBetaMixture(support=(0, 8), resolution=0, algorithm="em", random_state=0).fit(x)
    ours = np.r_[model.weights_[0], np.c_[model.concentrations_, model.means_ / 8].ravel()]
    paper = optimize.minimize(bic, [0.579, 123.7, 0.539, 34.4, 0.774], method="Nelder-Mead")
    assert paper.fun == pytest.approx(391.3, abs=0.06)
    assert bic(ours) == pytest.approx(389.3, abs=0.06)


@pytest.mark.parametrize(
    ("name", "k", "log_likelihood", "bic"),
    [
        ("carcinoma.csv", 2, -317.2568, 706.1),
        ("carcinoma.csv", 3, -293.705, 697.1),
        ("carcinoma.csv", 4, -289.2858, 726.46),
        ("values.csv", 1, -543.6498, 1108.80),
        ("values.csv", 2, -504.4677, 1057.313),
        ("values.csv", 3, -503.3011, 1081.86),
    ],
)
def test_latent_classes_match_polca(name, k, log_likelihood, bic):
    X = load(name)
    model = BernoulliMixture(k, algorithm="em", random_state=0).fit(X)
    assert len(X) * model.score(X) == pytest.approx(log_likelihood, abs=2e-4)
    assert model.bic(X) == pytest.approx(bic, abs=0.05)
    assert BernoulliMixture(k, random_state=0).fit(X).bic(X) == pytest.approx(bic, abs=0.05)
