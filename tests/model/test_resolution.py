import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.preprocessing import StandardScaler

from skbayesmix._model.intervals.resolution import find_grid

seeds = st.integers(0, 2**32 - 1)


def _step(x):
    values, counts = np.unique(np.asarray(x, dtype=float), return_counts=True)
    return find_grid(values, counts.astype(float))


@st.composite
def whole_numbers(draw):
    """Rounded normal or heavy-tailed values with many ties, some of them neighbours."""
    rng, sd = np.random.default_rng(draw(seeds)), draw(st.sampled_from([0.7, 2, 10, 60]))
    size = draw(st.sampled_from([200, 3000]))
    return np.rint(sd * rng.standard_t(draw(st.sampled_from([1.5, 50])), size))


@given(whole_numbers(), st.floats(-8, 8), st.floats(-300, 300), st.sampled_from(["f4", "f8"]))
def test_any_units_and_float32(x, log_step, origin, dtype):
    step = 10**log_step
    assert _step((step * (x + origin)).astype(dtype)) == pytest.approx(step, rel=1e-4)


@given(whole_numbers())
def test_standardised_values(x):
    assert _step(StandardScaler().fit_transform(x[:, None])) == pytest.approx(1 / x.std())


@given(whole_numbers(), seeds, st.integers(1, 3))
def test_a_few_values_off_the_grid(x, seed, n_strays):
    x[:n_strays] += np.random.default_rng(seed).uniform(0.06, 0.94, n_strays)
    assert _step(x) == 1


@given(whole_numbers(), st.sampled_from([0.02, 0.3]))
def test_gaps_filled_with_the_mean(x, share):
    x[: int(share * x.size)] = x.mean()
    assert _step(x) == pytest.approx(1, rel=0.01)


@given(seeds)
def test_converted_and_rounded_again(seed):
    inches = np.random.default_rng(seed).normal(68, 4, 500).round()
    for factor, digits in ((2.54, 1), (5 / 9, 1), (0.4536, 1), (1 / 255, 3)):
        assert _step(np.round(factor * inches, digits)) == pytest.approx(factor, rel=0.03)


@given(seeds)
def test_two_significant_digits_keep_their_small_values_apart(seed):
    rng = np.random.default_rng(seed)
    p = [float(f"{value:.2g}") for value in np.r_[rng.beta(0.3, 40, 300), rng.random(2700)]]
    assert _step(p) < 0.005


@given(seeds, st.sampled_from([30, 300, 3000]), st.sampled_from(["one row", "all rows", "a heap"]))
def test_repeats_of_exact_values_are_no_grid(seed, size, repeated):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    extra = {"one row": x[:1], "all rows": rng.choice(x, 2 * size), "a heap": np.zeros(9 * size)}
    assert _step(np.r_[x, extra[repeated]]) == 0


@pytest.mark.parametrize(
    ("values", "counts", "step"),
    [
        ([0, 1], [700, 300], 1),
        ([0, 0.3, 1], [700, 1, 300], 1),
        ([10, 20, 200], [300, 300, 300], 0),
        ([10, 20, 200], [300, 300, 3], 10),
        ([0, 1, 2, 3, 9], [850, 100, 40, 9, 1], 1),
        ([0, *range(11, 60), 100], [450, *[2] * 49, 450], 1),
        ([0.1, 0.2, 0.3, 0.1 + 0.2, 0.4], [5, 5, 5, 5, 5], 0.1),
    ],
)
def test_few_values_and_heaps(values, counts, step):
    assert _step(np.repeat(values, counts)) == pytest.approx(step)
