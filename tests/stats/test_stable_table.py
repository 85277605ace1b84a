"""The table of stable log densities that the sampler uses."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from skbayesmix._numerics.jit import kernel
from skbayesmix._typing import Vector
from skbayesmix.stats import stable
from skbayesmix.stats._stable_lattice import Lattice, make_lattice, write_table
from skbayesmix.stats._stable_shift import s1_shift
from skbayesmix.stats._stable_table import TABLE_SIZE, lookup
from tests.stats.stable_cases import alphas, betas


@kernel
def fill_and_look_up(
    lattice: Lattice,
    table: Vector,
    alpha: float,
    beta: float,
    z: Vector,
    values: Vector,
    derivatives: Vector,
) -> None:
    write_table(lattice, alpha, beta, table)
    for i in range(z.size):
        values[i], derivatives[i] = lookup(table, z[i])


def evaluate(z, alpha, beta, old_contents=np.nan):
    table = np.full(TABLE_SIZE, old_contents)
    values, derivatives = np.empty((2, z.size))
    fill_and_look_up(make_lattice(), table, float(alpha), float(beta), z, values, derivatives)
    return values, derivatives, table


def check_against_logpdf(alpha, beta):
    distances = np.geomspace(1e-10, 1e12, 700)
    distances = np.concatenate([-distances, distances])
    z = np.concatenate(
        [np.linspace(-15, 15, 1501), distances, distances - s1_shift(alpha, beta, 1)]
    )
    values, derivatives, table = evaluate(z, alpha, beta)
    expected = stable.logpdf(z, alpha, beta)
    heavy_tail = (np.abs(z) > 50) & (beta * np.sign(z) > -1) & (alpha < 2)
    matters = (expected > np.log(1e-10)) | heavy_tail
    assert_allclose(values[matters], expected[matters], rtol=0, atol=1e-4)
    assert np.all(values[~matters] < np.log(2e-10))
    assert np.all(np.isfinite(values) & np.isfinite(derivatives))
    return table


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.75, 0.96, 1 - 1e-6, 1, 1.001, 1.5, 2 - 1e-6, 2])
@pytest.mark.parametrize("beta", [-1, -1 + 1e-6, 0, 0.03, 0.5, 0.999, 1])
def test_corners(alpha, beta):
    check_against_logpdf(alpha, beta)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(alphas, betas)
def test_near_corners(alpha, beta):
    check_against_logpdf(alpha, beta)


@pytest.mark.parametrize("n_cases", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_random_distributions(n_cases):
    for alpha, beta in np.random.default_rng(0).uniform([0.2, -1], [2, 1], (n_cases, 2)):
        check_against_logpdf(alpha, beta)


@pytest.mark.parametrize("n_cases", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_distributions_all_over_the_lattice_most_of_which_are_interpolated(n_cases):
    logits = np.random.default_rng(0).uniform([0, -5.5], [10, 5.5], (n_cases, 2))
    tables = [check_against_logpdf(*pair) for pair in [0.2, -1] + [1.8, 2] * expit(logits)]
    # Quadrature lays pieces of its own for each distribution.
    starts = np.array([evaluate(np.zeros(1), 1.7, 0.0)[2], *tables])[:, 2::12]
    assert np.mean((starts == starts[0]).all(axis=1)) > 0.5


@pytest.mark.parametrize(("alpha", "beta"), [(0.2, 1), (0.9, -1), (1, 1), (1.5, 0), (2, 0)])
def test_extreme_points_give_finite_values(alpha, beta):
    largest = np.finfo(float).max
    values, derivatives, _ = evaluate(np.array([-largest, -1e100, 1e100, largest]), alpha, beta)
    assert np.all(np.isfinite(values) & np.isfinite(derivatives) & (values < -200))


@pytest.mark.parametrize(("alpha", "beta"), [(0.6, 0.3), (1, -0.8), (1.9, 0.5)])
def test_derivative(alpha, beta):
    z = np.sinh(np.linspace(-8, 8, 200))
    expected = (stable.logpdf(z + 1e-4, alpha, beta) - stable.logpdf(z - 1e-4, alpha, beta)) / 2e-4
    assert_allclose(evaluate(z, alpha, beta)[1], expected, rtol=1e-2, atol=2e-3)


@pytest.mark.parametrize("alpha", [0.9, 1.5])
def test_table_does_not_depend_on_its_old_contents(alpha):
    z = np.zeros(1)
    assert_array_equal(evaluate(z, alpha, 0.2)[2], evaluate(z, alpha, 0.2, old_contents=7.0)[2])
