"""The stable distribution's tails, quantiles and fit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.optimize import minimize

from skbayesmix.stats import stable
from tests.stats import stable_reference
from tests.stats.stable_cases import alphas, betas


def test_small_tails_match_high_precision_values_to_their_own_digits():
    alpha, beta, z, _, probability = stable_reference.load()
    is_small = (probability > 1e-30) & (probability < 0.5)  # the reference has about forty digits
    assert np.sum(probability[is_small] < 1e-12) > 50
    alpha, beta, z, expected = (
        alpha[is_small],
        beta[is_small],
        z[is_small],
        np.log(probability[is_small]),
    )
    assert_allclose(stable.logcdf(z, alpha, beta), expected, rtol=0, atol=1e-8)
    assert_allclose(stable.logsf(-z, alpha, -beta), expected, rtol=0, atol=1e-8)


def test_closed_forms_far_into_the_tails():
    x = np.r_[np.linspace(0, 60, 601), 1e3, 1e12, 1e100]
    assert_allclose(stable.logsf(x, 2, 0), special.log_ndtr(-x / 2**0.5), rtol=1e-8)
    x = np.sinh(np.linspace(0, 700, 1000))
    assert_allclose(stable.logcdf(-x, 1, 0), np.log(np.arctan2(1, x) / np.pi), rtol=0, atol=1e-9)
    x, levy = np.geomspace(1e-6, 1e200, 3000), (0.5, 1, 0, 1, "S1")
    assert_allclose(stable.sf(x, *levy), special.erf((2 * x) ** -0.5), rtol=1e-9)
    x = x[x < 1]
    assert_allclose(stable.logcdf(x, *levy), np.log(2) + special.log_ndtr(-(x**-0.5)), rtol=1e-8)


@pytest.mark.parametrize("alpha", [0.3, 0.8, 1, 1.2, 1.7])
def test_a_light_tail_runs_on_smoothly_where_its_series_takes_over(alpha):
    """Quadrature gives the nearer values, and a cubic through them must lead to the farther."""
    near, far = stable.ppf(np.exp([-645, -655]), alpha, 1)
    values = stable.logcdf(np.linspace(near, far, 200), alpha, 1)
    assert np.abs(np.diff(values, 4)).max() < 3 * 650 * 1e-8  # three times any jump


def test_quantiles_of_closed_forms():
    q = np.r_[np.geomspace(1e-140, 0.4, 50), 0.6, 1 - 1e-12]
    assert_allclose(stable.ppf(q, 2, 0, 1, 3), stats.norm.ppf(q, 1, 3 * 2**0.5), rtol=1e-9)
    assert_allclose(stable.isf(q[:-1], 1, 0), 1 / np.tan(np.pi * q[:-1]), rtol=1e-9)
    assert_allclose(stable.isf(q, 0.5, 1, 0, 1, "S1"), 0.5 / special.erfinv(q) ** 2, rtol=1e-5)


def test_quantiles_at_and_past_the_ends():
    q = [0, 1, -0.1, 1.1, np.nan]
    assert_array_equal(stable.ppf(q, 1.5, 1), [-np.inf, np.inf, np.nan, np.nan, np.nan])
    assert_allclose(stable.ppf(q[:2], 0.5, 1, 3, 2, "S1"), [3, np.inf])
    assert_allclose(stable.isf(q[:2], 0.5, -1, 3, 2, "S1"), [3, -np.inf])
    assert stable.ppf(1e-300, 0.2, 0) == -np.inf  # it is -1e1498


@settings(derandomize=True, deadline=None, max_examples=200)
@given(alphas, betas, st.lists(st.floats(-30, -1e-9), min_size=1, max_size=5))
def test_quantiles_invert_the_tails(alpha, beta, logs):
    q = np.exp(logs)
    for inverse, tail in ((stable.ppf, stable.cdf), (stable.isf, stable.sf)):
        x = inverse(q, alpha, beta)
        # Beside a spike, floats are too coarse to hit the level.
        either = tail(x + 8 * np.spacing(np.abs(x)) * [[-1], [1]], alpha, beta)
        assert np.all(either.min(axis=0) <= q * (1 + 1e-9))
        assert np.all(either.max(axis=0) >= q * (1 - 1e-9))


def _log_likelihood(x, *params):
    return stable.logpdf(x, *params).sum()


@pytest.mark.parametrize(
    ("alpha", "beta"), [(1.5, 0.5), (1.9, -0.3), (2, 0), (1, 1), (0.7, -0.5), (0.5, 1), (0.25, 0.9)]
)
def test_fit_is_a_maximum_near_the_truth(alpha, beta):
    x = stable.rvs(alpha, beta, 3, 2, size=1000, random_state=0)
    found = stable.fit(x)
    gain = _log_likelihood(x, *found) - _log_likelihood(x, alpha, beta, 3, 2)
    assert 0 < 2 * gain < stats.chi2.isf(1e-4, 4)
    bounds = [(0.2, 2), (-1, 1), (None, None), (1e-3, None)]
    further = minimize(
        lambda v: -_log_likelihood(x, *v), found, method="Nelder-Mead", bounds=bounds
    )
    assert -further.fun < _log_likelihood(x, *found) + 1e-3


def test_fit_follows_the_units_and_the_parameterization():
    x = stable.rvs(1.3, 0.6, size=500, random_state=0)
    alpha, beta, loc, scale = stable.fit(x)
    for shift, factor in ((1e9, 1e3), (0, 1e-100)):
        found = np.subtract(stable.fit(shift + factor * x), [0, 0, shift, 0]) / [
            1,
            1,
            factor,
            factor,
        ]
        assert_allclose(found, [alpha, beta, loc, scale], atol=1e-3)
    in_s1 = stable.fit(x[:, None], parameterization="S1")
    assert_allclose(stable.logpdf(x, *in_s1, "S1"), stable.logpdf(x, alpha, beta, loc, scale))


def test_fit_with_fixed_parameters_matches_scipys_closed_forms():
    x = stable.rvs(0.5, 1, 0, 2, size=300, random_state=0, parameterization="S1")
    levy = stable.fit(x, falpha=0.5, fbeta=1, floc=0, parameterization="S1")
    assert_allclose(levy, [0.5, 1, 0, stats.hmean(x)], rtol=1e-4)
    x = np.random.default_rng(0).normal(5, 2, 300)
    assert_allclose(stable.fit(x, falpha=2), [2, 0, x.mean(), x.std() / 2**0.5], rtol=1e-4)
    assert_allclose(stable.fit(x, falpha=1, fbeta=0)[2:], stats.cauchy.fit(x), rtol=1e-3)


def test_fit_with_a_light_tail_gives_up_no_value():
    for x in (
        np.r_[np.random.default_rng(0).normal(size=5000), 1e4],
        stable.rvs(1, 0, size=1000, random_state=1),
    ):
        _, _, loc, scale = stable.fit(x, falpha=2)
        assert_allclose(
            [loc / scale, scale], [x.mean() / x.std() * 2**0.5, x.std() / 2**0.5], 1e-4, 1e-4
        )
    x = np.random.default_rng(0).normal(size=300)
    found = _log_likelihood(x, *stable.fit(x, falpha=0.5, fbeta=1))
    assert found > stats.levy.logpdf(x, *stats.levy.fit(x)).sum() - 1e-4


def test_fit_of_rounded_values_is_not_the_spike_on_a_tie():
    x = stable.rvs(1.7, 0, size=1000, random_state=0)
    assert_allclose(stable.fit(x.round())[::3], stable.fit(x)[::3], atol=0.1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1, 2, np.nan, 4, 5, 6], {}, "data must be finite"),
        ([1, 2, 3], {}, "over 4 values; it has 3"),
        (["a"] * 9, {}, "data must be a real number"),
        (np.ones(20), {}, "20 of the 20 values equal 1"),
        (range(9), {"falpha": 3}, "alpha must be in"),
        (range(9), {"falpha": 0.5, "fbeta": 1, "floc": 4, "parameterization": "S1"}, "support"),
        (range(9), {"floc": [1, 2]}, "must be numbers"),
        (range(9), {"falpha": 1, "fbeta": 0, "floc": 0, "fscale": 1}, "one must be None"),
    ],
)
def test_fit_refuses(data, options, message):
    with pytest.raises(ValueError, match=message):
        stable.fit(data, **options)
