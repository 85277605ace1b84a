"""The probability of an interval, for components from far wider than it to far narrower."""

import numpy as np
import pytest
from scipy import special, stats

from skbayesmix import BayesianBetaMixture, BivariateBetaMixture, GGMixture, StableMixtureRJ
from skbayesmix._inference.adaptation.repeats import row_costs
from skbayesmix._inference.draws import from_states, log_densities
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.search.mode_search import ModeSearch
from skbayesmix.stats import stable
from tests.helpers import BOUNDED, CONTINUOUS, change_family, over, problem_of, simulate

CENTRE = 0.0137  # off every grid


def _scores(model, X, step):
    """Score rows under a given mixture, as if it had been fitted to rounded values."""
    change_family(model, resolution=np.full(model.n_features_in_, float(step)))
    if hasattr(model, "support_"):
        change_family(model, edge_widths=np.full((2, model.n_features_in_), step / 2))
    scores = model.score_samples(np.reshape(X, (len(X), -1)))
    assert np.isfinite(scores).all()
    return scores


def _assert_as_differences(model, cdf, sf, x, step, tolerance, least):
    low, high = x - step / 2, x + step / 2
    with np.errstate(over="ignore"):
        expected = np.where(cdf(x) > 0.5, sf(low) - sf(high), cdf(high) - cdf(low)) / step
    known = expected > least
    np.testing.assert_allclose(
        _scores(model, x, step)[known], np.log(expected[known]), 0, tolerance
    )


def _line(step, reach):
    return step * np.unique(np.r_[-40:41, np.rint(np.linspace(-reach, reach, 201) / step)])


@pytest.mark.parametrize("shape", [0.05, 0.3, 0.5, 1, 1.5, 2, 3, 8, 30])
def test_generalized_gaussian(shape):
    model = GGMixture.from_parameters([1], means=CENTRE, scales=1, shapes=shape)
    distribution, unit = stats.gennorm(shape, CENTRE), 1 if shape > 0.1 else 1e20
    for step in unit * np.array([1e-4, 0.003, 0.02, 0.1, 0.5, 2, 10, 300]):
        _assert_as_differences(
            model, distribution.cdf, distribution.sf, _line(step, 30 * unit), step, 2e-6, 1e-200
        )


def test_a_box_is_cut_by_the_intervals():
    model = GGMixture.from_parameters([1], means=0.2, scales=1, shapes=1000)
    probabilities = np.exp(_scores(model, [-2, -1, 0, 1, 2], 1))
    np.testing.assert_allclose(probabilities, [0, 0.15, 0.5, 0.35, 0], atol=5e-4)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (0.02, 0.05),
        (0.3, 3),
        (1, 1),
        (2, 5),
        (40, 0.4),
        (200, 200),
        (3e4, 1e4),
        (1, 1e6),
        (1e7, 3e7),
    ],
)
def test_beta(a, b):
    model, distribution = (
        BayesianBetaMixture.from_parameters([1], alpha=[a], beta=[b]),
        stats.beta(a, b),
    )
    for n_steps in (1, 4, 20, 100, 1000, 10_000):
        x = np.arange(n_steps + 1) / n_steps
        _assert_as_differences(
            model, distribution.cdf, distribution.sf, x, 1 / n_steps, 2e-6, 1e-200
        )


@pytest.mark.parametrize("alpha", [0.2, 0.5, 0.74, 0.76, 1, 1.5, 1.95, 2])
@pytest.mark.parametrize("beta", [0, 0.6, 1])
def test_stable(alpha, beta):
    model = StableMixtureRJ.from_parameters([1], locations=CENTRE, scales=1, alpha=alpha, beta=beta)

    def cdf(x):
        return stable.cdf(x, alpha, beta, CENTRE)

    def sf(x):
        return stable.cdf(-x, alpha, -beta, -CENTRE)

    for step in (1e-3, 0.02, 0.1, 0.5, 2, 10, 300):
        _assert_as_differences(model, cdf, sf, _line(step, 10), step, 1e-4, 1e-6)


def _boxes(shapes, X, step):
    """Integrate over the common gamma variable, on a fine and wide grid of its logarithm."""
    common, total = shapes[-1], sum(shapes)
    ends = np.log([stats.gamma.ppf(1e-14, common), stats.gamma.isf(1e-14, total)])
    logs, spacing = np.linspace(ends[0] - 5, ends[1] + 1, 1500, retstep=True)
    terms = np.tile(np.exp(stats.loggamma.logpdf(logs, common)), (len(X), 1))
    for a, x in zip(shapes, X.T, strict=False):
        with np.errstate(divide="ignore"):
            low, high = (
                np.exp(special.logit(np.clip(x + end, 0, 1))[:, None] + logs)
                for end in (-step / 2, step / 2)
            )
        upper = special.gammaincc(a, low) - special.gammaincc(a, high)
        terms *= (
            np.where(low > a, upper, special.gammainc(a, high) - special.gammainc(a, low)) / step
        )
    return spacing * terms.sum(axis=1)


