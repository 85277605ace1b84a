"""Fractional counts and sampling weights."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import AdaBoostClassifier
from sklearn.utils.class_weight import compute_sample_weight

from examples.benchmarks import surveys
from skbayesmix import (
    BayesianBetaMixture,
    BernoulliMixture,
    ComponentSearch,
    GGMixture,
    MixtureClassifier,
    PValueMixture,
    TableMixture,
)
from tests.data.people import people
from tests.helpers import (
    ALL,
    assert_mean_within_error,
    assert_same_draws,
    assert_sound,
    over,
    quick,
    simulate,
)
from tests.references import DEFAULT_PRIORS, fit_and_check_evidence, weigh_prior_draws


def _unequal(n_rows, spread=0.7):
    return np.random.default_rng(1).lognormal(0, spread, n_rows)


@over([BayesianBetaMixture, GGMixture])
def test_fractional_counts_match_importance_sampling(cls):
    """These counts leave the quantiles as they are, from which the reference takes its prior."""
    X, counts = (
        np.array([[0.12], [0.2], [0.45], [0.7], [0.81]]),
        np.array([1.3, 0.1, 1.6, 0.3, 0.7]),
    )
    reference = weigh_prior_draws([(DEFAULT_PRIORS[cls], X)], 2, 600_000, counts)
    _, draws = fit_and_check_evidence(
        cls(n_chains=1, resolution=0, weight_type="count"), X, *reference.evidence, counts=counts
    )
    overall = (draws["weights"] * draws["means"][..., 0]).sum(axis=2)
    assert_mean_within_error(np.stack([overall, overall**2], axis=2), *reference.overall_mean)
    assert_mean_within_error(draws["weights"].max(axis=2), *reference.largest_weight)


def _label_free(X, weights, means):
    """Return functions of draws: the weights, some columns, and how far rows share a class."""
    joint = np.log(means) @ X.T + np.log1p(-means) @ (1 - X).T + np.log(weights)[..., None]
    rows = np.logaddexp(joint[..., 0, :], joint[..., 1, :])
    first, gaps = np.exp(joint[..., 0, :] - rows), means[..., 0, :] - means[..., 1, :]
    overall = np.einsum("...k,...kj->...j", weights, means)[..., :10]
    doubt = np.mean(first * (1 - first), axis=-1)
    scalars = np.stack([weights.max(axis=-1), np.mean(gaps**2, axis=-1), doubt], axis=-1)
    return np.concatenate([scalars, overall, overall**2, rows], axis=-1)


def _metropolis(X, counts, strength, n_chains, n_sweeps):
    """Return the last states of independent chains, in which the prior proposes each parameter."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet([1, 1], n_chains)
    means = rng.beta(strength, strength, (n_chains, 2, X.shape[1]))
    for _ in range(n_sweeps):
        parts = np.exp(np.log(2 * means) @ X.T + np.log(2 - 2 * means) @ (1 - X).T)
        value = np.log(np.einsum("ck,ckn->cn", weights, parts)) @ counts
        for j, column in enumerate(X.T):
            new, other = rng.beta(strength, strength, (n_chains, 2)), weights.copy()
            if j % 10 == 0:
                other = rng.dirichlet([1, 1], n_chains)
            old = means[:, :, j]
            trial = parts * np.where(
                column, (new / old)[..., None], ((1 - new) / (1 - old))[..., None]
            )
            found = np.log(np.einsum("ck,ckn->cn", other, trial)) @ counts
            passed = found - value > np.log(rng.random(n_chains))
            means[passed, :, j], parts[passed] = new[passed], trial[passed]
            weights[passed], value[passed] = other[passed], found[passed]
    return weights, means


