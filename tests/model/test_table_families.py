"""The densities of the categorical, count and Student families, against other sources."""

import itertools

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import logsumexp

from skbayesmix import TableMixture
from skbayesmix._estimators.base import result_of
from skbayesmix._model.families.categorical.family import CategoricalFamily
from skbayesmix._model.model import Group, Model
from skbayesmix._results.result import PredictionDraws
from skbayesmix.stats import bivariate_beta, stable
from tests.helpers import change_family, change_result


def _one(family, size=1, **distribution):
    return TableMixture.from_parameters(
        [1], columns={tuple(range(size)): {"family": family, **distribution}}
    )


def _random_student(rng, size, freedom):
    matrix = stats.wishart(size + 2, np.eye(size)).rvs(random_state=rng).reshape(size, size)
    scales, means = np.sqrt(np.diag(matrix)), rng.normal(size=size)
    distribution = {
        "means": [means],
        "scales": [scales],
        "correlations": matrix / np.outer(scales, scales),
    }
    distribution["correlations"][np.diag_indices(size)] = 1
    return _one("student", size, **distribution, degrees_of_freedom=freedom), means, matrix


def _with_steps(model, steps):
    change_family(model, resolution=np.array(steps, float))
    return model


@settings(max_examples=40)
@given(seed=st.integers(0, 2**32 - 1), size=st.integers(1, 19), freedom=st.floats(1.01, 1e4))
def test_a_student_row_has_the_density_of_its_observed_columns(seed, size, freedom):
    rng = np.random.default_rng(seed)
    model, means, matrix = _random_student(rng, size, freedom)
    X = model.sample(25, rng)[0]
    X[5:][rng.random((20, size)) < rng.random((20, 1))] = np.nan
    scores, filled = model.score_samples(X), model.impute(X)
    for row, score, own, seen in zip(X, scores, filled, ~np.isnan(X), strict=True):
        part = matrix[np.ix_(seen, seen)]
        expected = (
            stats.multivariate_t(means[seen], part, freedom).logpdf(row[seen]) if seen.any() else 0
        )
        assert score == pytest.approx(expected, abs=1e-6)
        slopes = np.linalg.solve(part, (row - means)[seen]) if seen.any() else np.empty(0)
        np.testing.assert_allclose(own, means + matrix[:, seen] @ slopes, rtol=1e-6, atol=1e-6)


def test_a_diagonal_student_shares_its_tails_between_columns():
    model = _one("student", 3, means=[[1, 2, 3]], scales=[[1, 0.5, 4]], degrees_of_freedom=3)
    X, distribution = (
        model.sample(4000, 0)[0],
        stats.multivariate_t([1, 2, 3], np.diag([1, 0.25, 16]), 3),
    )
    np.testing.assert_allclose(model.score_samples(X), distribution.logpdf(X), atol=1e-7)
    X[:, 1], pair = np.nan, stats.multivariate_t([1, 3], np.diag([1, 16]), 3)
    np.testing.assert_allclose(model.score_samples(X), pair.logpdf(X[:, ::2]), atol=1e-7)


def test_student_samples_have_the_right_distances():
    model, means, matrix = _random_student(np.random.default_rng(0), 4, 5)
    offsets = model.sample(4000, 0)[0] - means
    distances = np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(matrix), offsets)
    assert stats.kstest(distances / 4, stats.f(4, 5).cdf).pvalue > 1e-4


@pytest.mark.parametrize("freedom", [1.1, 4, 30, 1e5])
@pytest.mark.parametrize("step", [0.01, 0.1, 0.3, 1, 3, 30, 1e4])
def test_one_rounded_student_column_has_the_probability_of_its_interval(freedom, step):
    model = _with_steps(_one("student", means=0.3, scales=1, degrees_of_freedom=freedom), [step])
    x = step * np.unique(np.rint(np.r_[np.linspace(-4, 4, 33) / step, -1, 1]))
    distance = np.abs(x - 0.3)
    probabilities = -np.diff(
        stats.t.sf([distance - step / 2, distance + step / 2], freedom), axis=0
    )[0]
    usual, scores = probabilities > 1e-30, model.score_samples(x[:, None])
    np.testing.assert_allclose(scores[usual], np.log(probabilities[usual] / step), atol=3e-5)
    assert np.all(scores[~usual] < -60)


@pytest.mark.parametrize("step", [0.05, 0.5, 5])
def test_a_rounded_column_beside_exact_and_missing_ones(step):
    rng = np.random.default_rng(0)
    model, means, matrix = _random_student(rng, 4, 4)
    X = _with_steps(model, [0, step, 0, 0]).sample(8, 0)[0]
    X[:, 1], X[::2, 3] = step * np.rint(X[:, 1] / step), np.nan
    for row, score in zip(X, model.score_samples(X), strict=True):
        seen = ~np.isnan(row)
        distribution = stats.multivariate_t(means[seen], matrix[np.ix_(seen, seen)], 4)
        shift = np.eye(4)[1, seen] * step
        mean = integrate.quad(
            lambda t, x=row[seen], f=distribution.pdf, h=shift: f(x + t * h), -0.5, 0.5
        )
        assert score == pytest.approx(np.log(mean[0]), abs=3e-5)


