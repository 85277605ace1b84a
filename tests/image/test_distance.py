from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats
from sklearn.exceptions import NotFittedError

from skbayesmix import BayesianBetaMixture, GGMixture
from skbayesmix.image import mixture_distance, signature_distances


def mixture(components):
    weights, means, scales, shapes = np.transpose(components)
    return GGMixture.from_parameters(weights, means=means, scales=scales, shapes=shapes)


def divergence(first, second):
    return mixture_distance(mixture([[1, *first]]), mixture([[1, *second]]))


def integrated_divergence(first, second):
    """Integrate SciPy's densities piece by piece, with breaks at both cusps."""
    f, g = ((shape, mean, scale) for mean, scale, shape in (first, second))
    mean, scale, shape = first
    reach = scale * np.geomspace(1e-3, 60 + 4 * (second[2] + 1) / shape, 8) ** (1 / shape)
    breaks = np.unique(np.r_[mean - reach, mean, mean + reach, second[0]])

    def integrand(x):
        log_f = stats.gennorm.logpdf(x, *f)
        return np.exp(log_f) * (log_f - stats.gennorm.logpdf(x, *g))

    rule = {"epsabs": 1e-10, "epsrel": 1e-9, "limit": 200}
    return sum(integrate.quad(integrand, a, b, **rule)[0] for a, b in pairwise(breaks))


def random_components(rng, size):
    weights = rng.dirichlet(np.ones(size))
    return np.c_[weights, rng.normal(size=size), rng.uniform(0.5, 2, size), rng.uniform(1, 3, size)]


def random_signatures(seed, n_images, n_bands=3, size=2):
    rng = np.random.default_rng(seed)
    return np.array(
        [[random_components(rng, size) for _ in range(n_bands)] for _ in range(n_images)]
    )


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 50))]
)
def test_divergence_matches_integration_on_random_distributions(seed):
    rng = np.random.default_rng(seed)
    scales, shapes = np.exp(rng.normal(0, 0.5, 2)), np.exp(rng.uniform(-1, 2.3, 2))
    gap = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 1.5)
    distributions = (3.0, scales[0], shapes[0]), (3.0 + gap, scales[1], shapes[1])
    assert_allclose(
        divergence(*distributions), integrated_divergence(*distributions), rtol=1e-6, atol=1e-7
    )


@pytest.mark.parametrize(
    "distributions",
    [
        ((1, 2, 0.7), (1, 3, 1.6)),  # equal means
        ((0, 1, 0.8), (2, 3, 2.0)),  # a Gaussian as the second law
        ((0, 1, 500), (0.5, 1, 1.0)),
        ((0, 1, 300), (0.1, 1.2, 100)),
        ((0, 1, 0.2), (5, 1, 0.3)),
    ],
)
def test_divergence_matches_integration_in_special_cases(distributions):
    assert_allclose(divergence(*distributions), integrated_divergence(*distributions), rtol=1e-6)


@pytest.mark.parametrize("gap", [1e-12, 0.01, 1, 40, 1e9])
def test_divergence_of_laplace_distributions_is_exact(gap):
    expected = np.log(3 / 2) + (2 * np.exp(-gap / 2) + gap) / 3 - 1
    assert_allclose(divergence((0, 2, 1), (gap, 3, 1)), expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_distance_matches_linear_programming(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 8, size=2)
    first, second = random_components(rng, m), random_components(rng, n)
    if seed % 3 == 0:  # equal weights and twin components make the programme degenerate
        first[:, 0], second[:, 0], second[-1, 1:] = 1 / m, 1 / n, second[0, 1:]
    costs = signature_distances(
        *(np.c_[np.ones(len(c)), c[:, 1:]][:, None, None] for c in (first, second))
    )
    margins = np.vstack([np.repeat(np.eye(m), n, axis=1), np.tile(np.eye(n), m)])
    best = optimize.linprog(costs.ravel(), A_eq=margins, b_eq=np.r_[first[:, 0], second[:, 0]])
    assert_allclose(mixture_distance(mixture(first), mixture(second)), best.fun, rtol=1e-9)


def test_overflowing_costs_matter_only_when_weight_must_cross_them():
    components = np.array([[0.1, 0, 1, 900], [0.2, 50, 1, 900], [0.7, 99, 1, 900], [0, 1e3, 1, 9]])
    assert mixture_distance(mixture(components), mixture(components[::-1])) == 0
    assert divergence((0, 1, 900), (50, 1, 900)) == 1e250


def test_columns_add_up_and_units_cancel():
    distributions = {"means": [[0, 1]], "scales": [[1, 2]], "shapes": [[1, 3]]}
    first = GGMixture.from_parameters([1], **distributions)
    second = GGMixture.from_parameters([1], means=[[2, 0]], scales=1, shapes=1.5)
    parts = divergence((0, 1, 1), (2, 1, 1.5)) + divergence((1e6, 2e6, 3), (0, 1e6, 1.5))
    assert_allclose(mixture_distance(first, second), parts)


def test_signature_distances_sum_over_bands():
    X, Y = random_signatures(0, 3), random_signatures(1, 4, size=3)
    expected = [
        [sum(map(mixture_distance, map(mixture, x), map(mixture, y))) for y in Y] for x in X
    ]
    assert_allclose(signature_distances(X, Y), expected)
    assert_array_equal(np.diag(signature_distances(X)), 0)


def test_distances_do_not_depend_on_threads_batch_or_layout():
    X = random_signatures(0, 150)
    distances = signature_distances(X)
    awkward = np.asfortranarray(X)
    awkward.flags.writeable = False
    assert_array_equal(signature_distances(awkward, n_jobs=2), distances)
    assert_array_equal(signature_distances(X[140:141].tolist(), X), distances[140:141])


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [(0, 0.9, "sum to 1.8"), (1, np.nan, "means.*nan"), (2, 0, "scales.*0"), (3, -1, "shapes.*-1")],
)
def test_impossible_signatures_are_refused(field, value, message):
    X = random_signatures(0, 2)
    X[..., field] = value
    with pytest.raises(ValueError, match=message):
        signature_distances(X)


def test_other_bad_input_is_refused():
    X, fitted = random_signatures(0, 2), mixture([[1, 0, 1, 2]])
    with pytest.raises(ValueError, match="Y has 2 sub-bands"):
        signature_distances(X, X[:, :2])
    with pytest.raises(ValueError, match=r"got shape \(3, 2, 4\)"):
        signature_distances(X[0])
    with pytest.raises(ValueError, match="ragged"):
        signature_distances([X[0], X[1, :2]])
    with pytest.raises(ValueError, match="GiB"):
        signature_distances(np.repeat(X, 20_000, axis=0))
    with pytest.raises(ValueError, match="second must be a fitted GGMixture"):
        mixture_distance(fitted, BayesianBetaMixture())
    with pytest.raises(ValueError, match="second has 2"):
        mixture_distance(fitted, GGMixture.from_parameters([1], means=[[0, 0]], scales=1, shapes=2))
    with pytest.raises(NotFittedError):
        mixture_distance(GGMixture(), fitted)
