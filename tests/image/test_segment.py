import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from examples.papers.segmentation import LEVELS, four_regions, noisy_regions
from examples.shared_data import load_image
from skbayesmix import BayesianBetaMixture, ComponentSearch, GGMixture
from skbayesmix.image import segment

pytestmark = pytest.mark.filterwarnings("error")

HALVES = np.tile(np.arange(40) // 20, (40, 1))
GREY = np.random.default_rng(0).normal(60 + 120 * HALVES, 8).round().astype(np.uint8)
COLOUR = np.dstack([GREY, 255 - GREY[::-1], GREY[:, ::-1]])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 5))]
)
@pytest.mark.parametrize("noise", [8, 15, 18])
def test_default_finds_four_regions_near_the_bayes_accuracy(noise, seed):
    image, truth, bayes = noisy_regions(500, noise, seed)
    labels, mixture = segment(image, random_state=seed)
    assert mixture.n_components_ == 4
    assert np.mean(labels == truth) > np.mean(bayes == truth) - 0.01


@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, shape: rng.laplace(0, 8, shape),
        lambda rng, shape: rng.uniform(-20, 20, shape),
        lambda rng, shape: 8 * rng.standard_t(4, shape),
        lambda rng, shape: rng.gamma(4, 4, shape) - 16,
    ],
    ids=["laplace", "uniform", "student", "skewed"],
)
def test_the_distribution_of_the_noise_earns_no_component(noise):
    truth = four_regions(300)
    image = (LEVELS[truth] + noise(np.random.default_rng(0), truth.shape)).round().clip(0, 255)
    labels, mixture = segment(image, random_state=0)
    assert mixture.n_components_ == 4
    nearest = np.abs(image[..., None] - LEVELS).argmin(axis=2)
    assert np.mean(labels == truth) > np.mean(nearest == truth) - 0.01


@pytest.mark.parametrize("seed", range(5))
def test_a_heap_of_clipped_noise_takes_no_component_from_overlapping_regions(seed):
    _, mixture = segment(noisy_regions(500, 20, seed)[0], random_state=seed)
    assert_allclose(mixture.means_[:, 0], LEVELS, atol=10)


def test_clipped_noise_is_no_region_but_a_white_object_is():
    truth = four_regions(200)
    noise = np.random.default_rng(0).normal(0, 12, truth.shape)
    clipped = (np.array([12, 90, 165, 240])[truth] + noise).round().clip(0, 255)
    assert np.mean(segment(clipped, random_state=0)[0] == truth) > 0.99
    white = np.where(truth == 3, 255, (60 + noise).round())
    assert_array_equal(segment(white, random_state=0)[0], truth == 3)


def test_smoothing_beats_any_rule_that_sees_one_pixel():
    image, truth, bayes = noisy_regions(200, 15, seed=0)
    labels, _ = segment(image, smoothing=1.5, random_state=0)
    assert np.mean(labels == truth) > 0.98 > np.mean(bayes == truth)


@pytest.mark.parametrize(
    "image",
    [
        GREY.tolist(),
        GREY[..., None],
        np.asfortranarray(GREY),
        GREY.astype(">u2") * 257,
        GREY.astype(np.int16) - 500,
        GREY.astype(np.float16),
        1e-6 * (GREY + np.random.default_rng(1).random(GREY.shape)),
        HALVES.astype(bool),
        np.dstack([GREY] * 3),
        COLOUR,
        COLOUR / np.float32(255),
        Image.fromarray(GREY).convert("RGB").quantize(),
    ],
)
def test_kinds_of_image(image):
    assert_array_equal(segment(image, max_components=3, random_state=0)[0], HALVES)


@pytest.mark.parametrize("image", [np.full((9, 9), 7), np.zeros((9, 9, 3)), [[0.5]]])
def test_a_constant_image_is_one_region(image):
    labels, mixture = segment(image, random_state=0)
    assert mixture.n_components_ == 1
    assert not labels.any()


def test_without_spatial_order_the_histogram_decides():
    rng = np.random.default_rng(0)
    assert segment(rng.normal(99, 9, (80, 80)).round(), random_state=0)[1].n_components_ == 1
    shuffled = rng.permutation(GREY.ravel()).reshape(GREY.shape)
    assert_array_equal(segment(shuffled, random_state=0)[0], shuffled > 120)


