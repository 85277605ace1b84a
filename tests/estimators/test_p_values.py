"""The mixture for p-values: its posterior, its rates, and the p-values that people have."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logsumexp, softmax
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from examples.benchmarks import discoveries
from examples.shared_data import load
from skbayesmix import ComponentSearch, MixtureClassifier, PValueMixture, plot
from tests.helpers import (
    assert_mean_within_error,
    assert_same_draws,
    assert_sound,
    quick,
    short_chains,
)
from tests.references import fit_and_check_evidence

TRUTH = PValueMixture.from_parameters([0.8, 0.2], alpha=0.3, beta=40)
X, LABELS = TRUTH.sample(5000, 0)


@pytest.fixture(scope="module")
def fitted():
    return PValueMixture(random_state=0).fit(X)


def _fit_quietly(X, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", "The chains have not converged")
        return quick(PValueMixture, 1, n_draws=200).fit(X, **options)


def test_the_density_and_the_local_rate_are_scipys():
    p = np.geomspace(1e-300, 0.999, 50)
    density = 0.8 + 0.2 * stats.beta.pdf(p, 0.3, 40)
    assert_allclose(TRUTH.score_samples(p[:, None]), np.log(density), atol=1e-9)
    assert_allclose(TRUTH.local_fdr(p[:, None]), 0.8 / density, rtol=1e-4)
    p = np.array([0.001, 0.01, 0.1])
    expected = 0.8 * p / (0.8 * p + 0.2 * stats.beta.cdf(p, 0.3, 40))
    assert_allclose(TRUTH.q_values(p[:, None]), expected, rtol=0.03)


# The rows, the settings, and the ends of each value's cell as the manual gives them.
FEW = np.c_[[1e-9, 0.003, 0.02, 0.3, 0.55, 0.9]]
PAIRS = np.array([[1e-4, 0.01], [0.02, np.nan], [0.4, 0.7], [0.9, 0.05]])
ROUNDED = np.c_[[0, 0, 0.1, 0.3, 0.6, 1]]
FLOORED = np.c_[[1e-4, 1e-4, 0.0123, 0.31, 0.77]]
PROBLEMS = {
    "exact": (FEW, {}, (FEW, FEW)),
    "two columns": (PAIRS, {}, (PAIRS, PAIRS)),
    "rounded": (ROUNDED, {"resolution": 0.1}, (ROUNDED - 0.05, ROUNDED + 0.05)),
    "floored": (FLOORED, {"resolution": 0}, (FLOORED * (FLOORED > 1e-4), FLOORED)),
}


def _weigh_prior_draws(ends, n_components, size=300_000):
    """Return the log likelihood and the null's share of draws from the manual's prior."""
    rng, (low, high) = np.random.default_rng(0), np.clip(ends, 0, 1)
    shape = (size, n_components, 1, low.shape[1])
    distribution = stats.beta(expit(rng.normal(-0.5, 1.5, shape)), 2 + rng.lognormal(1.5, 2, shape))
    means = (distribution.cdf(high) - distribution.cdf(low)) / np.where(low < high, high - low, 1)
    densities = np.where(
        np.isnan(low), 1, np.where(low < high, means, distribution.pdf(high))
    ).prod(axis=-1)
    null, weights = rng.beta(2, 1, (size, 1)), rng.dirichlet(np.ones(n_components), size)
    rows = null + (1 - null) * np.einsum("sk,skn->sn", weights, densities)
    return np.log(rows).sum(axis=1), null[:, 0]


@pytest.mark.parametrize("n_components", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_posterior_and_the_evidence_match_weighted_draws_from_the_prior(name, n_components):
    rows, options, ends = PROBLEMS[name]
    logs, null = _weigh_prior_draws(ends, n_components)
    importance, evidence = softmax(logs), logsumexp(logs) - np.log(logs.size)
    evidence += 3 * np.log(0.5) if name == "rounded" else 0  # half cells on the edges
    estimator = PValueMixture(n_components, n_chains=1, **options)
    _, draws = fit_and_check_evidence(estimator, rows, evidence, 3 * np.linalg.norm(importance))
    for power in (1, 2):
        mean = importance @ null**power
        error = 3 * np.linalg.norm(importance * (null**power - mean))
        assert_mean_within_error(draws["null_share"] ** power, mean, error)


def test_the_null_is_the_first_component(fitted):
    assert (fitted.n_components_, fitted.weights_.size, fitted.converged_) == (2, 3, True)
    assert fitted.null_share_ == fitted.weights_[0] == pytest.approx(0.8, abs=0.03)
    assert fitted.null_share_ == pytest.approx(fitted.posterior_["null_share"].mean())
    assert fitted.alpha_[0] == fitted.beta_[0] == 1
    assert np.all(fitted.posterior_["alpha"][:, :, 1:] < 1)
    assert_allclose(fitted.local_fdr(X), fitted.predict_proba(X)[:, 0], rtol=1e-4)
    assert_allclose(fitted.local_fdr(X), TRUTH.local_fdr(X), atol=0.08)
    assert_sound(fitted, X)


def test_q_values_are_the_null_share_times_scipys_adjusted_p_values(fitted):
    expected = fitted.null_share_ * stats.false_discovery_control(X[:, 0])
    assert_allclose(fitted.q_values(X), expected, rtol=1e-12)
    assert_array_equal(fitted.q_values(X[:3]), fitted.q_values(X)[:3])


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.floats(0, 1) | st.floats(-320, 0).map(lambda x: 10**x), min_size=2))
def test_both_rates_are_monotone(fitted, p):
    p = np.sort(np.r_[p, X[:200, 0], np.nextafter(X[:200, 0], 1)])[:, None]
    for rates in (fitted.local_fdr(p), fitted.q_values(p)):
        assert np.all(np.diff(rates) >= 0)
        assert 0 <= rates[0] <= rates[-1] <= 1


def _significant_digits(p):
    return np.array([[float(f"{value:.1e}")] for value in p[:, 0]])


# Each leaves the truth as it is, and has the step that should be read.
AS_SAVED = {
    "two decimals": (X.round(2), 0.01),
    "three decimals": (X.round(3), 0.001),
    "two significant digits": (_significant_digits(X), 0),
    "999 permutations": (np.ceil(1000 * X) / 1000, 0.001),
    "1,000 permutations, six decimals": ((np.ceil(1001 * X) / 1001).round(6), 1 / 1001),
    "floored": (np.maximum(X, 1e-4), 0),
    "zeros below a limit": (X * (X > 1e-6), 0),
    "ones and a zero": (np.r_[X, np.ones((10, 1)), [[0], [-1e-16], [1 + 2e-16]]], 0),
    "down to 1e-300": (np.r_[X, np.geomspace(1e-300, 1e-30, 10)[:, None], [[5e-324]]], 0),
    "gaps": (np.r_[X, np.full((500, 1), np.nan)], 0),
    "float32": (X.astype(np.float32), 0),
}


@pytest.mark.parametrize("name", AS_SAVED)
def test_p_values_as_people_have_them(name):
    rows, step = AS_SAVED[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = PValueMixture(random_state=0).fit(rows)
    assert model.resolution_[0] == pytest.approx(step, rel=1e-3)
    assert model.null_share_ == pytest.approx(0.8, abs=0.03)
    found = model.q_values(rows)[: len(X)] <= 0.1
    assert found.sum() > 700
    assert np.mean(LABELS[found] == 0) < 0.1 + 4.5 * np.sqrt(0.09 / found.sum())
    order = np.argsort(rows[:, 0])
    for rates in (model.local_fdr(rows), model.q_values(rows)):
        assert_array_equal(np.isnan(rates), np.isnan(rows[:, 0]))
        assert not np.any(np.diff(rates[order]) < 0)


@pytest.mark.parametrize("rows", [X, X.round(4)], ids=["exact", "rounded"])
@pytest.mark.parametrize("floor", [1e-3, 1e-2])
def test_a_floor_leaves_the_rates_above_it(rows, floor):
    model, p = _fit_quietly(np.maximum(rows, floor)), [[1.5 * floor]]
    assert model.local_fdr(p) == pytest.approx(TRUTH.local_fdr(p), rel=0.25)


def test_a_lone_underflow_is_a_discovery():
    model = _fit_quietly(np.r_[0, np.random.default_rng(0).random(5000)][:, None])
    assert max(model.q_values([[0]]), model.local_fdr([[0]])) < 1e-6


def test_a_light_row_counts_by_its_weight():
    rng = np.random.default_rng(0)
    rows, weights = np.sort(rng.random((1000, 1)), axis=0), rng.lognormal(0, 1.5, 1000)
    model = quick(PValueMixture, weight_type="sampling").fit(rows, sample_weight=weights)
    rates = rows[:, 0] * weights.sum() / weights.cumsum()
    expected = model.null_share_ * np.minimum.accumulate(rates[::-1])[::-1]
    assert_allclose(model.q_values(rows), expected, rtol=1e-6)


def test_rounding_makes_no_discoveries_of_nulls():
    rows = np.random.default_rng(0).random((5000, 1)).round(2)
    model = _fit_quietly(rows)
    assert model.null_share_ > 0.95
    assert model.q_values(rows).min() > 0.5


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (X[X[:, 0] < 0.5].round(2), "truncated: none is above 0.5"),
        (X[X[:, 0] > 0.05], "none is below 0.05"),
        (np.r_[X, 1 - X[LABELS == 1]], "rise toward 1"),
        (np.minimum(20 * X, 1), "rise toward 1"),
        (X**0.5 * (LABELS == 0)[:, None] + X * (LABELS == 1)[:, None], "rise toward 1"),
    ],
)
def test_warnings(rows, message):
    with pytest.warns(UserWarning) as caught:
        quick(PValueMixture).fit(rows)
    assert sum(bool(re.search(message, str(each.message))) for each in caught) == 1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (X[X[:, 0] < 0.05], "truncated: none is above 0.0"),
        (X[X[:, 0] < 0.1].round(3), "truncated: none is above 0.1"),
        (-np.log10(X), r"outside \[0, 1\] in column 0.*-log10"),
        (100 * X, r"outside \[0, 1\] in column 0.*percentages"),
    ],
)
def test_what_is_no_whole_list_of_p_values_is_refused(rows, message):
    with pytest.raises(ValueError, match=message):
        PValueMixture().fit(rows)


@pytest.mark.parametrize("n_rows", [100, 3000])
@pytest.mark.parametrize("shapes", [(1.5, 4), (1.2, 3), (1, 4), (1, 2), (3, 6), (5, 5)])
def test_a_null_that_is_not_uniform_gives_no_discoveries(shapes, n_rows):
    rows = np.random.default_rng(0).beta(*shapes, (n_rows, 1))
    with pytest.warns(UserWarning, match="does not look uniform") as caught:
        model = PValueMixture(n_draws=200, thin=1, random_state=0).fit(rows)
    assert not any("truncated" in str(each.message) for each in caught)
    assert stats.false_discovery_control(rows[:, 0]).min() > 0.05
    assert model.q_values(rows).min() > 0.05
    assert model.null_share_ > 0.8
    assert np.median(model.local_fdr(rows)) > 0.8


def test_signals_beside_such_a_null_are_found_and_nothing_else():
    rng = np.random.default_rng(0)
    rows = np.r_[rng.beta(0.1, 300, 300), rng.beta(1.5, 4, 2700)][:, None]
    with pytest.warns(UserWarning, match="does not look uniform"):
        is_found = quick(PValueMixture).fit(rows).q_values(rows) <= 0.05
    assert np.all(is_found >= (stats.false_discovery_control(rows[:, 0]) <= 0.05))
    assert is_found[300:].sum() < 0.05 * is_found.sum()


@pytest.mark.parametrize("n_rows", [2, 5, 30, 300])
@pytest.mark.parametrize("decimals", [1, 2, 16])
def test_valid_p_values_draw_none(n_rows, decimals):
    for seed in range(3):
        rows = TRUTH.sample(n_rows, seed)[0].round(decimals)
        assert 0 < _fit_quietly(rows).null_share_ < 1


def test_negative_values_are_refused(fitted):
    for method in (PValueMixture().fit, fitted.q_values, fitted.local_fdr):
        with pytest.raises(ValueError, match=r"Negative values.* not their logs"):
            method(np.log(X))


def test_counts_are_repeats_and_order_does_not_matter():
    counts = np.arange(300) % 3
    weighted = _fit_quietly(X[:300], sample_weight=counts)
    repeated = _fit_quietly(X[:300].repeat(counts, axis=0)[::-1])
    assert_same_draws(weighted, repeated)
    assert_allclose(weighted.q_values(X), repeated.q_values(X))


def test_sampling_weights_give_the_populations_share():
    probabilities = np.where(X[:, 0] < 0.05, 1.0, 0.25)
    is_kept = np.random.default_rng(1).random(len(X)) < probabilities  # seed 0 drew the rows
    model = PValueMixture(1, weight_type="sampling", random_state=0)
    model.fit(X[is_kept], sample_weight=1 / probabilities[is_kept])
    assert model.null_share_ == pytest.approx(0.8, abs=4.5 * model.posterior_["null_share"].std())


def test_several_tests_of_each_hypothesis():
    known = PValueMixture.from_parameters([0.7, 0.3], alpha=[[0.4, 0.6]], beta=[[8, 5]])
    rows, labels = known.sample(4000, 0)
    rows[::5, 1] = np.nan
    model = _fit_quietly(rows)
    assert model.null_share_ == pytest.approx(0.7, abs=0.04)
    found, by_one = model.q_values(rows) <= 0.1, stats.false_discovery_control(rows[:, 0]) <= 0.1
    assert found.sum() > 1.5 * by_one.sum()
    assert np.mean(labels[found] == 0) == pytest.approx(0.1, abs=4.5 * np.sqrt(0.09 / found.sum()))
    assert np.isnan([model.local_fdr([[np.nan] * 2]), model.q_values([[np.nan] * 2])]).all()


def test_the_common_methods(fitted):
    frame = pd.DataFrame(X, columns=["p"])
    search = ComponentSearch(quick(PValueMixture, n_draws=200), [1, 2]).fit(frame)
    assert search.n_components_ == 1
    assert_array_equal(search.summary().fits["n_parameters"], [3, 6])
    assert_array_equal(search.q_values(frame), search.best_estimator_.q_values(frame))
    assert search.get_feature_names_out().size == search.transform(frame).shape[1] == 2
    assert "Component 0 is the null" in str(fitted.summary())
    assert fitted.profile()["mean"].shape == (2, 3)
    assert fitted.to_arviz(X[:9]).posterior["null_share"].shape == (4, 1000)
    assert fitted.waic(X) == pytest.approx(-2 * len(X) * fitted.score(X), abs=20)
    assert_allclose(fitted.cdf(fitted.ppf([1e-6, 0.5]))[:, 0], [1e-6, 0.5], rtol=1e-8)
    assert fitted.impute([[np.nan]]) == pytest.approx(X.mean(), abs=0.01)
    assert np.mean(fitted.sample(5000, 0)[1] == 0) == pytest.approx(0.8, abs=0.04)
    assert plot.trace(fitted, "null_share").get_ylabel() == "null_share"
    grid = GridSearchCV(quick(PValueMixture), {"n_components": [1, "auto"]}, cv=2).fit(X)
    assert np.isfinite(grid.cv_results_["mean_test_score"]).all()


@pytest.mark.filterwarnings("ignore:The p-values in")
def test_a_classifiers_classes_share_their_floor():
    rows = np.maximum(X, 1e-5)
    classifier = MixtureClassifier(quick(PValueMixture, 1)).fit(rows, LABELS)
    assert classifier.score(rows, LABELS) > 0.93
    of_nulls = classifier.estimators_[0]
    assert of_nulls.local_fdr([[0]]) == of_nulls.local_fdr([[1e-5]])


@pytest.mark.filterwarnings("ignore:The null of the p-values")
@pytest.mark.usefixtures("p_values_from_any_numbers")
@pytest.mark.parametrize(
    "estimator",
    [
        quick(PValueMixture, n_draws=20, n_warmup=30),
        pytest.param(PValueMixture(), marks=pytest.mark.slow),
    ],
    ids=["short", "default"],
)
@short_chains
def test_estimator_checks(estimator):
    check_estimator(estimator)


def test_hedenfalk():
    model = PValueMixture(random_state=0).fit(load("hedenfalk_pvalues.csv", "p"))
    assert 0.62 < model.null_share_ < 0.72


@pytest.mark.slow
def test_false_discoveries_are_held_at_their_level_with_more_power():
    found, _ = discoveries.outcomes("Effects of 3 sds", 20, n_chains=2)
    rates, powers = found[..., 0, 0].ravel(), found[..., 1]
    assert rates.mean() < discoveries.LEVEL + 3 * rates.std() / rates.size**0.5
    assert np.all(powers[..., 0] >= powers[..., 1])
    assert powers[-1, :, 0].mean() > powers[-1, :, 1].mean() + 0.04


def test_p_values_floored_at_the_smallest_float_count_as_zeros():
    nulls = np.random.default_rng(0).random(200)
    floored, zeros = (np.r_[[least] * 5, nulls][:, None] for least in (5e-324, 0.0))
    model = quick(PValueMixture).fit(floored)
    assert_sound(model, floored)
    np.testing.assert_array_equal(model.local_fdr(floored), model.local_fdr(zeros))
    assert model.local_fdr(floored)[0] < 1e-6
