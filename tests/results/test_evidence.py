"""Posteriors and evidences against independent computations."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit, logsumexp, softmax

from examples.shared_data import load
from skbayesmix import BayesianBetaMixture, GGMixture
from tests.helpers import assert_mean_within_error, assert_sound, quick, simulate

# Means, sds and log evidence from importance sampling, with half a unit of the last digit given.
REFERENCES = {
    "enzyme.csv": (
        3,
        [0.596, 0.1895, 1.281, 80.2, 7.14],
        [0.037, 0.0075, 0.076, 12.1, 1.47],
        -71.59,
    ),
    "acidity.csv": (8, [0.504, 4.273, 5.958, 205, 22.6], [0.069, 0.049, 0.189, 72, 9.5], -196.21),
}
ROUNDING = {
    "enzyme.csv": np.array([5e-4, 5e-5, 5e-4, 0.05, 0.005]),
    "acidity.csv": np.array([5e-4, 5e-4, 5e-4, 0.5, 0.05]),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_beta_posterior_and_evidence_on_real_data(name):
    high, means, sds, evidence = REFERENCES[name]
    model = BayesianBetaMixture(
        support=(0, high), resolution=0, shape_prior=(3, 0.1, 1e-5), n_chains=24, random_state=0
    )
    draws = model.fit(load(name)).posterior_
    parts = [draws["weights"][..., :1], draws["means"][..., 0], draws["concentrations"][..., 0]]
    values = np.concatenate(parts, axis=-1)
    assert_mean_within_error(values, means, ROUNDING[name])
    # The tails mix more slowly than the bulk, so the squares' error comes from whole chains.
    squares = ((values - means) ** 2).mean(axis=1)[None]
    assert_mean_within_error(squares, np.square(sds), 2 * ROUNDING[name] * sds)
    assert model.log_marginal_likelihood() == pytest.approx(evidence, abs=0.08)  # error < 0.02
    assert model.log_marginal_likelihood("laplace") == pytest.approx(evidence, abs=1)


def _flatten(posterior):
    logs = [np.log(posterior[name][..., 0]) for name in ("scales", "shapes")]
    parts = [logit(posterior["weights"][..., :1]), posterior["means"][..., 0], *logs]
    return np.concatenate(parts, axis=-1)


def test_generalized_gaussian_matches_importance_sampling_with_scipy():
    truth = GGMixture.from_parameters([0.4, 0.6], means=[10, 16], scales=[1, 2], shapes=[1.2, 2.5])
    X, _ = truth.sample(80, random_state=0)
    priors = {"mean_prior": (12, 25), "scale_prior": (3, 4), "shape_prior": (6, 3)}
    model = GGMixture(weight_concentration_prior=2, **priors, n_draws=3000, random_state=0).fit(X)
    draws = _flatten(model.posterior_)
    flat = draws.reshape(-1, 7)
    proposal = stats.multivariate_t(flat.mean(axis=0), 1.3 * np.cov(flat.T), df=5, seed=0)
    points = proposal.rvs(60_000)
    share, means = expit(points[:, 0]), points[:, 1:3]
    scales, shapes = np.exp(points[:, 3:5]), np.exp(points[:, 5:7])
    with np.errstate(over="ignore", divide="ignore"):
        parts = stats.gennorm.pdf(X[:, :, None], shapes, means, scales)
        log_joint = np.log((parts * np.c_[share, 1 - share]).sum(axis=2)).sum(axis=0)
    log_joint += stats.beta.logpdf(share, 2, 2) + np.log(share * (1 - share))
    log_joint += stats.norm.logpdf(means, 12, 5).sum(axis=1) + points[:, 3:].sum(axis=1)
    log_joint += stats.invgamma.logpdf(scales, 3, scale=4).sum(axis=1)
    log_joint += stats.gamma.logpdf(shapes, 6, scale=1 / 3).sum(axis=1)
    log_ratios = log_joint - proposal.logpdf(points)
    weights = softmax(log_ratios)
    for ours, theirs in [
        (draws, points),
        ((draws - flat.mean(0)) ** 2, (points - flat.mean(0)) ** 2),
    ]:
        expected = weights @ theirs
        assert_mean_within_error(ours, expected, 3 * np.sqrt(weights**2 @ (theirs - expected) ** 2))
    evidence = logsumexp(log_ratios) - np.log(weights.size) + np.log(2)  # both labellings
    assert model.log_marginal_likelihood() == pytest.approx(evidence, abs=0.08)  # error < 0.02


def test_evidence_counts_labellings_right_when_components_overlap():
    # With four rows, plain Monte Carlo over the prior is accurate and knows nothing of labels.
    X, rng = np.array([[-0.5], [0.1], [0.4], [1.5]]), np.random.default_rng(0)
    size = (400_000, 3)
    scales, means = 3 / rng.gamma(4, size=size), rng.normal(size=size)
    parts = stats.laplace.pdf(X[:, :, None], means, scales) * rng.dirichlet([1, 1, 1], size[0])
    expected = np.log(parts.sum(axis=2).prod(axis=0).mean())
    model = GGMixture(3, shape=1, mean_prior=(0, 1), scale_prior=(4, 3), random_state=0).fit(X)
    assert model.log_marginal_likelihood() == pytest.approx(expected, abs=0.15)  # error < 0.035


def test_evidence_refuses_or_warns_when_draws_are_few():
    X, _ = simulate(GGMixture)
    with pytest.raises(ValueError, match="n_draws"):
        quick(GGMixture, n_draws=5).fit(X).log_marginal_likelihood()
    wide = quick(GGMixture, n_draws=25).fit(np.random.default_rng(0).normal(size=(30, 20)))
    with pytest.warns(UserWarning, match="Monte Carlo error"):
        wide.log_marginal_likelihood()
    with pytest.raises(ValueError, match="method"):
        wide.log_marginal_likelihood("harmonic")


def test_a_prior_too_vague_to_sample_gives_a_finite_fit_and_a_warning_with_the_evidence():
    X = np.random.default_rng(0).normal(size=(100, 1))
    model = quick(GGMixture, 4, scale_prior=(1e-3, 1e-3), n_draws=500).fit(X)
    assert_sound(model, X)
    with pytest.warns(UserWarning) as caught:
        model.log_marginal_likelihood()
    assert "scale_prior puts 7" in str(caught[0].message)
