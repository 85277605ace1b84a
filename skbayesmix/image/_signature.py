"""Texture signatures: a mixture for each sub-band of an image."""

from typing import Any, Self

import numpy as np
from joblib import delayed
from scipy.special import poch
from sklearn.base import TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from skbayesmix import GGMixture
from skbayesmix._checks import check_integer, check_n_jobs, check_number
from skbayesmix._numerics.random import as_generator, draw_seed
from skbayesmix._persistence import VersionedEstimator
from skbayesmix._progress import progress
from skbayesmix._typing import Array, Seed
from skbayesmix._warnings import holding_warnings, warn_each_once
from skbayesmix.image._jobs import results_in_order
from skbayesmix.image._pixels import read_grey, read_image
from skbayesmix.image._pyramid import MOST_ORIENTATIONS, check_size, load_pyramids, sub_bands

_BIN_WIDTH = 1 / 16  # of a sub-band's histogram, in its standard deviations
# A smaller standardised mean becomes zero, since equal means make a divergence ten times cheaper.
_NEGLIGIBLE_MEAN = 1e-3
_MIN_RELATIVE_SD = 1e-4  # of the image's; a fainter sub-band holds only rounding error
_SD_OF_BLANK_IMAGE = 1e-12  # is given to the sub-bands of a constant image


