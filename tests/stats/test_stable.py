"""The public stable distribution."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from skbayesmix.stats import stable
from skbayesmix.stats._stable_shift import s1_shift
from tests.stats import stable_reference
from tests.stats.stable_cases import alphas, betas

FUNCTIONS = [getattr(stable, name) for name in stable.__all__ if name not in ("fit", "rvs")]
SHAPES = [(0.2, 0.4), (0.6, -1), (1 - 1e-14, 0.7), (1, -1), (1, 0), (1.03, 0.2), (1.5, 1), (2, 0.5)]


@pytest.mark.parametrize("alpha", stable_reference.ALPHAS)
@pytest.mark.parametrize("sign", [1, -1])
def test_matches_high_precision_values(alpha, sign):
    columns = stable_reference.load()
    _, beta, z, log_density, probability = columns[:, columns[0] == alpha]
    known = ~np.isnan(log_density)
    assert known.sum() > 50
    actual = stable.logpdf(sign * z, alpha, sign * beta)
    assert_allclose(actual[known], log_density[known], rtol=0, atol=1e-7)
    assert np.all(actual[~known] < -90)
    expected = probability if sign == 1 else 1 - probability
    assert_allclose(stable.cdf(sign * z, alpha, sign * beta), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("stride", [199, pytest.param(7, marks=pytest.mark.slow)])
def test_stored_values_can_be_recomputed(stride):
    for alpha, beta, z, *stored in stable_reference.load().T[::stride]:
        assert_allclose(stable_reference.reference(alpha, beta, z), stored, rtol=0, atol=1e-10)


def test_value_just_above_alpha_one():
    assert stable.pdf(0.5, 1.001, 0.5) == pytest.approx(0.2255291321, abs=1e-9)


@pytest.mark.parametrize(
    ("alpha", "beta", "distribution", "x"),
    [
        (2, 0, stats.norm(scale=np.sqrt(2)), np.linspace(-50, 50, 1001)),
        (2, -1, stats.norm(scale=np.sqrt(2)), np.linspace(-50, 50, 1001)),
        (1, 0, stats.cauchy(), np.sinh(np.linspace(-300, 300, 6001))),
        (0.5, 1, stats.levy(), np.geomspace(1e-3, 1e100, 3001)),
        (0.5, -1, stats.levy_l(), -np.geomspace(1e-3, 1e100, 3001)),
    ],
)
def test_closed_forms(alpha, beta, distribution, x):
    arguments = (x, alpha, beta, 0, 1, "S1")
    assert_allclose(stable.logpdf(*arguments), distribution.logpdf(x), rtol=0, atol=1e-7)
    assert_allclose(stable.cdf(*arguments), distribution.cdf(x), rtol=0, atol=1e-9)


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.99])
def test_nothing_lies_outside_the_support(alpha):
    x = -np.array([0, 1e-9, 1, 1e30])
    assert_array_equal(stable.logpdf(x, alpha, 1, parameterization="S1"), -np.inf)
    assert_array_equal(stable.cdf(x, alpha, 1, parameterization="S1"), 0)
    assert_array_equal(stable.cdf(-x, alpha, -1, parameterization="S1"), 1)


@pytest.mark.parametrize(("alpha", "beta"), [(0.6, -0.5), (1.2, 0.8), (1.8, -0.3)])
def test_s1_is_scipys_parameterization(alpha, beta):
    arguments = (np.array([-20, -1.5, 0.4, 3, 40]), alpha, beta, 0.7, 2.5)
    expected = stats.levy_stable.pdf(*arguments)
    assert_allclose(stable.pdf(*arguments, parameterization="S1"), expected, rtol=1e-7)
    expected = stats.levy_stable.cdf(*arguments)
    assert_allclose(stable.cdf(*arguments, parameterization="S1"), expected, atol=1e-7)


def test_s1_at_alpha_one_matches_its_characteristic_function():
    x, beta, loc, scale = 1.3, 0.6, -0.4, 3.0

    def integrand(t):
        return np.exp(-scale * t) * np.cos(t * (x - loc + scale * beta * 2 / np.pi * np.log(t)))

    expected = integrate.quad(integrand, 0, 15, epsabs=1e-11, limit=200)[0] / np.pi
    assert stable.pdf(x, 1, beta, loc, scale, "S1") == pytest.approx(expected, rel=1e-7)


def test_s1_shift():
    expected = np.array([[1.0], [-0.5]]) * 3 * [1, 2 / np.pi * np.log(3), -1, 0]
    assert_allclose(s1_shift([0.5, 1, 1.5, 2], [[1], [-0.5]], 3), expected, rtol=1e-14)


@pytest.mark.parametrize(("alpha", "beta"), SHAPES)
def test_cdf_is_the_integral_of_pdf(alpha, beta):
    centre = -s1_shift(alpha, beta, 1) if alpha < 0.9 else 0
    w = np.linspace(-25, 25, 50_001)
    x = centre + 1e-6 * np.sinh(w)
    mass = integrate.cumulative_simpson(stable.pdf(x, alpha, beta) * 1e-6 * np.cosh(w), x=w)
    probability = stable.cdf(x, alpha, beta)
    assert_allclose(probability[1:] - probability[0], mass, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("alpha", "beta"), SHAPES)
def test_rvs_follows_cdf(alpha, beta):
    draws = stable.rvs(alpha, beta, -1, 2, size=100_000, random_state=0)
    assert stats.kstest(draws, stable.cdf, (alpha, beta, -1, 2)).pvalue > 1e-4


@pytest.mark.parametrize("alpha", [0.7, 1, 1.4])
def test_rvs_in_s1_follows_cdf(alpha):
    draws = stable.rvs(alpha, 0.8, 1, 5, size=20_000, random_state=0, parameterization="S1")
    assert stats.kstest(draws, stable.cdf, (alpha, 0.8, 1, 5, "S1")).pvalue > 1e-4


@pytest.mark.parametrize("alpha", [1 - 1e-15, 1, 1 + 1e-12])
def test_rvs_is_continuous_at_alpha_one(alpha):
    nearby = stable.rvs(1 + 1e-8, 0.9, size=1000, random_state=0)
    assert_allclose(stable.rvs(alpha, 0.9, size=1000, random_state=0), nearby, rtol=1e-6, atol=1e-6)


def test_rvs_shapes():
    assert isinstance(stable.rvs(1.5, 0), float)
    assert stable.rvs([1, 2], 0, size=(3, 2)).shape == (3, 2)
    assert stable.rvs(1.5, 0, size=0).shape == (0,)
    assert np.unique(stable.rvs(1.5, 0, loc=np.zeros((3, 1)), scale=[1, 1])).size == 6


@pytest.mark.parametrize("size", [3, (), -1, 2.0])
def test_rvs_refuses_a_bad_size(size):
    with pytest.raises(ValueError, match="size must be"):
        stable.rvs([1, 2], 0, size=size)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_broadcasting_gives_the_values_of_single_calls(function):
    arguments = ([[[-30.0]], [[0.3]]], [[1.7], [0.8], [1.7]], [1, -0.2], [0, 1], [[1], [2], [3]])
    expected = np.vectorize(function)(*arguments)
    assert expected.shape == (2, 3, 2)
    assert_array_equal(function(*arguments), expected)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_shapes_and_array_types(function):
    assert isinstance(function(0, 1, 0), float)
    assert function([], 1.5, 0).shape == function(0, [], 0).shape == (0,)
    assert function(np.empty((0, 1)), [1, 2], 0).shape == (0, 2)
    assert function(0, [[1.5], [1.5]], 0).shape == (2, 1)
    x = np.arange(6, dtype=np.float32).reshape(2, 3).T
    x.flags.writeable = False
    assert_array_equal(function(x, 1.5, 0), function(x.tolist(), 1.5, 0))


@pytest.mark.parametrize(("alpha", "beta"), SHAPES)
def test_points_that_are_not_finite(alpha, beta):
    x = [-np.inf, np.inf, np.nan]
    assert_array_equal(stable.pdf(x, alpha, beta), [0, 0, np.nan])
    assert_array_equal(stable.cdf(x, alpha, beta), [0, 1, np.nan])
    assert_array_equal(stable.logsf(x, alpha, beta), [0, -np.inf, np.nan])


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("alpha", 0.19, r"alpha must be in \[0.2, 2\]; got 0.19"),
        ("alpha", [1, 2.5], r"alpha must be in \[0.2, 2\]; got 2.5"),
        ("alpha", np.nan, "alpha must be .* got nan"),
        ("alpha", None, "alpha must be a real number .* got None"),
        ("beta", -1.1, r"beta must be in \[-1, 1\]; got -1.1"),
        ("beta", 1j, "beta must be a real number"),
        ("loc", np.inf, "loc must be finite; got inf"),
        ("loc", "left", "loc must be a real number"),
        ("scale", 0, "scale must be positive and finite; got 0"),
        ("parameterization", "S2", "must be 'S0' or 'S1'; got 'S2'"),
    ],
)
def test_bad_parameters(name, value, message):
    parameters = {"alpha": 1.5, "beta": 0, name: value}
    for function in FUNCTIONS:
        with pytest.raises(ValueError, match=message):
            function(0, **parameters)
    with pytest.raises(ValueError, match=message):
        stable.rvs(**parameters)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(alphas, betas, st.lists(st.floats(allow_nan=False) | st.floats(-30, 30), min_size=1))
def test_never_nan(alpha, beta, x):
    x = np.sort(x)
    log_density, probability = stable.logpdf(x, alpha, beta), stable.cdf(x, alpha, beta)
    assert np.all(log_density < np.inf)
    if alpha < 2 and abs(beta) < 1:
        assert np.all(np.isfinite(log_density) == np.isfinite(x))
    assert np.all((probability >= 0) & (probability <= 1))
    assert np.all(np.diff(probability) > -1e-9)
    assert np.all(np.isfinite(stable.rvs(alpha, beta, size=100, random_state=0)))
