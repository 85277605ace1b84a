"""Segmentation of an image by a mixture of its pixel values."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from sklearn.base import clone

from skbayesmix._checks import check_integer, check_number, is_auto
from skbayesmix._numerics.random import as_generator, draw_seed
from skbayesmix._typing import Array, Seed
from skbayesmix.image._clipping import unclipped
from skbayesmix.image._histogram import distinct_pixels, thin
from skbayesmix.image._pixels import check_mixture, read_image
from skbayesmix.image._regions import choose_mixture, nearby_pairs


def segment(
    image: Any,
    estimator: Any = None,
    *,
    channel_axis: int | str | None = "auto",
    alpha: bool | str = "auto",
    mask: Any = None,
    smoothing: float = 0.0,
    max_components: int = 8,
    max_values: int | None = 2000,
    random_state: Seed = None,
) -> tuple[Array, Any]:
    """Label each pixel with its most probable component in a mixture of the pixel values.

    By default, `GGMixture` is fitted by EM with more and more components, and the fit is kept
    whose components are best shared by pixels three apart. So noise within a region, whatever its
    distribution, earns no component. If nearby pixels are unrelated, BIC decides, with the image
    counted as at most 2,000 pixels.

    Parameters
    ----------
    image : array-like or PIL.Image.Image
        An image or a volume of booleans, integers or floats, which the mixture sees in their own
        units. Pixels that are NaN, masked or fully transparent are left out.
    estimator : mixture, optional
        Any mixture of this package, or a search over one. A clone of it is fitted.
    channel_axis : int, None or "auto", default="auto"
        The axis of the bands, of which there may be any number, or None if the image is grey.
        "auto" takes the shapes (height, width), and (height, width, channels) with up to four.
    alpha : bool or "auto", default="auto"
        Whether the last channel is opacity. "auto" says so of the last of two or four if more of
        it is opaque than translucent, and goes by the mode of a Pillow image.
    mask : array-like, optional
        True at the pixels to segment, in the shape of ``labels``.
    smoothing : float, default=0.0
        The standard deviation, in pixels, of a Gaussian blur of the membership probabilities. One
        or two turns the speckle of a noisy image into regions, at the cost of thin details.
    max_components : int, default=8
        The most components that the default considers.
    max_values : int or None, default=2000
        An image with more distinct values is fitted on this many pixels, evenly spaced in sorted
        order; None fits them all. An 8-bit grey image always fits in full.
    random_state : int, Generator or RandomState, optional
        The seed of the default mixture. If given, it also replaces that of ``estimator``.

    Returns
    -------
    labels : ndarray
        Each pixel's component, and -1 where it was left out, in the image's shape without channels.
    mixture : estimator
        The fitted mixture. It has a column for each band, or one if every pixel is grey.

    Examples
    --------
    >>> import numpy as np
    >>> from skbayesmix.image import segment
    >>> image = np.random.default_rng(0).normal([50] * 20 + [150] * 20, 10, size=(40, 40))
    >>> labels, mixture = segment(image, random_state=0)
    >>> mixture.n_components_, labels[0, [0, -1]].tolist()
    (2, [0, 1])
    """
    advice = ""
    if is_auto(channel_axis):
        advice = "It is used as a band. Pass alpha=False to say so, or alpha=True if it is opacity."
    pixels, present = read_image("image", image, channel_axis, alpha, advice)
    present = _apply_mask(present, mask)
    smoothing = check_number("smoothing", smoothing, 0, max(present.shape))
    max_components = check_integer("max_components", max_components, 1)
    if max_values is not None:
        max_values = check_integer("max_values", max_values, 1, " or None")
    rng = as_generator(random_state)
    seed = draw_seed(rng)
    if estimator is not None:
        check_mixture(estimator, "predict_proba" if smoothing else "predict")
    values, counts, index = distinct_pixels(pixels, present)
    fit_values, fit_counts = thin(values, counts, max_values)
    if estimator is None:
        pairs = nearby_pairs(values, index, present, rng)
        fit_values, fit_counts = unclipped(fit_values, fit_counts, pairs, rng)
        mixture = choose_mixture(fit_values, fit_counts, pairs, max_components, seed)
    else:
        mixture = _seeded_clone(estimator, None if random_state is None else seed)
        mixture.fit(fit_values, sample_weight=fit_counts)
    labels = np.full(present.shape, -1)
    if smoothing:
        labels[present] = _smoothed_labels(mixture.predict_proba(values), index, present, smoothing)
    else:
        labels[present] = mixture.predict(values)[index]
    return labels, mixture


def _apply_mask(present: Array, mask: Any) -> Array:
    """Return which pixels are both ``present`` and selected by the user's optional ``mask``.

    Raise ValueError if the mask has the wrong shape or type, or leaves no pixel.
    """
    if mask is None:
        return present
    mask = np.asarray(np.ma.filled(mask, 0))
    if mask.shape != present.shape or mask.dtype.kind not in "biuf":
        raise ValueError(
            f"mask must be booleans of the image's shape {present.shape}; got shape {mask.shape} "
            f"and dtype {mask.dtype}."
        )
    chosen = present & (np.nan_to_num(mask) != 0)
    if not chosen.any():
        raise ValueError("mask leaves no pixel that has a value. Make it True where to segment.")
    return chosen


def _seeded_clone(estimator: Any, seed: int | None) -> Any:
    """Return a clone in which any ``seed`` replaces every ``random_state``, also nested ones."""
    copy = clone(estimator)
    names = [name for name in copy.get_params() if name.split("__")[-1] == "random_state"]
    return copy if seed is None else copy.set_params(**dict.fromkeys(names, seed))


def _smoothed_labels(memberships: Array, index: Array, present: Array, sigma: float) -> Array:
    """Return each present pixel's most probable component after a Gaussian blur of the memberships.

    ``memberships`` (n_values, n_components) belongs to the distinct values, and ``index``
    (n_present,) gives each pixel's value. Only one component's plane is held at a time.
    """
    labels = np.zeros(index.size, dtype=int)
    best = np.zeros(index.size)
    plane = np.zeros(present.shape)
    for component, membership in enumerate(memberships.T):
        plane[present] = membership[index]
        blurred = gaussian_filter(plane, sigma)[present]
        labels[blurred > best] = component
        np.maximum(best, blurred, out=best)
    return labels
