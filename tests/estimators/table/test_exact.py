"""A table's posterior and evidence against exact answers, under priors written from the manual."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

from skbayesmix import BernoulliMixture, TableMixture
from tests.helpers import assert_mean_within_error, simulate
from tests.model.table_cases import draw_student_means, draw_student_prior
from tests.references import N_FITS, fit_and_check_evidence, sum_over_labellings, weigh_prior_draws

LEVELS = np.array([[0, 1], [0, 1], [0, 0], [2, 0], [1, np.nan], [2, 0], [2, 1]])
COUNTS = np.array([[0], [1], [1], [7], [12], [np.nan], [9]])
PAIRS = np.array([[-1.1, 0.2], [-0.4, 1.3], [0.3, np.nan], [2.6, 1.9], [3.4, 4.1]])


def _dirichlet(column):
    sizes = np.bincount(column[~np.isnan(column)].astype(int)) + 0.5
    return min(sizes.size, 4) * (sizes / sizes.sum() + 1 / sizes.size) / 2


def _categorical(X, size, rng):
    total = 0
    for column in X.T:
        logs = np.log(probabilities := rng.dirichlet(_dirichlet(column), size))
        total += logs[..., np.nan_to_num(column).astype(int)] * ~np.isnan(column)
    return total, probabilities[..., 0]


def _count(X, size, rng):
    seen = ~np.isnan(X[:, 0])
    x = X[seen, 0]
    mean, reach = (x.sum() + 0.5) / x.size, np.log((x.max() + 0.5) / (x.min() + 0.5)) / 2
    means, scale = rng.lognormal(np.log(mean), max(reach, 2), size), np.log1p(mean)
    orders = 1 / rng.lognormal(-1 - scale / 2, 2 + scale / 4, size)[..., None]
    distribution = stats.nbinom(orders, orders / (orders + means[..., None]))
    return distribution.logpmf(np.nan_to_num(X[:, 0])) * seen, np.log(means)


def _draw_students(X, size, rng, is_full=True, step=0):
    lower, centre, upper = np.nanquantile(X, [0.16, 0.5, 0.84], axis=0, method="inverted_cdf")
    spread = np.maximum(upper - lower, step) / 2
    matrices, freedom, _ = draw_student_prior(rng, size, X.shape[1], is_full)
    means = centre + spread * draw_student_means(rng, size, X.shape[1])
    return means, matrices * np.outer(spread, spread), freedom


def _student(X, size, rng, is_full=True):
    (means, matrices, n), values = _draw_students(X, size, rng, is_full), []
    for row, seen in zip(X, ~np.isnan(X), strict=True):
        part, offsets, d = matrices[..., seen, :][..., seen], (row - means)[..., seen], seen.sum()
        distances = np.einsum("...i,...ij,...j", offsets, np.linalg.inv(part), offsets)
        peak = gammaln((n + d) / 2) - gammaln(n / 2) - d / 2 * np.log(np.pi * n)
        values.append(peak - np.linalg.slogdet(part)[1] / 2 - (n + d) / 2 * np.log1p(distances / n))
    return np.stack(values, axis=-1), means[..., 0]


def _diagonal(X, size, rng):
    return _student(X, size, rng, is_full=False)


def _rounded(X, size, rng):
    means, matrices, freedom = _draw_students(X, size, rng, step=1)
    distances, distribution = (
        np.abs(X[:, 0] - means),
        stats.t(freedom[..., None], 0, np.sqrt(matrices[..., 0])),
    )
    return np.log(
        distribution.sf(distances - 0.5) - distribution.sf(distances + 0.5) + 1e-300
    ), means[..., 0]


MIXED = {(0, 1): "categorical", 2: "count", (3, 4): "student"}
PROBLEMS = {
    "categorical": ([(_categorical, LEVELS)], {"families": "categorical"}),
    "count": ([(_count, COUNTS)], {"families": "count"}),
    "student": ([(_student, PAIRS)], {}),
    "diagonal": ([(_diagonal, PAIRS)], {"covariance_type": "diag"}),
    "rounded": ([(_rounded, np.c_[[-1.0, 0, 0, 0, 3, 4]])], {"families": "student"}),
    "mixed": (
        [(_categorical, LEVELS[:5]), (_count, COUNTS[:5]), (_student, PAIRS)],
        {"families": MIXED},
    ),
}


@pytest.mark.parametrize("n_components", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_default_priors_match_weighted_draws_from_the_prior(name, n_components):
    groups, settings = PROBLEMS[name]
    size, n_fits = (2_000_000, 2 * N_FITS) if name == "mixed" else (500_000, N_FITS)
    if len(groups) > 1 and n_components == 2:
        reference = sum_over_labellings(groups, size)
    else:
        reference = weigh_prior_draws(groups, n_components, size)
    X, estimator = (
        np.hstack([X for _, X in groups]),
        TableMixture(n_components, n_chains=1, **settings),
    )
    fits, draws = fit_and_check_evidence(estimator, X, *reference.evidence, n_fits)
    if name in ("student", "diagonal", "rounded"):
        overall = (draws["weights"] * draws["means"][..., 0]).sum(axis=2)
        assert_mean_within_error(np.stack([overall, overall**2], axis=2), *reference.overall_mean)
    if n_components > 1:
        assert_mean_within_error(draws["weights"].max(axis=2), *reference.largest_weight)
    each = np.concatenate([fit.to_arviz(X).log_likelihood["X"].values for fit in fits])
    expected, errors = reference.predictive
    assert_mean_within_error(np.exp(each), expected, errors + 1e-12)  # a missing row has no error


def _log_evidence_of_levels(X, n_components):
    """Sum over every labelling of the rows."""

    def log_dirichlet_multinomial(counts, prior):
        terms = gammaln(counts + prior).sum(axis=-1) - gammaln(prior).sum()
        return terms + gammaln(prior.sum()) - gammaln(counts.sum(axis=-1) + prior.sum())

    labels = np.eye(n_components)[list(itertools.product(range(n_components), repeat=len(X)))]
    total = log_dirichlet_multinomial(labels.sum(axis=1), np.ones(n_components))
    for column in X.T:
        prior = _dirichlet(column)
        counts = np.einsum("snk,nl->skl", labels, column[:, None] == np.arange(prior.size))
        total += log_dirichlet_multinomial(counts, prior).sum(axis=1)
    return logsumexp(total)


def test_the_number_of_classes_matches_enumeration():
    X = np.tile(LEVELS, 3)
    evidences = np.exp([_log_evidence_of_levels(X, k) for k in (1, 2, 3, 4)]) / 2 ** np.arange(4)
    model = TableMixture("auto", families="categorical", max_components=4, random_state=0).fit(X)
    visits = model.n_components_trace_[..., None] == np.arange(1, 5)
    assert_mean_within_error(visits, evidences / evidences.sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*reached its cap")
def test_the_number_of_student_components_matches_the_evidence():
    each = [weigh_prior_draws([(_student, PAIRS)], k, 1_000_000).evidence for k in (1, 2, 3)]
    evidences, errors = np.transpose(each)
    probabilities = np.exp(evidences - logsumexp(evidences))
    settings = {"max_components": 3, "n_components_prior": "uniform", "n_draws": 4000}
    trace = TableMixture("auto", **settings, random_state=0).fit(PAIRS).n_components_trace_
    assert_mean_within_error(
        trace[..., None] == np.arange(1, 4), probabilities, errors.max() * probabilities
    )


def test_bernoulli_columns_have_the_posterior_of_the_bernoulli_mixture():
    X = simulate(BernoulliMixture, 60)[0]
    theirs = BernoulliMixture(n_draws=20_000, random_state=0).fit(X)
    ours = TableMixture(families="bernoulli", random_state=0).fit(X)
    assert ours.bic(X) == pytest.approx(theirs.bic(X), abs=0.01)
    assert_mean_within_error(ours.posterior_["probabilities"][..., 1::2], theirs.means_, 0.003)
