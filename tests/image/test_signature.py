import pickle
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import gennorm
from skimage import data
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline

from examples.papers import textures_quick
from skbayesmix import BayesianBetaMixture, GGMixture
from skbayesmix.image import TextureClassifier, TextureSignature, signature_distances
from skbayesmix.image._pyramid import sub_bands

pytestmark = pytest.mark.filterwarnings("error")

TILES = np.array([texture()[:32, :32] for texture in (data.brick, data.grass, data.gravel)])


def small(**parameters):
    return TextureSignature(n_levels=1, n_orientations=2, random_state=0).set_params(**parameters)


def spreads(signatures):
    weights, means, scales, shapes = np.moveaxis(signatures, -1, 0)
    return np.sqrt(np.sum(weights * (gennorm.var(shapes, scale=scales) + means**2), axis=-1))


def test_signatures_have_the_spread_of_their_sub_bands():
    image = data.gravel()[:128, :128]
    transformer = TextureSignature(contrast_invariance=0, n_levels=2, random_state=0)
    signature = transformer.fit_transform([image])[0]
    assert signature.shape == (transformer.n_bands_, 2, 4) == (10, 2, 4)
    assert_allclose(signature[..., 0], 0.5, atol=1e-3)
    assert np.all(signature[:, 0, 2] <= signature[:, 1, 2])
    # A shape of 1.5 overstates the spread of a band with light tails, by 4% for a Gaussian.
    assert_allclose(spreads(signature), [b.std() for b in sub_bands(image * 1.0, 2, 4)], rtol=0.08)


def test_stripes_fall_in_the_band_of_their_scale_and_direction():
    stripes = np.tile(np.cos(2 * np.pi * (np.arange(64) + 0.5) / 8), (64, 1))
    strongest = [np.argmax([b.std() for b in sub_bands(x, 3, 4)]) for x in (stripes, stripes.T)]
    assert strongest == [5, 7]


def test_opposite_edges_do_not_meet():
    ramp = np.tile(np.arange(64.0), (64, 1))
    assert max(np.abs(band).max() for band in sub_bands(ramp, 3, 4)[:5]) < 0.5


def test_a_signature_depends_on_its_image_alone():
    transformer = small(random_state=None).fit(TILES)
    assert_array_equal(transformer.transform(TILES[:0:-1]), transformer.transform(TILES)[:0:-1])


@pytest.mark.slow
def test_processes_change_nothing():
    assert_array_equal(small(n_jobs=2).fit_transform(TILES), small().fit_transform(TILES))


@pytest.mark.parametrize("invariance", [0, 0.5, 1])
def test_contrast_invariance(invariance):
    tile = TILES[1].astype(float)
    plain, harsh = small(contrast_invariance=invariance).fit_transform([tile, 4 * tile + 30])
    assert_allclose(harsh[..., 2], 4 ** (1 - invariance) * plain[..., 2])


def test_kinds_of_image_agree():
    tile = TILES[1].copy()
    tile.flags.writeable = False
    opaque = np.dstack([tile] * 3 + [np.full_like(tile, 255)])
    kinds = [tile.tolist(), tile.astype(np.float32), tile[..., None], opaque[..., :3], opaque]
    expected, *signatures = small().fit_transform([tile, *kinds])
    assert_allclose(signatures, [expected] * len(kinds))


def test_awkward_images_get_finite_signatures():
    tile = TILES[1]
    holed = tile.astype(float)
    holed[3, 4] = np.nan
    stripes, dot = np.tile(np.arange(8) % 2, (8, 1)), np.pad([[1]], 20)
    images = [tile, holed, tile[:9, :31], 0 * tile, 0 * tile + 9, tile > 120, stripes, dot]
    distances = signature_distances(small().fit_transform(images))
    assert np.isfinite(distances).all()
    assert distances[0, 1:3].max() < 0.05 < distances[0, 3:].min()
    assert distances[3, 4] == 0
    point_estimates = small(estimator=GGMixture(algorithm="em")).fit_transform(images)
    assert np.isfinite(signature_distances(point_estimates)).all()


