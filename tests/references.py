"""Exact answers for a few rows under the default priors, written from the manual with SciPy alone.

Draws from the prior are weighted by their likelihood. That knows nothing of labels, coordinates or
Jacobians, and with few rows it is accurate. Each prior takes a group's columns, and returns for an
array of components their log density at each row, and their mean in the first column.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import beta, gammaln, logsumexp, softmax
from sklearn.base import clone

from skbayesmix import BayesianBetaMixture, BivariateBetaMixture, GGMixture


def _shapes(X, size, rng):
    """Draw the shapes of one block of the columns of X, with the last shape common to them."""
    n_parts = X.shape[1] + 1
    parts = rng.dirichlet(np.ones(n_parts), size)
    free = rng.lognormal(np.log(10 * n_parts), 2.5, size)
    return parts / (1 / free + 1e-10)[..., None]


def _bivariate_beta(X, size, rng):
    """Olkin and Liu's density, which for one column is the beta's."""
    shapes, odds = _shapes(X, size, rng), X / (1 - X)
    logs = np.log(np.c_[odds, np.ones(len(X))] / (1 + odds.sum(axis=1, keepdims=True)))
    constant = gammaln(shapes.sum(axis=-1)) - gammaln(shapes).sum(axis=-1)
    log_density = shapes @ logs.T + constant[..., None] - np.log(X * (1 - X)).sum(axis=1)
    return log_density, shapes[..., 0] / (shapes[..., 0] + shapes[..., -1])


def _beta(X, size, rng):
    a, b = np.moveaxis(_shapes(X, size, rng), -1, 0)
    return stats.beta.logpdf(X[:, 0], a[..., None], b[..., None]), a / (a + b)


def _draw_generalized_gaussians(X, size, rng, step=0):
    lower, centre, upper = np.quantile(X, [0.16, 0.5, 0.84], method="inverted_cdf")
    spread = max(upper - lower, step) / 2
    means = rng.normal(centre, max(np.abs(X - centre).max(), 2 * spread), size)
    shapes, entropies = rng.lognormal(np.log(2), 0.8, size), rng.normal(0.7, 2, size)
    unit_entropy = 1 / shapes + np.log(2 / shapes) + gammaln(1 / shapes)
    scales = spread * np.exp(entropies - unit_entropy)
    return stats.gennorm(*(v[..., None] for v in (shapes, means, scales))), means


def _generalized_gaussian(X, size, rng):
    distribution, means = _draw_generalized_gaussians(X, size, rng)
    with np.errstate(over="ignore"):
        return distribution.logpdf(X[:, 0]), means


def _cells(distribution, X, step):
    with np.errstate(over="ignore"):
        return distribution.cdf(X[:, 0] + step / 2) - distribution.cdf(X[:, 0] - step / 2)


def rounded_generalized_gaussian(X, size, rng, step):
    distribution, means = _draw_generalized_gaussians(X, size, rng, step)
    return np.log(_cells(distribution, X, step) / step + 1e-300), means


def rounded_beta(X, size, rng, step):
    """With a point mass on the low edge, which the components share."""
    a, b = np.moveaxis(_shapes(X, size, rng), -1, 0)
    odds = rng.lognormal(-7, 3.5, (size[0], 1, 1))
    probabilities = _cells(stats.beta(a[..., None], b[..., None]), X, step) + odds * (X[:, 0] == 0)
    return np.log(probabilities / (1 + odds) / step + 1e-300), a / (a + b)


DEFAULT_PRIORS = {
    BayesianBetaMixture: _beta,
    BivariateBetaMixture: _bivariate_beta,
    GGMixture: _generalized_gaussian,
}


class Reference(NamedTuple):
    """Values, each with three of its own standard errors."""

    evidence: tuple
    largest_weight: tuple
    overall_mean: tuple  # of the first column, and of its square
    predictive: tuple  # the density at each training row


def weigh_prior_draws(groups, n_components, size, counts=1.0):
    """Return the reference for groups given as (prior, columns), under flat weights."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(n_components), size)
    parts = [prior(X, weights.shape, rng) for prior, X in groups]
    rows = logsumexp(sum(part[0] for part in parts) + np.log(weights)[..., None], axis=1)
    importance = softmax(totals := (counts * rows).sum(axis=1))

    def expect(values):
        mean = importance @ values
        return mean, 3 * np.sqrt(importance**2 @ (values - mean) ** 2)

    overall = (weights * parts[0][1]).sum(axis=1)
    return Reference(
        (logsumexp(totals) - np.log(size), 3 * np.sqrt(importance @ importance)),
        expect(weights.max(axis=1)),
        expect(np.c_[overall, overall**2]),
        expect(np.exp(rows)),
    )


def sum_over_labellings(groups, size, n_batches=40):
    """Return the reference of two components, without the overall mean, for several groups.

    Given the rows' labels the groups are independent. So each is averaged over its own prior, which
    is far more accurate than waiting for draws that suit all groups at once.
    """
    rng, n_rows = np.random.default_rng(0), len(groups[0][1])
    labels = np.eye(2)[list(itertools.product(range(2), repeat=n_rows))]
    a, b = (shapes := labels.sum(axis=1) + 1).T  # of the first weight's law, given the labels
    weights = shapes / (n_rows + 2)
    largest = weights[:, 0] * stats.beta.sf(0.5, a + 1, b)
    largest += weights[:, 1] * stats.beta.cdf(0.5, a, b + 1)

    def batch():
        masses, at_rows = beta(a, b), weights[:, None] * beta(a, b)[:, None, None]
        for prior, X in groups:
            logs = prior(X, (size // n_batches, 2), rng)[0]
            likelihoods = np.exp(np.einsum("skn,znk->zs", logs, labels, optimize=True))
            masses = masses * likelihoods.mean(axis=1)
            at_rows = at_rows * np.einsum("zs,skn->znk", likelihoods, np.exp(logs)) / len(logs)
        return np.r_[masses.sum(), masses @ largest, at_rows.sum(axis=(0, 2))]

    sums = np.array([batch() for _ in range(n_batches)])
    evidence, three_errors = sums[:, 0].mean(), 3 / np.sqrt(n_batches)
    means = sums[:, 1:].mean(axis=0) / evidence
    errors = three_errors * (sums[:, 1:] - sums[:, :1] * means).std(axis=0) / evidence
    return Reference(
        (np.log(evidence), three_errors * sums[:, 0].std() / evidence),
        (means[0], errors[0]),
        None,
        (means[1:], errors[1:]),
    )


N_FITS = 12


def fit_and_check_evidence(estimator, X, expected, error, n_fits=N_FITS, counts=None):
    """Return the draws of several fits as chains, if their mean evidence is as expected."""
    fits = [clone(estimator).set_params(random_state=seed) for seed in range(n_fits)]
    fits = [fit.fit(X, sample_weight=counts) for fit in fits]
    found = [fit.log_marginal_likelihood() for fit in fits]
    allowed = error + 6 * np.std(found, ddof=1) / n_fits**0.5  # six, as it is from few fits
    assert abs(np.mean(found) - expected) < allowed < 0.3
    return fits, {
        k: np.concatenate([fit.posterior_[k] for fit in fits]) for k in fits[0].posterior_
    }