class TextureSignature(TransformerMixin, VersionedEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Describe each image by a generalized Gaussian mixture per sub-band of a steerable pyramid.

    Colour becomes grey. Each sub-band is centred, so brightness plays no part. Pixel values are
    not rescaled, so images to be compared need the same units. This needs the ``image`` extra.

    Parameters
    ----------
    estimator : GGMixture, optional
        The mixture to fit to the histogram of each sub-band. It sees the band standardised, so its
        priors are in standard deviations. Its ``random_state``, ``n_jobs`` and ``verbose`` are
        overridden, and its convergence warnings are not shown. In a point estimate, each
        component is widened as by one more coefficient with the variance of the band. The default
        is `default_estimator`.
    n_levels : int, default=3
        The pyramid's levels. An image needs sides of at least ``2 ** (n_levels + 2)`` pixels.
    n_orientations : int, default=4
        The oriented sub-bands in each level.
    contrast_invariance : float, default=0.5
        From 0 to 1. All sub-bands are divided by this power of the geometric mean of their
        standard deviations: 0 keeps an image's contrast, and 1 ignores it.
    n_jobs : int, optional
        The number of images to work on at once, in processes. It never changes the result.
    random_state : int, Generator or RandomState, optional
        The seed. Once fitted, an image always gets the same signature, in any batch.
    verbose : int, default=0
        Whether to show a progress bar.

    Attributes
    ----------
    estimator_ : GGMixture
        The unfitted mixture that is cloned for every sub-band, with its seed.
    n_bands_ : int
        ``n_levels * n_orientations``, and the two residuals.

    Examples
    --------
    >>> import numpy as np
    >>> from skbayesmix.image import TextureSignature
    >>> images = np.random.default_rng(0).normal(size=(2, 32, 32))
    >>> TextureSignature(n_levels=2, random_state=0).fit_transform(images).shape
    (2, 10, 2, 4)
    """

    def __init__(
        self,
        estimator: GGMixture | None = None,
        *,
        n_levels: int = 3,
        n_orientations: int = 4,
        contrast_invariance: float = 0.5,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        """Store the parameters, which ``fit`` checks."""
        self.estimator = estimator
        self.n_levels = n_levels
        self.n_orientations = n_orientations
        self.contrast_invariance = contrast_invariance
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @staticmethod
    def default_estimator() -> GGMixture:
        """Return the default mixture: a narrow and a wide half, both centred and of shape 1.5.

        Very different mixtures fit a sub-band equally well, and the earth mover's distance
        between them is large. The priors therefore leave only the two scales to the data.

        Returns
        -------
        GGMixture
        """
        return GGMixture(
            2,
            weight_concentration_prior=1e8,
            shape=1.5,
            mean_prior=(0.0, 1e-8),
            n_draws=100,
            n_warmup=40,
            n_chains=1,
            thin=1,
        )

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and the images, and fix the seed. Nothing is learned from X.

        Parameters
        ----------
        X : sequence of images
            As for `transform`.
        y : None
            Ignored.

        Returns
        -------
        self
        """
        n_levels, n_orientations, _ = self._check_settings()
        estimator = self.default_estimator() if self.estimator is None else self.estimator
        if not isinstance(estimator, GGMixture):
            raise ValueError(f"estimator must be None or a GGMixture; got {estimator!r}.")
        _check_images(X, n_levels)
        load_pyramids()
        seed = draw_seed(as_generator(self.random_state))
        self.estimator_ = clone(estimator).set_params(random_state=seed, n_jobs=1, verbose=0)
        self.n_bands_ = n_levels * n_orientations + 2
        return self

    def transform(self, X: Any) -> Array:
        """Return the signature of each image.

        Parameters
        ----------
        X : sequence of images
            An array (n_images, height, width) or (n_images, height, width, channels), or a list of
            images whose sizes may differ. NaN and transparent pixels take the image's median.

        Returns
        -------
        ndarray of shape (n_images, n_bands, n_components, 4)
            The weight, mean, scale and shape of each component, the narrowest first. The bands
            are the high-pass residual, the oriented ones from fine to coarse, and the low-pass.
        """
        check_is_fitted(self)
        n_levels, n_orientations, invariance = self._check_settings()
        images = _check_images(X, n_levels)
        jobs = (
            delayed(_signature)(image, self.estimator_, n_levels, n_orientations, invariance)
            for image in images
        )
        signatures = []
        with progress(len(images), "Signatures", self.verbose) as tick:
            # Fits this small spend most of their time in Python, so threads would not help.
            for signature in results_in_order(jobs, self.n_jobs):
                signatures.append(signature)
                tick(1)
        return np.array(signatures)

    def _check_settings(self) -> tuple[int, int, float]:
        """Check the parameters, and return n_levels, n_orientations and contrast_invariance."""
        check_n_jobs(self.n_jobs)
        check_integer("verbose", 1 if self.verbose is True else self.verbose or 0, 0)
        n_orientations = check_integer("n_orientations", self.n_orientations, 1)
        check_number("n_orientations", n_orientations, 1, MOST_ORIENTATIONS)
        invariance = check_number("contrast_invariance", self.contrast_invariance, 0, 1)
        return check_integer("n_levels", self.n_levels, 1), n_orientations, invariance

    def __sklearn_tags__(self) -> Any:
        """Tell scikit-learn that X is a 3-D array, which may hold NaN."""
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        return tags


def _check_images(X: Any, n_levels: int) -> list[Any]:
    """Return the images of X as a list, or raise ValueError if any is invalid or too small.

    All images are checked before any is fitted, and each warning is given once.
    """
    if isinstance(X, str) or not hasattr(X, "__len__") or getattr(X, "shape", None) == ():
        raise ValueError(f"X must be a list or an array of images; got {type(X).__name__}.")
    shape: tuple[int, ...] = getattr(X, "shape", ())
    if len(shape) == 2 or (len(shape) == 3 and shape[2] <= 4):
        raise ValueError(f"X has shape {shape}, which is one image. Put it in a list: [image].")
    if len(X) == 0:
        raise ValueError("X holds no image. Give at least one.")
    images = list(X)
    advice = "The grey level is the mean of all channels. Convert the images to grey to choose."
    with holding_warnings() as held:
        for index, image in enumerate(images):
            pixels, _ = read_image(f"X[{index}]", image, not_alpha_advice=advice)
            check_size(f"X[{index}]", pixels.shape, n_levels)
    warn_each_once(held)
    return images


def _signature(
    image: Any, estimator: GGMixture, n_levels: int, n_orientations: int, invariance: float
) -> Array:
    """Return one image's signature, (n_bands, n_components, 4).

    A clone of ``estimator`` is fitted to each standardised sub-band. Its means and scales are then
    put back in the image's units, and divided by the image's contrast to the power ``invariance``.
    The contrast is the geometric mean of the sub-bands' standard deviations.
    """
    grey = read_grey("X", image)
    bands = sub_bands(grey, n_levels, n_orientations)
    min_sd = _MIN_RELATIVE_SD * grey.std() or _SD_OF_BLANK_IMAGE
    sds = np.maximum([band.std() for band in bands], min_sd)
    standardised = [(band - band.mean()) / sd for band, sd in zip(bands, sds, strict=True)]
    signature = np.array([_fit_band(band, estimator) for band in standardised])
    factors = sds / np.exp(invariance * np.log(sds).mean())
    signature[..., 1:3] *= factors[:, None, None]
    return signature


def _fit_band(band: Array, estimator: GGMixture) -> Array:
    """Fit a clone of ``estimator`` to the histogram of a standardised sub-band.

    Return each component's weight, mean, scale and shape, (n_components, 4), the narrowest first.
    """
    bins, counts = np.unique(np.rint(band / _BIN_WIDTH), return_counts=True)
    mixture = clone(estimator)
    if mixture.resolution is None:
        mixture.resolution = _BIN_WIDTH
    with holding_warnings():  # chains this short seldom reach the ESS that a summary needs
        mixture.fit(_BIN_WIDTH * bins[:, None], sample_weight=counts)
    means = np.where(np.abs(mixture.means_) < _NEGLIGIBLE_MEAN, 0.0, mixture.means_)
    components = np.c_[mixture.weights_, means, mixture.scales_, mixture.shapes_]
    if mixture.algorithm != "mcmc":
        components[:, 2] = _regularised_scales(components, band.size)
    return components[np.argsort(components[:, 2], kind="stable")]


def _regularised_scales(components: Array, n_coefficients: int) -> Array:
    """Return the components' scales, as if each had one more coefficient with a variance of one.

    ``components`` (n_components, 4) has the weights, means, scales and shapes for a standardised
    sub-band of ``n_coefficients`` values. The highest maximum of the likelihood often gives a
    narrow component to a few coefficients that lie together by chance, and the divergences from all
    other components to that one would swamp the sum over the bands.
    """
    weights, _, scales, shapes = components.T
    counts = n_coefficients * weights
    variances_at_unit_scale = poch(1 / shapes, 2 / shapes)
    regularised: Array = np.sqrt((counts * scales**2 + 1 / variances_at_unit_scale) / (counts + 1))
    return regularised
