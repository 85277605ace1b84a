import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.stats import ks_2samp

from skbayesmix.image._clipping import unclipped
from skbayesmix.image._histogram import distinct_pixels
from skbayesmix.image._regions import nearby_pairs

pytestmark = pytest.mark.filterwarnings("error")


def restored(image):
    """Return the pixels that the default mixture is fitted to, as rows."""
    pixels, rng = np.atleast_3d(image), np.random.default_rng(0)
    present = np.ones(pixels.shape[:2], dtype=bool)
    values, counts, index = distinct_pixels(pixels, present)
    values, counts = unclipped(values, counts, nearby_pairs(values, index, present, rng), rng)
    return values.repeat(counts, axis=0)


@pytest.mark.parametrize("distribution", ["normal", "laplace"])
@pytest.mark.parametrize("step", [1.0, 0.25, 2.0**-30])
def test_both_tails_come_back_on_the_grid(distribution, step):
    truth = step * np.rint(
        getattr(np.random.default_rng(0), distribution)(0, 20, (300, 300)) / step
    )
    rows = restored(truth.clip(-35, 35))[:, 0]
    assert_array_equal(rows % step, 0)
    for sign in (-1, 1):
        tails = [each[sign * each >= 35] for each in (rows, truth)]
        assert ks_2samp(*tails).statistic < 0.1


def test_a_channel_is_restored_alone():
    image = np.random.default_rng(0).normal([10, 100, 100], 10, (60, 60, 3)).round().clip(0)
    rows = restored(image)
    assert np.mean(rows[:, 0] < 0) == pytest.approx(0.147, abs=0.03)
    assert_array_equal(np.sort(rows[:, 1:], axis=0), np.sort(image.reshape(-1, 3)[:, 1:], axis=0))


@pytest.mark.parametrize("heap", ["black region", "dead pixels"])
def test_other_heaps_stay(heap):
    rng = np.random.default_rng(0)
    if heap == "black region":
        image = rng.gamma(2, 10, (100, 100)).round() + 1
        image[:10] = 0
    else:
        image = rng.normal(100, 10, (100, 100)).round() * (rng.random((100, 100)) > 0.05)
    rows = restored(image)
    assert (rows.min(), np.sum(rows == 0)) == (0, np.sum(image == 0))


@given(st.integers(0, 2**32 - 1), st.floats(0.1, 50), st.floats(-2, 2), st.sampled_from([1, 3]))
def test_clipping_again_gives_the_image(seed, noise, level, n_channels):
    rng = np.random.default_rng(seed)
    image = (noise * rng.normal(level, 1, (20, 20, n_channels))).round().clip(0, 60)
    rows = restored(image)
    assert len(rows) == 400
    assert_array_equal(rows, np.rint(rows))
    channel = image[..., 0].ravel()
    assert_array_equal(np.sort(rows[:, 0].clip(channel.min(), channel.max())), np.sort(channel))


@pytest.mark.parametrize("between", [0, 3, 30])
def test_a_heap_with_too_few_pixels_before_the_far_end_stays(between):
    levels = np.repeat([0.0, 1, 2, 255], [20, between // 3, between - between // 3, 380 - between])
    image = np.random.default_rng(0).permutation(levels).reshape(20, 20)
    assert_array_equal(np.sort(restored(image)[:, 0]), levels)