@pytest.mark.parametrize(
    "shapes",
    [
        [2, 5],
        [0.3, 0.5, 0.4],
        [6, 20, 16],
        [40, 8, 1],
        [300, 200, 400],
        [0.5, 20, 200],
        [4e3, 9e3, 5e3],
        [3, 5, 8, 2, 6],
    ],
    ids=str,
)
def test_bivariate_beta(shapes):
    model = BivariateBetaMixture.from_parameters([1], shapes=[shapes])
    X = np.r_[model.sample(30, 0)[0], np.random.default_rng(0).random((10, len(shapes) - 1))]
    for step in (0.001, 0.02, 0.1, 0.25, 1):
        rounded = step * np.rint(X / step)
        expected = _boxes(shapes, rounded, step)
        found, known = _scores(model, rounded, step), expected > 1e-6
        depth = np.log(expected.max() / expected[known])
        errors = np.abs(found[known] - np.log(expected[known]))
        np.testing.assert_array_less(errors, 1e-4 * (2 + (depth / 3) ** 3))


@pytest.mark.parametrize("common", [1e-6, 1e-3, 0.02, 0.3, 0.99])
@pytest.mark.parametrize("own", [1e-5, 0.01, 1, 40])
def test_bivariate_beta_with_a_small_common_shape_has_beta_margins(own, common):
    model = BivariateBetaMixture.from_parameters([1], shapes=[[own, 0.05, common]])
    for n_steps in (1, 5, 30):
        x, step = np.arange(n_steps + 1) / n_steps, 1 / n_steps
        boxes = np.exp(_scores(model, np.dstack(np.meshgrid(x, x)).reshape(-1, 2), step)) * step**2
        expected = np.diff(stats.beta.cdf(np.r_[0, x + step / 2], own, common))
        np.testing.assert_allclose(boxes.reshape(x.size, -1).sum(axis=0), expected, 1e-3, 1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_subnormal_value_beside_a_rounded_column(sign):
    X = sign * np.array([[0, 0.25], [2e-313, 0.5], [1, 0.5], [0.5, 0.5]])
    model = BivariateBetaMixture(1, algorithm="em", support=sorted([0, sign]), resolution=[0, 0.25])
    assert np.isfinite(model.fit(X).score_samples(X)).all()


def test_far_rows_of_a_sharp_bivariate_beta_with_one_rounded_column():
    model = BivariateBetaMixture.from_parameters([1], shapes=[[16593, 831, 16630]])
    X = np.array([[0.05, 0.9], [0.95, 0.01], [0.45, 0.05]])
    points = model.score_samples(X)
    change_family(model, resolution=np.array([0.05, 0.0]))
    intervals = model.score_samples(X)
    # So far out, the mean over an interval lies between the density at its middle and at its near
    # end.
    assert np.all(points < intervals)
    assert np.all(
        intervals < np.maximum(*(_scores(model, X + [end, 0], 0) for end in (-0.025, 0.025)))
    )


@over(BOUNDED)
def test_a_diverged_proposal_is_evaluated_in_finite_time(cls):
    problem = problem_of(cls(), simulate(cls, 20)[0].round(1))
    problem = problem._replace(model=problem.model.for_scoring())  # whose shapes have no limit
    objective, size = Objective(problem.target(), 1), problem.model.dimension(1)
    vectors = np.outer([-800, -80, 80, 800], np.arange(size) == size - 1)
    assert np.all(objective.log_posteriors(vectors.astype(float))[[0, 2, 3]] == -np.inf)


def test_a_box_of_the_bivariate_beta_is_the_integral_of_its_density():
    model = BivariateBetaMixture.from_parameters([1], shapes=[[6, 20, 16]])
    nodes, weights = np.polynomial.legendre.leggauss(30)
    points = np.stack(np.meshgrid(0.4 + 0.1 * nodes, 0.6 + 0.1 * nodes), axis=-1).reshape(-1, 2)
    expected = np.exp(model.score_samples(points)) @ np.outer(weights, weights).ravel() / 4
    assert np.exp(_scores(model, [[0.4, 0.6]], 0.2)) == pytest.approx(expected, rel=5e-5)


@over(CONTINUOUS)
@pytest.mark.parametrize("n_rows", [100, 5000])
@pytest.mark.parametrize(("n_outliers", "tolerance"), [(0, 0.01), (10, 0.05)])
def test_the_quicker_rules_of_a_fit_keep_its_log_likelihood(cls, n_rows, n_outliers, tolerance):
    X, _ = simulate(cls, n_rows)
    reach = (0, 1) if cls in BOUNDED else (-30, 30)
    X[:n_outliers] = np.random.default_rng(0).uniform(*reach, X[:n_outliers].shape)
    for step in (0.002, 0.01, 0.025, 0.1) if cls in BOUNDED else (0.02, 0.1, 0.3, 1):
        problem = problem_of(cls(), step * np.rint(X / step))
        rng, rows = np.random.default_rng(0), problem.rows
        fitted = Objective(problem.target(), 2).evaluate(
            ModeSearch(problem, 2, 1, rng).modes()[0].state
        )
        precise = problem.model.for_scoring().compile(rows.values)
        expected = log_densities(precise, from_states([fitted.state]))[0] @ rows.counts
        assert fitted.log_likelihood == pytest.approx(expected, abs=tolerance)


def test_wide_boxes_count_as_dear_so_that_moves_are_not_repeated_as_if_they_were_cheap():
    X = simulate(BivariateBetaMixture, 200)[0]
    fine, coarse = (problem_of(BivariateBetaMixture(resolution=step), X) for step in (1e-4, 0.4))
    assert row_costs(coarse)[1] > 20 * row_costs(fine)[1]