@pytest.mark.slow
def test_over_200_parameters_they_match_a_sampler_without_allocations():
    rng, strength, n_chains = np.random.default_rng(0), 60, 2000
    X = (rng.random((16, 105)) < rng.beta(8, 8, (2, 105))[np.arange(16) % 2]) * 1.0
    counts = np.tile([0.1, 0.35, 0.6, 1.45, 2.3, 0.5, 0.8, 1.7], 2)
    theirs = _label_free(X, *_metropolis(X, counts, strength, n_chains, 150))
    expected, error = theirs.mean(axis=0), 4 * theirs.std(axis=0) / n_chains**0.5

    def ours(counts):
        model = BernoulliMixture(
            mean_prior=(strength, strength), weight_type="count", n_draws=4000, random_state=0
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _label_free(X, **model.fit(X, sample_weight=counts).posterior_)

    assert_mean_within_error(ours(counts), expected, error)
    with pytest.raises(AssertionError):  # the comparison is sharp enough to tell
        assert_mean_within_error(ours(np.rint(counts)), expected, error)


def test_fractional_counts_of_a_long_column_are_compressed_exactly():
    X = simulate(GGMixture, 3000)[0][:, :1]
    counts = 0.3 * _unequal(len(X))
    exact, ours = (
        GGMixture(compress=on, weight_type="count", resolution=0, random_state=0).fit(
            X, sample_weight=counts
        )
        for on in (False, True)
    )
    summary = exact.summary()
    error = 4.5 * summary["sd"] / np.sqrt(summary["ess"])
    assert_mean_within_error(ours.posterior_["weights"], exact.weights_, error[:2])
    assert ours.bic(X, counts) == pytest.approx(exact.bic(X, counts), abs=0.05)


@over(ALL)
def test_sampling_weights_have_no_unit_and_rows_no_order(cls):
    X, weights = simulate(cls, 120)[0], _unequal(120)
    X, order = np.r_[X, X[:40], X[:40]], np.random.default_rng(0).permutation(200)
    weights = np.r_[weights, _unequal(80, 0.4)]
    first = quick(cls, weight_type="sampling").fit(X, sample_weight=weights)
    assert_sound(first, X)
    for scale in (1e-6, 1e6, 1e30):
        other = quick(cls, weight_type="sampling").fit(
            X[order], sample_weight=scale * weights[order]
        )
        assert_same_draws(first, other)
        for name in ("aic", "bic", "icl", "waic", "entropy"):
            assert getattr(other, name)(X, scale * weights) == getattr(first, name)(X, weights)


@settings(max_examples=15)
@given(st.floats(1e-9, 1e9), st.sampled_from([BernoulliMixture, GGMixture]))
def test_equal_sampling_weights_are_no_weights(weight, cls):
    X = simulate(cls, 60)[0]
    model = quick(cls, weight_type="sampling").fit(X, sample_weight=np.full(60, weight))
    assert_same_draws(model, quick(cls).fit(X))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_the_spread_of_a_weighted_share_is_the_surveys_standard_error(layout):
    """The effective sample size alone would overstate the first by half, and understate another."""
    rng = np.random.default_rng(0)
    X = (rng.random((4000, 3)) < [0.5, 0.05, 0.3]) * 1.0
    weights = np.where(X[:, 0], 1.0, 6.0) * np.where(X[:, 1], 5.0, 1.0)
    X, shares = np.c_[X, np.ones(4000)], weights @ X / weights.sum()
    errors = np.sqrt(weights**2 @ (X[:, :3] - shares) ** 2) / weights.sum()
    model = BernoulliMixture(1, weight_type="sampling", random_state=0)
    draws = model.fit(layout(X), sample_weight=weights).posterior_["means"][:, :, 0, :3]
    assert_mean_within_error(draws, shares, 0.1 * errors)  # the prior's pull is below that
    assert_mean_within_error((draws - model.means_[0, :3]) ** 2, errors**2, 0.05 * errors**2)


@pytest.mark.slow
@pytest.mark.parametrize("design", surveys.DESIGNS)
def test_intervals_cover_the_population(design):
    size, probabilities = surveys.count_coverage(design, lambda w: ("sampling", w))
    assert 0.90 <= size <= 0.99
    assert 0.90 <= probabilities <= 0.99


@pytest.mark.slow
def test_unweighted_ones_do_not():
    assert surveys.count_coverage(next(iter(surveys.DESIGNS)), lambda w: ("count", None))[0] < 0.5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("cls", "n_columns"),
    [
        (GGMixture, 1),
        *(pytest.param(c, 3, marks=pytest.mark.slow) for c in (GGMixture, TableMixture)),
    ],
)
@pytest.mark.filterwarnings("ignore:The posterior leaves")
def test_a_heavy_row_gets_no_component_of_its_own(cls, n_columns, seed):
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(1000, n_columns)), rng.lognormal(0, 1, 1000)
    model = quick(cls, "auto", weight_type="sampling", max_components=4, n_draws=300)
    assert model.fit(X, sample_weight=weights).n_components_ == 1
    with pytest.raises(ValueError, match="no evidence"):
        model.log_marginal_likelihood()
    for algorithm in ("mcmc", "em"):
        search = ComponentSearch(model.set_params(algorithm=algorithm), [1, 2])
        assert search.fit(X, sample_weight=weights).n_components_ == 1


