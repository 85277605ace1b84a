import numpy as np
import pytest
from scipy import integrate, sparse, stats
from scipy.special import logsumexp

from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    BivariateBetaMixture,
    GGMixture,
    StableMixtureRJ,
    TableMixture,
)
from skbayesmix._estimators.base import result_of
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.target import Problem
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.model import State
from skbayesmix._model.rows import Rows
from skbayesmix.stats import bivariate_beta, stable
from tests.calibration import model_of, prior_state, simulate_rows
from tests.helpers import ALL, CONTINUOUS, WITH_NAN, over, simulate, truth
from tests.model.cases import CASES, CONJUGATE, UNIT_SQUARE, WITH_INTERVALS, conjugate_pool
from tests.model.table_cases import TABLE_CASES

COLUMN_DENSITIES = {
    BayesianBetaMixture: lambda m, x: stats.beta.logpdf(x, m.alpha_, m.beta_),
    BivariateBetaMixture: lambda m, x: bivariate_beta.logpdf(x, m.shapes_)[..., None],
    GGMixture: lambda m, x: stats.gennorm.logpdf(x, m.shapes_, m.means_, m.scales_),
    BernoulliMixture: lambda m, x: stats.bernoulli.logpmf(x, m.means_),
    StableMixtureRJ: lambda m, x: stable.logpdf(x, m.alpha_, m.beta_, m.locations_, m.scales_),
}


def _expected(model, X):
    terms = COLUMN_DENSITIES[type(model)](model, X[:, None, :])
    return np.nansum(terms, axis=2) + np.log(model.weights_)


@over([cls for cls in ALL if cls is not TableMixture])  # which test_table_families has
def test_density_and_memberships_match_an_independent_source(cls):
    model, (X, _) = truth(cls), simulate(cls)
    if cls in WITH_NAN:
        X[::3, 0] = np.nan
    joint, tolerance = _expected(model, X), 2e-4 if cls is StableMixtureRJ else 1e-10
    density = logsumexp(joint, axis=1)
    np.testing.assert_allclose(model.score_samples(X), density, atol=tolerance)
    shares = np.exp(joint - density[:, None])
    np.testing.assert_allclose(model.predict_proba(X), shares, atol=tolerance)


@over(CONTINUOUS)
def test_samples_and_component_densities_follow_the_distribution_function(cls):
    model, (X, labels) = truth(cls), simulate(cls, 4000)
    for column, levels in enumerate(model.cdf(X).T):
        assert stats.kstest(levels, "uniform").pvalue > 1e-4
        grid = np.linspace(*np.quantile(X[:, column], [0.1, 0.8]), 2001)
        area = integrate.simpson(model.component_densities(grid, column)[0].sum(axis=0), x=grid)
        ends = model.cdf(np.tile(grid[[0, -1], None], 2))[:, column]
        assert area == pytest.approx(ends[1] - ends[0], abs=1e-5)
    assert stats.binomtest(int(labels[:2000].sum()), 2000, 0.6).pvalue > 1e-4


def test_support_scales_the_beta_density():
    model = BayesianBetaMixture.from_parameters([1], alpha=[2], beta=[5], support=(-3, 7))
    x = np.array([[-2.9], [0.0], [6.0]])
    np.testing.assert_allclose(model.score_samples(x), stats.beta.logpdf(x[:, 0], 2, 5, -3, 10))
    np.testing.assert_array_equal(model.cdf([[-3], [7]]), [[0], [1]])


def test_flat_topped_components_sample_and_integrate():
    model = GGMixture.from_parameters([1], means=0, scales=1, shapes=500)
    X, _ = model.sample(3000, random_state=0)
    assert np.all(X != 0)
    assert stats.kstest(model.cdf(X)[:, 0], "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    ("names", "power"),
    [*(([name], 1.0) for name in CASES), (["beta", "stable", "bernoulli", "stable-s1", "gg"], 0.6)],
    ids=str,
)
def test_gradient_matches_finite_differences(names, power):
    cases, rng = [CASES[name] for name in names], np.random.default_rng(0)
    model = model_of(cases)
    _, theta, shared = prior_state(cases, model.weights, 2, rng)
    theta = 0.3 * np.tanh(theta) + 0.4  # away from cusps and light tails
    state = State(np.log([[0.3], [0.7]]), theta, 0 * shared + 0.8)
    vector = state.vector()
    X = rng.random((30, 2))
    if names[0] in WITH_INTERVALS:
        X[:6, 0], X[4:9, 1], X[9:12] = 0, 1, 1
    is_table = names[0] in TABLE_CASES
    rows = Rows(
        simulate_rows(cases, model, state, 30, rng) if is_table else model.encode(X), np.ones(30)
    )
    objective, nudges = (
        Objective(Problem(model, rows, power).target(), 2),
        1e-6 * np.eye(vector.size),
    )
    above, below = (objective.log_posteriors(vector + sign * nudges) for sign in (1, -1))
    slope = objective.value_and_gradient(vector, np.full(vector.size, 0.01))[1] / 0.01
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=2e-3, atol=2e-2)


def test_robert_rousseau_normaliser_matches_quadrature():
    def density(m, s):
        notch = -np.expm1(-3 * ((s - 2) ** 2 + (m - 0.5) ** 2))
        return notch * np.exp(-0.1 / (s * s * m * (1 - m)) - 0.01 * s * s / 2)

    mass = sum(integrate.dblquad(density, *span, 0, 1)[0] for span in [(0, 4), (4, 100)])
    family = BetaFamily(**UNIT_SQUARE, shape_prior=(3, 0.1, 0.01))
    assert family.log_prior_constant() == pytest.approx(-2 * np.log(mass), abs=1e-4)


def test_conjugate_normaliser_matches_plain_importance_sampling():
    _, log_weights, _ = conjugate_pool()
    expected = np.log(log_weights.size) - logsumexp(log_weights)
    assert CONJUGATE.log_prior_constant() == pytest.approx(
        expected, abs=0.03
    )  # both errors < 0.007


@pytest.mark.parametrize("threshold", [0.5, -0.5, 0.0])
def test_sparse_and_dense_rows_give_the_same_indicators(threshold):
    X = np.random.default_rng(0).choice([0, 0, 0, 1, -1, np.nan], (40, 5))
    family = result_of(truth(BernoulliMixture)).model.families[0]
    family = type(family)(np.full(5, threshold), family.levels, family.prior)
    dense, packed = family.encode(X), family.encode(sparse.csr_matrix(X))
    np.testing.assert_array_equal(dense.toarray(), np.hstack([X > threshold, np.isnan(X)]))
    np.testing.assert_array_equal(dense.indices, packed.indices)
    np.testing.assert_array_equal(dense.indptr, packed.indptr)