@pytest.mark.parametrize("algorithm", ["mcmc", "sem", "saem", "mcem", "ice"])
def test_another_mixture(algorithm):
    estimator = GGMixture(3, algorithm=algorithm, n_chains=1, n_draws=50, n_warmup=50, max_iter=50)
    signatures = small(estimator=estimator).fit_transform(TILES[:2])
    assert signatures.shape == (2, 4, 3, 4)
    distances = signature_distances(signatures)
    assert distances[0, 1] > distances[0, 0] == 0
    assert estimator.random_state is None


def test_a_point_estimate_does_not_narrow_on_a_few_coefficients():
    estimator = GGMixture(2, shape=1.5, algorithm="em")
    signatures = small(estimator=estimator, n_levels=2, contrast_invariance=0).fit_transform(TILES)
    for tile, signature in zip(TILES, signatures, strict=True):
        for band, components in zip(sub_bands(tile.astype(float), 2, 2), signature, strict=True):
            weights, _, scales, shapes = components.T
            sums_of_squares = (band.size * weights + 1) * gennorm.var(shapes, scale=scales)
            assert sums_of_squares.min() > band.var()


def test_pipeline_clones_and_pickles_with_public_names():
    model = clone(make_pipeline(small(), TextureClassifier())).fit(TILES, ["a", "b", "c"])
    saved = pickle.dumps(model, protocol=0)
    assert set(re.findall(rb"skbayesmix[\w.]*", saved)) == {b"skbayesmix"}
    restored = pickle.loads(saved)
    assert restored.predict(TILES).tolist() == ["a", "b", "c"]
    assert_array_equal(restored[0].transform(TILES), model[1].signatures_)
    with pytest.raises(ValueError, match="Upgrade skbayesmix"):
        small().__setstate__({**small().__getstate__(), "_format": 99})


def test_progress_bar(capsys):
    small(verbose=1).fit_transform(TILES[:2])
    assert "2/2" in capsys.readouterr().err


def test_missing_pyrtools_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyrtools", None)
    with pytest.raises(ImportError, match=r"skbayesmix\[image\]"):
        small().fit(TILES)


@pytest.mark.parametrize(
    ("parameters", "X", "message"),
    [
        ({}, TILES[0], "one image"),
        ({}, np.zeros((32, 32, 3)), "one image"),
        ({}, [], "no image"),
        ({}, None, "list or an array of images"),
        ({}, ["tile.png"], r"X\[0\] must be an array"),
        ({}, [TILES[0], TILES[0] * np.nan], r"Every pixel of X\[1\]"),
        ({"n_levels": 5}, np.zeros((1, 64, 64)), "Lower n_levels to 4"),
        ({"n_levels": 0}, TILES, "n_levels .* 0"),
        ({"n_orientations": 17}, TILES, "n_orientations .* 17"),
        ({"contrast_invariance": 2}, TILES, "contrast_invariance .* 2"),
        ({"estimator": BayesianBetaMixture()}, TILES, "estimator must be None or a GGMixture"),
        ({"estimator": GGMixture(0)}, TILES, "n_components .* 0"),
        ({"n_jobs": 0}, TILES, "n_jobs .* 0"),
    ],
)
def test_bad_input_is_refused(parameters, X, message):
    with pytest.raises(ValueError, match=message):
        small(**parameters).fit_transform(X)


def test_transform_needs_fit():
    with pytest.raises(NotFittedError):
        small().transform(TILES)


@pytest.mark.slow
def test_quick_example_tells_its_textures_apart(capsys):
    textures_quick.main()
    rates = [float(rate) for rate in re.findall(r"([\d.]+)%", capsys.readouterr().out)]
    assert len(rates) == 3
    assert min(rates) > 85
