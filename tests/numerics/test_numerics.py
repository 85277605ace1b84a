import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, special

from skbayesmix._numerics.bfgs import minimise
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.grouping import group_rows
from skbayesmix._numerics.jit import hot, kernel
from skbayesmix._numerics.linear import cholesky
from skbayesmix._numerics.special import digamma, log_gamma_derivatives, trigamma
from skbayesmix._typing import Matrix, Vector


@kernel
@hot
def _exp_and_log(x: Vector, exps: Vector, logs: Vector) -> None:
    for i in range(x.size):
        exps[i], logs[i] = exp(x[i]), log(x[i])


def _apply(x):
    result = np.empty((2, len(x)))
    _exp_and_log(np.array(x, dtype=float), *result)
    return result


def test_exp_and_log_are_within_two_units_in_the_last_place():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-708, 709, 200_000), rng.normal(0, 1, 200_000), rng.normal(0, 1e-9, 999)]
    np.testing.assert_array_max_ulp(_apply(x)[0], np.exp(x), 2)
    np.testing.assert_array_max_ulp(_apply(np.exp(x))[1], np.log(np.exp(x)), 2)


@kernel
def _log_gammas(x: Vector, result: Matrix) -> None:
    for i in range(x.size):
        result[0, i], result[1, i], result[2, i] = log_gamma_derivatives(x[i])


def test_log_gamma_and_its_derivatives():
    x = np.r_[np.logspace(-140, 140, 999), np.linspace(0.01, 20, 2000), 8 - 1e-15, 8]
    _log_gammas(x, result := np.empty((3, x.size)))
    expected = [special.gammaln(x), special.digamma(x), special.polygamma(1, x)]
    np.testing.assert_allclose(result, expected, rtol=1e-13, atol=2e-14)


def test_exp_saturates_and_keeps_nan():
    np.testing.assert_array_equal(_apply([-np.inf, -800, np.nan, 0])[0], [0, 0, np.nan, 1])
    assert 1e307 < _apply([np.inf])[0, 0] < np.inf


@given(st.floats(1e-8, 1e10))
def test_digamma_and_trigamma_match_scipy(x):
    np.testing.assert_allclose(digamma(x), special.digamma(x), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(trigamma(x), special.polygamma(1, x), rtol=1e-11)


def test_cholesky_matches_lapack():
    root = np.random.default_rng(0).normal(size=(7, 12))
    np.testing.assert_allclose(cholesky(root @ root.T), np.linalg.cholesky(root @ root.T))


@given(arrays(float, st.tuples(st.integers(1, 30), st.integers(1, 3)), elements=st.integers(0, 3)))
def test_grouping_matches_numpy(keys):
    first, groups = group_rows(keys)
    np.testing.assert_array_equal(keys[first], np.unique(keys, axis=0))
    np.testing.assert_array_equal(keys[first][groups], keys)


def test_bfgs_follows_a_curved_valley_and_backs_out_of_nan():
    def loss(x, _highest):
        return (optimize.rosen(x) if x.max() < 1.2 else np.nan), optimize.rosen_der(x)

    np.testing.assert_allclose(minimise(loss, 5, 1e-6), 1, atol=1e-5)