def test_the_criteria_count_the_effective_sample():
    X, weights = simulate(BernoulliMixture, 300)[0], _unequal(300)
    model = BernoulliMixture(algorithm="em", weight_type="sampling", random_state=0)
    model.fit(X, sample_weight=(weights := weights / weights.sum()))
    size, shares = 1 / np.sum(weights**2), model.predict_proba(X)
    effect = size * np.mean(weights**2 @ shares / (weights @ shares))
    expected = -2 * size * model.score(X, sample_weight=weights) + 13 * effect * np.log(size)
    assert model.bic(X, weights) == pytest.approx(expected, rel=1e-6)
    assert ComponentSearch(model, [1, 2, 3, 4]).fit(X, sample_weight=weights).n_components_ == 2


@over([*ALL, PValueMixture])
@pytest.mark.parametrize("mean", [1 / 300, 1, 5, 5000])
def test_fractions_are_sampling_weights_by_default(cls, mean):
    X = simulate(BayesianBetaMixture if cls is PValueMixture else cls, 300)[0]
    weights = mean * _unequal(300) / _unequal(300).mean()
    model, told = (quick(cls, 1, **kind) for kind in ({}, {"weight_type": "sampling"}))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The null of the p-values")
        assert_same_draws(*(each.fit(X, sample_weight=weights) for each in (model, told)))
    assert model.bic(X, weights) == told.bic(X, weights)


def test_survey_weights_that_average_five_give_the_surveys_standard_error():
    X = np.random.default_rng(0).random((1000, 1)) < 0.4
    weights = 5 * _unequal(1000) / _unequal(1000).mean()
    share = np.average(X[:, 0], weights=weights)
    expected = np.sqrt(np.sum((weights * (X[:, 0] - share)) ** 2)) / weights.sum()
    model = BernoulliMixture(1, random_state=0).fit(X, sample_weight=weights)
    assert model.posterior_["means"].std() == pytest.approx(expected, rel=0.1)


@over(ALL)
@pytest.mark.parametrize("n_columns", [1, None])
def test_large_whole_weights_of_single_rows_are_refused_until_their_type_is_given(cls, n_columns):
    X, y = simulate(cls, 300)
    X, weights = X[:, :n_columns], np.rint(1500 * _unequal(300))
    for estimator in (cls(1), ComponentSearch(cls(), [1]), MixtureClassifier(cls(1))):
        with pytest.raises(ValueError, match=r"weight_type='sampling'.*weight_type='count'"):
            estimator.fit(X, y, sample_weight=weights)
    narrow, wide = (
        quick(cls, 1, weight_type=kind).fit(X, sample_weight=weights).summary()["sd"][1]
        for kind in ("count", "sampling")
    )
    assert wide > 10 * narrow


@pytest.mark.parametrize("edges", [np.linspace(1, 7, 122), np.geomspace(1, 7, 122)])
def test_a_histogram_is_taken_as_counts(edges):
    middles, counts = (edges[1:] + edges[:-1]) / 2, np.rint(1e6 * np.diff(stats.norm.cdf(edges, 4)))
    model = quick(GGMixture, 1, shape=2).fit(middles[:, None], sample_weight=counts)
    assert model.posterior_["means"].std() == pytest.approx(1e-3, rel=0.4)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_kept", [7, 5])
def test_a_frequency_table_is_taken_as_counts_also_without_some_of_its_columns(layout, n_kept):
    cells = np.indices([2] * 7).reshape(7, -1).T
    counts = np.rint(1e6 * np.prod(np.where(cells, 0.4, 0.6), axis=1))
    model = quick(BernoulliMixture, 1).fit(layout(cells[:, :n_kept]), sample_weight=counts)
    np.testing.assert_allclose(model.means_, 0.4, atol=0.001)
    assert model.posterior_["means"].std() < 0.001


def test_an_oversampled_stratum_with_small_weights_does_not_hide_the_large_ones():
    weights = np.r_[np.full(60, 5), np.rint(1500 * _unequal(340))]
    with pytest.raises(ValueError, match="weight_type"):
        GGMixture().fit(simulate(GGMixture, 400)[0], sample_weight=weights)