@pytest.mark.parametrize("smoothing", [0, 1])
def test_absent_pixels_are_labelled_minus_one_and_not_fitted(smoothing):
    keep = np.ones(GREY.shape, dtype=bool)
    keep[:12] = False
    spoilt = np.where(keep, GREY, 255).astype(np.uint8)
    spoilt.flags.writeable = False
    cases = [
        (spoilt, keep),
        (spoilt, 255 * keep),
        (np.where(keep, GREY, np.nan), None),
        (np.ma.array(spoilt, mask=~keep), None),
        (np.dstack([spoilt] * 3 + [255 * keep]), None),
    ]
    for image, mask in cases:
        labels, mixture = segment(image, mask=mask, smoothing=smoothing, random_state=0)
        assert_array_equal(labels, np.where(keep, HALVES, -1))
        assert_allclose(mixture.means_[:, 0], [60, 180], atol=1.5)


def test_a_given_mixture_is_cloned_and_fitted_as_if_to_every_pixel():
    estimator = GGMixture(2, random_state=0)
    labels, mixture = segment(GREY, estimator)
    assert not hasattr(estimator, "weights_")
    direct = estimator.fit(GREY.reshape(-1, 1))
    assert_array_equal(mixture.posterior_["means"], direct.posterior_["means"])
    assert_array_equal(labels.ravel(), direct.labels_)


def test_another_family():
    labels, mixture = segment(GREY, BayesianBetaMixture(2, support=(0, 255)), random_state=0)
    assert isinstance(mixture, BayesianBetaMixture)
    assert_array_equal(labels, HALVES)


def test_a_search_is_seeded_and_returned():
    search = ComponentSearch(GGMixture(algorithm="em"), [1, 2])
    labels, fitted = segment(GREY, search, smoothing=1, random_state=0)
    assert_array_equal(labels, HALVES)
    assert fitted.estimator.random_state is not None
    assert search.estimator.random_state is None


def test_thinning_barely_moves_the_fit():
    image = np.random.default_rng(0).normal(LEVELS[four_regions(150)], 8)
    estimator = GGMixture(4, algorithm="em", n_chains=1, random_state=0)
    thinned, full = (segment(image, estimator, max_values=most)[1] for most in (2000, None))
    assert (len(thinned.labels_), len(full.labels_)) == (2000, image.size)
    assert_allclose(thinned.means_, full.means_, atol=0.1)


@pytest.mark.parametrize("estimator", [None, GGMixture(2, algorithm="sem")])
def test_the_seed_fixes_the_fit(estimator):
    first, second = (segment(GREY, estimator, random_state=3)[1] for _ in range(2))
    assert_array_equal(first.means_, second.means_)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"image": GREY[0]}, r"image has shape \(40,\)"),
        ({"image": np.zeros((3, 9, 9))}, "at most 4 channels"),
        ({"image": np.zeros((0, 9))}, "at least one pixel"),
        ({"image": "board.png"}, "real numbers; got str"),
        ({"image": GREY * 1j}, "modulus"),
        ({"image": [[1, 2], [3]]}, "unequal length"),
        ({"image": [[1, np.inf]]}, r"infinity at pixel \[0, 1\]"),
        ({"image": GREY * np.nan}, "Every pixel of image"),
        ({"mask": HALVES[1:]}, r"mask .* \(39, 40\)"),
        ({"mask": 0 * HALVES}, "mask leaves no pixel"),
        ({"estimator": 3}, "estimator must be .* got 3"),
        ({"estimator": GGMixture}, "estimator must be"),
        ({"smoothing": -1}, "smoothing .* -1"),
        ({"max_components": 0}, "max_components .* 0"),
        ({"max_values": 0.5}, "max_values .* 0.5"),
        ({"random_state": "a"}, "random_state .* 'a'"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        segment(**{"image": GREY, **arguments})


@pytest.mark.parametrize("name", ["circuit_board", "sar_fields", "sar_rock"])
@pytest.mark.parametrize("seed", range(3))
def test_real_scenes_get_a_few_sizeable_regions(name, seed):
    labels, mixture = segment(load_image(f"{name}.png"), random_state=seed)
    assert 2 <= mixture.n_components_ <= 5
    assert np.bincount(labels.ravel(), minlength=mixture.n_components_).min() > 0.01 * labels.size
