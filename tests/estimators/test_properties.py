"""Seeded property-based tests."""

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate
from scipy.special import expit

from skbayesmix import BernoulliMixture, BivariateBetaMixture, PValueMixture
from tests.helpers import (
    ALL,
    BOUNDED,
    CONTINUOUS,
    UNBOUNDED,
    WITH_EM,
    WITH_NAN,
    as_densities,
    assert_same_draws,
    assert_sound,
    over,
    quick,
    short_chains,
    simulate,
)

SHORT = {"n_draws": 12, "n_warmup": 20}
sizes = st.sampled_from([1, 2, 3, "auto"])
seeds = st.integers(0, 2**32 - 1)


@st.composite
def tables(draw, cls):
    """Small tables with ties, extreme values and, where the family takes them, holes."""
    if cls is BernoulliMixture:
        cells = st.sampled_from([0, 1])
    elif cls in BOUNDED or cls is PValueMixture:
        cells = st.floats(0, 1)
    else:
        cells = st.floats(-1e12, 1e12) | st.integers(-3, 3)
    X = draw(arrays(float, st.tuples(st.integers(3, 25), st.integers(1, 3)), elements=cells))
    if cls in WITH_NAN or cls is PValueMixture:
        X[1:][draw(arrays(bool, X[1:].shape))] = np.nan
    return X


def _fit(estimator, X, sample_weight=None):
    """Fit, and discard an example of p-values that is rightly refused as a truncated list."""
    try:
        return estimator.fit(X, sample_weight=sample_weight)
    except ValueError as error:
        if "look truncated" in str(error):
            reject()
        raise


@over([*ALL, PValueMixture])
@settings(max_examples=60)
@given(data=st.data())
def test_any_table_gives_a_sound_fit(cls, data):
    X = data.draw(tables(cls))
    model = _fit(quick(cls, data.draw(sizes), **SHORT, random_state=data.draw(seeds)), X)
    assert_sound(model, X)
    assert np.isfinite(model.waic(X))
    assert len(model.summary()) > 0


@short_chains
@over(WITH_EM)
@settings(max_examples=40)
@given(data=st.data())
def test_any_table_gives_a_sound_point_estimate(cls, data):
    X, algorithm = (
        data.draw(tables(cls)),
        data.draw(st.sampled_from(["em", "sem", "saem", "mcem", "ice"])),
    )
    model = cls(
        data.draw(st.integers(1, 3)), algorithm=algorithm, max_iter=30, n_chains=1, random_state=0
    )
    assert_sound(model.fit(X), X)


@over([*ALL, PValueMixture])
@settings(max_examples=15)
@given(data=st.data())
def test_weights_equal_repeats_in_any_order(cls, data):
    X, n_components = data.draw(tables(cls)), data.draw(sizes)
    counts = data.draw(arrays(int, len(X), elements=st.integers(0, 3)))
    counts[0] = 3
    shuffled = np.random.default_rng(data.draw(seeds)).permutation(np.repeat(X, counts, axis=0))
    weighted = _fit(quick(cls, n_components, **SHORT), X, counts)
    assert_same_draws(weighted, quick(cls, n_components, **SHORT).fit(shuffled))


@over(UNBOUNDED)
@settings(max_examples=10)
@given(seed=seeds, power=st.integers(-200, 200))
def test_a_power_of_two_in_the_units_changes_nothing_but_the_units(cls, seed, power):
    X, factor = simulate(cls, 40, seed)[0], 2.0**power
    plain, scaled = (quick(cls, **SHORT).fit(rows) for rows in (X, factor * X))
    np.testing.assert_array_equal(scaled.labels_, plain.labels_)
    np.testing.assert_allclose(scaled.scales_, factor * plain.scales_)
    np.testing.assert_allclose(scaled.score(factor * X) + 2 * np.log(factor), plain.score(X))