def box_errors(step, correlation, freedom):
    """Return a rounded pair's total probability, and the mean error of its log probabilities."""
    matrix = np.array([[1, correlation], [correlation, 1]])
    distribution = {"means": [[0.2 * step, 0]], "scales": 1, "correlations": matrix}
    model = _with_steps(
        _one("student", 2, **distribution, degrees_of_freedom=freedom), [step, step]
    )
    exact = stats.multivariate_t([0.2 * step, 0], matrix, freedom)
    grid = step * (np.indices([2 * int(9 / step) + 3] * 2).reshape(2, -1).T - int(9 / step) - 1)
    nodes, weights = np.polynomial.legendre.leggauss(4 + int(12 * step))
    offsets = step / 2 * np.array(list(itertools.product(nodes, nodes)))
    probabilities = (
        exact.pdf(grid[:, None] + offsets) @ np.outer(weights, weights).ravel() * step**2 / 4
    )
    found = np.exp(model.score_samples(grid)) * step**2
    errors = np.log(found + 1e-300) - np.log(probabilities + 1e-300)
    return found.sum() + 1 - probabilities.sum(), probabilities @ np.abs(errors)


@pytest.mark.parametrize("freedom", [3, 1000])
@pytest.mark.parametrize("correlation", [0, 0.9])
@pytest.mark.parametrize(("width", "allowed"), [(0.3, 1e-4), (1, 3e-3), (2, 0.05), (8, 0.1)])
def test_two_rounded_columns_are_as_accurate_as_the_manual_says(
    freedom, correlation, width, allowed
):
    total, error = box_errors(width * np.sqrt(1 - correlation**2), correlation, freedom)
    assert error < allowed
    assert total == pytest.approx(1, abs=1e-3)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**32 - 1),
    size=st.integers(2, 3),
    freedom=st.floats(8, 1e3),
    is_full=st.booleans(),
)
def test_narrow_students_sum_to_one_over_the_grid(seed, size, freedom, is_full):
    rng = np.random.default_rng(seed)
    distribution = {
        "means": [rng.uniform(-0.5, 0.5, size)],
        "scales": [np.exp(rng.uniform(-8, -0.2, size))],
    }
    distribution["correlations"] = (
        np.corrcoef(rng.normal(size=(size, size + 2))) if is_full else None
    )
    model = _with_steps(
        _one("student", size, **distribution, degrees_of_freedom=freedom), np.ones(size)
    )
    grid = np.indices([31] * size).reshape(size, -1).T - 15
    assert np.exp(model.score_samples(grid)).sum() == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("mean", [1e-3, 0.7, 30, 1e6])
@pytest.mark.parametrize("dispersion", [0, 1e-12, 1e-3, 0.12, 0.13, 50])
def test_counts_match_arbitrary_precision(mean, dispersion):
    model = _one("count", means=mean, dispersions=dispersion)
    counts = np.unique(np.rint([0, 1, 2, 9, mean, 1.001 * mean, 3 * mean]))
    with mpmath.workdps(90):
        m, r = mpmath.mpf(mean), 1 / mpmath.mpf(dispersion or 1e-60)
        expected = [
            float(
                mpmath.log(
                    mpmath.rf(r, y) / mpmath.factorial(y) * (m / (m + r)) ** y * (r / (m + r)) ** r
                )
            )
            for y in map(int, counts)
        ]
    np.testing.assert_allclose(
        model.score_samples(counts[:, None]), expected, rtol=1e-11, atol=2e-8
    )


