import numpy as np
import pytest
from scipy import stats
from scipy.special import gamma

from skbayesmix.stats import bivariate_beta


def test_two_columns_give_olkin_and_lius_formula():
    (x, y), (a, b, c) = np.random.default_rng(0).random((2, 50)), (1.4, 4.1, 7.0)
    top = x ** (a - 1) * y ** (b - 1) * (1 - x) ** (b + c - 1) * (1 - y) ** (a + c - 1)
    expected = top * gamma(a + b + c) / (gamma([a, b, c]).prod() * (1 - x * y) ** (a + b + c))
    np.testing.assert_allclose(bivariate_beta.pdf(np.c_[x, y], [a, b, c]), expected, rtol=1e-10)


def test_one_column_gives_a_beta():
    x = np.linspace(0.01, 0.99, 20)
    expected = stats.beta.logpdf(x, 0.4, 3)
    np.testing.assert_allclose(bivariate_beta.logpdf(x[:, None], [0.4, 3]), expected)


def test_draws_have_beta_margins_and_dirichlet_odds():
    shapes = np.array([2.0, 0.5, 6.0, 3.0])
    X = bivariate_beta.rvs(shapes, 5000, random_state=0)
    odds = X / (1 - X)
    for j in range(3):
        assert stats.kstest(X[:, j], "beta", (shapes[j], 3)).pvalue > 1e-4
    assert stats.kstest(1 / (1 + odds.sum(axis=1)), "beta", (3, 8.5)).pvalue > 1e-4


def test_edges_and_bad_input():
    values = bivariate_beta.logpdf([[-0.1, 0.5], [0.5, 1.2], [np.nan, 0.5]], [2, 2, 2])
    np.testing.assert_array_equal(values, [-np.inf, -np.inf, np.nan])
    assert np.isfinite(bivariate_beta.rvs([1e-4] * 3, 100, random_state=0)).all()
    with pytest.raises(ValueError, match="shapes"):
        bivariate_beta.logpdf([0.5, 0.5], [1, -1, 1])
    with pytest.raises(ValueError, match="last axis"):
        bivariate_beta.logpdf([0.5, 0.5], [1, 1])