@over([*CONTINUOUS, PValueMixture])
@settings(max_examples=8)
@given(seed=seeds, n_components=st.integers(1, 2))
def test_the_density_integrates_to_one_and_to_the_cdf(cls, seed, n_components):
    if cls is PValueMixture:  # whose density is infinite at zero
        X = cls.from_parameters([0.6, 0.4], alpha=0.4, beta=8).sample(150, seed)[0]
        x = expit(np.linspace(-200, 20, 20_001))
    elif cls in BOUNDED:
        X = simulate(cls, 150, seed)[0][:, :1]
        x = np.linspace(1e-9, 1 - 1e-9, 20_001)
    else:
        X = simulate(cls, 150, seed)[0][:, :1]
        x = np.sinh(np.linspace(-20, 20, 200_001))
    model = quick(cls, n_components, **SHORT).fit(X)
    areas = integrate.cumulative_simpson(np.exp(model.score_samples(x[:, None])), x=x, initial=0)
    if cls is PValueMixture:  # a small alpha puts mass below any grid
        areas += model.cdf([x[:1]])[0, 0]
    assert areas[-1] == pytest.approx(1, abs=3e-4)
    np.testing.assert_allclose(model.cdf(x[::500, None])[:, 0], areas[::500], atol=3e-4)


def _sum_over_all_whole_numbers(model):
    """Sum the probabilities of the nearby ones, and add the tails beyond them."""
    inner = np.exp(model.score_samples(np.arange(-200.0, 201)[:, None])).sum()
    return inner + 1 - np.diff(model.cdf([[-200.5], [200.5]]).ravel())[0]


@over(CONTINUOUS)
@settings(max_examples=25)
@given(data=st.data(), n_components=st.integers(1, 4), seed=seeds)
def test_the_probabilities_over_the_grid_sum_to_one(cls, data, n_components, seed):
    n_steps = data.draw(st.sampled_from([1, 2, 5, 20, 100]))
    shape = st.tuples(st.integers(5, 60), st.just(2 if cls is BivariateBetaMixture else 1))
    X = data.draw(arrays(float, shape, elements=st.integers(0, n_steps)))
    options = {"support": (0, n_steps)} if cls in BOUNDED else as_densities(cls)
    if cls in WITH_EM:
        options["algorithm"] = data.draw(st.sampled_from(["mcmc", "em"]))
    model = quick(cls, n_components, **SHORT, **options, resolution=1, random_state=seed).fit(X)
    if cls in UNBOUNDED:
        assert _sum_over_all_whole_numbers(model) == pytest.approx(1, abs=1e-3)
    else:
        grid = np.indices([n_steps + 1] * X.shape[1]).reshape(X.shape[1], -1).T
        assert np.exp(model.score_samples(grid)).sum() == pytest.approx(1, abs=1e-3)


@settings(max_examples=25)
@given(data=st.data(), n_components=st.integers(1, 3), n_steps=st.sampled_from([5, 20, 100]))
def test_the_probabilities_of_rounded_p_values_sum_to_one(data, n_components, n_steps):
    steps = data.draw(arrays(float, st.integers(5, 60), elements=st.integers(0, n_steps)))
    X = np.r_[0, steps][:, None] / n_steps  # with a zero, no heap above zero is taken as a floor
    model = _fit(quick(PValueMixture, n_components, **SHORT, resolution=1 / n_steps), X)
    densities = np.exp(model.score_samples(np.linspace(0, 1, n_steps + 1)[:, None]))
    assert densities.sum() / n_steps == pytest.approx(1, abs=1e-3)


@settings(max_examples=15)
@given(X=tables(BernoulliMixture), n_components=sizes)
def test_binary_probabilities_sum_to_one(X, n_components):
    patterns = (np.arange(2 ** X.shape[1])[:, None] >> np.arange(X.shape[1])) & 1
    model = quick(BernoulliMixture, n_components, **SHORT).fit(X)
    assert np.exp(model.score_samples(patterns)).sum() == pytest.approx(1)