def _nested_table(rng):
    states = rng.integers(12, size=50_000)
    return np.c_[states, states // 2, rng.integers([4, 2], size=(50_000, 2))]


def _items(rng):
    return rng.random((50_000, 12)) < 0.2


@pytest.mark.parametrize("simulate_rows", [_nested_table, _items])
def test_a_frequency_table_with_empty_or_suppressed_cells_is_taken_as_counts(simulate_rows):
    cells, counts = np.unique(simulate_rows(np.random.default_rng(0)), axis=0, return_counts=True)
    model = quick(TableMixture, 1, families="categorical")
    model.fit(cells[counts >= 10], sample_weight=counts[counts >= 10])
    assert model.posterior_["probabilities"].std(axis=(0, 1)).max() < 0.005


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_counts_with_rounding_error_in_uneven_bins_are_counts(dtype):
    edges = np.sort(np.random.default_rng(0).uniform(-3, 3, 40))
    X, counts = edges[1:, None], np.rint(2e4 * np.diff(stats.norm.cdf(edges)))
    rebuilt = (counts / counts.sum()).astype(dtype) * dtype(counts.sum())
    assert np.any(rebuilt != counts)
    assert_same_draws(*(quick(GGMixture).fit(X, sample_weight=w) for w in (rebuilt, counts)))


def test_a_class_whose_weights_are_whole_by_chance_has_sampling_weights_too():
    X, y = simulate(GGMixture, 150)
    weights = np.where(y, 3.0, 0.5)
    weighted, plain = (MixtureClassifier(quick(GGMixture, 1, resolution=0)) for _ in range(2))
    assert_same_draws(weighted.fit(X, y, weights).estimators_[1], plain.fit(X, y).estimators_[1])


@pytest.mark.parametrize("kind", ["count", "sampling"])
def test_weights_change_no_family_and_hide_no_identifier(kind):
    X, weights = people(), _unequal(200) / 400
    model = quick(TableMixture, weight_type=kind)
    assert model.fit(X, sample_weight=weights).families_ == model.fit(X).families_
    with pytest.raises(ValueError, match="identifier"):
        model.fit(X.assign(number=np.arange(200)), sample_weight=weights)


def test_the_number_of_classes_is_inferred_but_not_by_a_process():
    X, weights = simulate(BernoulliMixture, 400)[0], _unequal(400)
    model = BernoulliMixture("auto", n_components_prior="dirichlet_process", random_state=0)
    with pytest.raises(ValueError, match=r"Dirichlet process.*'geometric'"):
        model.fit(X, sample_weight=weights)
    model.set_params(n_components_prior="geometric", mean_prior=(1, 1))
    assert model.fit(X, sample_weight=weights).n_components_ == 2


def test_balanced_class_weights_change_only_the_priors():
    X, y = simulate(GGMixture, 150)
    weights, estimator = compute_sample_weight("balanced", y), quick(GGMixture, 1, resolution=0)
    weighted = MixtureClassifier(estimator).fit(X, y, sample_weight=weights)
    plain = MixtureClassifier(estimator, priors=[0.5, 0.5]).fit(X, y)
    np.testing.assert_allclose(weighted.class_prior_, 0.5)
    for ours, theirs in zip(weighted.estimators_, plain.estimators_, strict=True):
        assert_same_draws(ours, theirs)


def test_boosting_improves_on_one_classifier():
    X, y = load_breast_cancer(return_X_y=True)
    single = MixtureClassifier(quick(GGMixture, 1, shape=2))
    boosted = AdaBoostClassifier(single, n_estimators=15, random_state=0).fit(X, y)
    assert len(boosted.estimators_) > 5
    assert 1 - boosted.score(X, y) < (1 - single.fit(X, y).score(X, y)) / 2


def test_arviz_counts_each_row_as_often_as_it_occurs():
    X, counts = simulate(GGMixture, 30)[0], np.arange(30) % 3
    model = quick(GGMixture, weight_type="count").fit(X, sample_weight=counts)
    ours, theirs, half, plain = (
        model.to_arviz(*each).log_likelihood["X"].values
        for each in ([X, counts], [X.repeat(counts, axis=0)], [X, np.full(30, 0.5)], [X])
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    np.testing.assert_allclose(half, plain / 2)
    with pytest.raises(ValueError, match="Pass X too"):
        model.to_arviz(sample_weight=counts)