@pytest.mark.parametrize("dispersion", [0, 0.5])
def test_the_distribution_and_the_samples_of_a_count(dispersion):
    model, x = _one("count", means=4, dispersions=dispersion), np.arange(25.0)
    distribution = stats.nbinom(2, 1 / 3) if dispersion else stats.poisson(4)
    np.testing.assert_allclose(model.cdf(x[:, None])[:, 0], distribution.cdf(x), atol=1e-9)
    np.testing.assert_allclose(
        model.component_densities(x - 1)[0, 0], distribution.pmf(x - 1), atol=1e-9
    )
    found = np.bincount(np.minimum(model.sample(5000, 0)[0][:, 0], 10).astype(int))
    assert (
        stats.chisquare(found, 5000 * np.r_[distribution.pmf(x[:10]), distribution.sf(9)]).pvalue
        > 1e-4
    )


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32 - 1),
    n_rows=st.sampled_from([3, 300, 3000]),
    size=st.integers(1, 11),
    n_levels=st.integers(2, 5),
)
def test_levels_in_packs_of_any_length(seed, n_rows, size, n_levels):
    rng = np.random.default_rng(seed)
    probabilities = rng.dirichlet(np.ones(n_levels), (7, size))
    X = np.where(rng.random((n_rows, 7)) < 0.2, np.nan, rng.integers(n_levels, size=(n_rows, 7)))
    X[0] = np.arange(7) % n_levels
    family = TableMixture(families="categorical")
    distributions = {
        j: {"family": "categorical", "levels": range(n_levels), "probabilities": own}
        for j, own in enumerate(probabilities)
    }
    model = family.from_parameters(np.full(size, 1 / size), columns=distributions)
    # A fit joins columns with equally many levels in one group, whose rows are packed.
    families = result_of(model).model.families
    priors = np.concatenate([each.prior for each in families])
    joined = CategoricalFamily(priors, np.concatenate([each.commonest for each in families]))
    draw = {"weights": model.weights_[None], "probabilities": model.probabilities_[None]}
    change_result(
        model,
        model=Model((Group(joined, np.arange(7)),)),
        prediction_draws=PredictionDraws.of_point(draw),
    )
    logs = np.log(probabilities[np.arange(7), :, np.nan_to_num(X).astype(int)])
    expected = logsumexp((logs * ~np.isnan(X)[..., None]).sum(axis=1), axis=1) - np.log(size)
    np.testing.assert_allclose(model.score_samples(X), expected, atol=1e-10)


def test_a_table_of_every_family_with_missing_cells():
    shapes, probabilities = (
        np.array([[2.0, 3, 4], [9, 2, 3]]),
        np.array([[0.2, 0.3, 0.5], [0.7, 0.2, 0.1]]),
    )
    columns = {
        0: {"family": "categorical", "levels": [0, 1, 2], "probabilities": probabilities},
        1: {"family": "bernoulli", "levels": [0, 1], "probabilities": [[0.9, 0.1], [0.4, 0.6]]},
        2: {"family": "count", "means": [2, 9]},
        3: {"family": "student", "means": [0, 1], "scales": 2, "degrees_of_freedom": [3, 8]},
        4: {"family": "beta", "alpha": [2, 5], "beta": [4, 2]},
        5: {"family": "generalized_gaussian", "means": [0, 2], "scales": 1, "shapes": [1, 3]},
        6: {"family": "stable", "locations": [0, 3], "scales": 1, "alpha": 1.5, "beta": 0.2},
        (7, 8): {"family": "bivariate_beta", "shapes": shapes},
    }
    model = TableMixture.from_parameters([0.3, 0.7], columns=columns)
    X = model.sample(300, 0)[0]
    whole = X.T[..., None].copy()
    X[np.random.default_rng(0).random(X.shape) < 0.3] = np.nan
    terms = [
        np.log(probabilities.T[whole[0, :, 0].astype(int)]),
        stats.bernoulli.logpmf(whole[1], [0.1, 0.6]),
        stats.poisson.logpmf(whole[2], [2, 9]),
        stats.t.logpdf(whole[3], [3, 8], [0, 1], 2),
        stats.beta.logpdf(whole[4], [2, 5], [4, 2]),
        stats.gennorm.logpdf(whole[5], [1, 3], [0, 2]),
        stable.logpdf(whole[6], 1.5, 0.2, [0, 3]),
        *(stats.beta.logpdf(whole[7 + j], shapes[:, j], shapes[:, 2]) for j in range(2)),
    ]
    seen = ~np.isnan(X.T)[..., None]
    joint = np.log([0.3, 0.7]) + np.where(seen, terms, 0).sum(axis=0)
    dependence = bivariate_beta.logpdf(whole[7:].transpose(1, 2, 0), shapes) - terms[7] - terms[8]
    joint += seen[7] * seen[8] * dependence
    np.testing.assert_allclose(model.score_samples(X), logsumexp(joint, axis=1), atol=4e-4)


def test_a_missing_bivariate_beta_value_gets_its_conditional_mean():
    model, x = _one("bivariate_beta", 2, shapes=[[2, 3, 1.5]]), np.linspace(0, 1, 20_001)[1:-1]
    for other in (0.1, 0.9):
        density = bivariate_beta.pdf(np.c_[x, np.full(x.size, other)], [2, 3, 1.5])
        assert model.impute([[np.nan, other]])[0, 0] == pytest.approx(
            x @ density / density.sum(), abs=5e-4
        )


def test_a_rows_score_does_not_depend_on_its_neighbours():
    distribution = {"means": [[0, 0]], "scales": [[0.05, 0.2]], "degrees_of_freedom": 20}
    model = _with_steps(_one("student", 2, **distribution), [1, 1])
    X = np.random.default_rng(0).choice([0, 0, 1, 40, 90, 3000], (50, 2))
    np.testing.assert_array_equal(model.score_samples(X), [model.score_samples([x])[0] for x in X])
