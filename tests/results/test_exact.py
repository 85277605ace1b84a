"""Posteriors and evidences against exact answers that need no data files."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from skbayesmix import BayesianBetaMixture, BivariateBetaMixture, GGMixture
from tests.helpers import assert_mean_within_error
from tests.references import (
    DEFAULT_PRIORS,
    fit_and_check_evidence,
    rounded_beta,
    rounded_generalized_gaussian,
    weigh_prior_draws,
)

FEW_ROWS = {
    BayesianBetaMixture: [[0.08], [0.15], [0.27], [0.66], [0.81]],
    BivariateBetaMixture: [[0.15, 0.3], [0.25, 0.22], [0.7, 0.6], [0.55, 0.8]],
    GGMixture: [[-3.0], [-2.2], [0.5], [4.0], [5.1]],
}


@pytest.mark.parametrize("n_components", [1, 2])
@pytest.mark.parametrize("cls", FEW_ROWS, ids=lambda cls: cls.__name__)
def test_default_priors_match_weighted_draws_from_the_prior(cls, n_components):
    _assert_as_reference(cls, n_components, DEFAULT_PRIORS[cls], np.array(FEW_ROWS[cls]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "prior", "values", "step"),
    [
        (GGMixture, rounded_generalized_gaussian, [-1, 0, 0, 0, 3, 4], 1),
        (BayesianBetaMixture, rounded_beta, [0, 0, 0.4, 0.6, 0.6, 0.8], 0.2),
    ],
    ids=["GGMixture", "BayesianBetaMixture"],
)
def test_rounded_rows_match_weighted_draws_from_the_prior(cls, prior, values, step):
    _assert_as_reference(cls, 2, partial(prior, step=step), np.array(values, float)[:, None])


def _assert_as_reference(cls, n_components, prior, X):
    reference = weigh_prior_draws([(prior, X)], n_components, 400_000)
    fits, draws = fit_and_check_evidence(cls(n_components, n_chains=1), X, *reference.evidence)
    overall = (draws["weights"] * draws["means"][..., 0]).sum(axis=2)
    assert_mean_within_error(np.stack([overall, overall**2], axis=2), *reference.overall_mean)
    if n_components > 1:
        assert_mean_within_error(draws["weights"].max(axis=2), *reference.largest_weight)
    each = np.concatenate([fit.to_arviz(X).log_likelihood["X"].values for fit in fits])
    assert_mean_within_error(np.exp(each), *reference.predictive)


def _assert_moments(draws, values, log_joint):
    probabilities = softmax(log_joint.ravel())
    values = np.reshape(values, (len(values), -1))
    means = values @ probabilities
    assert_mean_within_error(draws, means)
    assert_mean_within_error((draws - means) ** 2, (values - means[:, None]) ** 2 @ probabilities)


def test_a_beta_under_robert_and_rousseaus_prior_matches_quadrature():
    x, (delta, rho, kappa) = np.random.default_rng(0).beta(2, 5, 30), (3, 0.1, 0.01)
    m, s = np.meshgrid((np.arange(300) + 0.5) / 300, (np.arange(700) + 0.5) / 10)
    log_prior = np.log(-np.expm1(-delta * ((s - 2) ** 2 + (m - 0.5) ** 2)))
    log_prior -= rho / (s * s * m * (1 - m)) + kappa * s * s / 2
    log_joint = log_prior + sum(stats.beta.logpdf(value, s * m, s * (1 - m)) for value in x)
    estimator = BayesianBetaMixture(1, shape_prior=(delta, rho, kappa), n_chains=1)
    evidence = logsumexp(log_joint) - logsumexp(log_prior)
    _, draws = fit_and_check_evidence(estimator, x[:, None], evidence, 1e-3)
    _assert_moments(
        np.concatenate([draws["means"], draws["concentrations"]], 2)[..., 0], [m, s], log_joint
    )


def test_a_bivariate_beta_under_its_conjugate_prior_matches_quadrature():
    X, _ = BivariateBetaMixture.from_parameters([1], shapes=[[2, 4, 3]]).sample(25, 0)
    logs = np.meshgrid(*[np.linspace(-3, 4.5, 110)] * 3)
    (a, b, c), (x, y) = np.exp(logs), X.T
    # Olkin and Liu's density, in their own form.
    log_likelihood = len(X) * (gammaln(a + b + c) - gammaln(a) - gammaln(b) - gammaln(c))
    log_likelihood += a * np.log(x * (1 - y)).sum() + b * np.log(y * (1 - x)).sum()
    log_likelihood += c * np.log((1 - x) * (1 - y)).sum() - (a + b + c) * np.log(1 - x * y).sum()
    log_prior = 2 / len(X) * log_likelihood + sum(logs)  # two average rows, on a grid of logs
    log_joint = log_prior + log_likelihood - np.log(X * (1 - X)).sum()
    estimator = BivariateBetaMixture(1, prior_strength=2, n_chains=1)
    # The prior's normaliser is itself sampled, with an error below 0.007.
    _, draws = fit_and_check_evidence(
        estimator, X, logsumexp(log_joint) - logsumexp(log_prior), 0.02
    )
    _assert_moments(draws["shapes"][:, :, 0], [a, b, c], log_joint)
