"""Checks of images, and their conversion to pixels that a mixture can take."""

from numbers import Integral
from typing import Any

import numpy as np

from skbayesmix._checks import check_flag, is_auto
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_LUMA = np.array([0.299, 0.587, 0.114])  # the weights of red, green and blue in grey: ITU-R 601
_MAX_AUTO_CHANNELS = 4  # a longer last axis may as well be that of a volume
# The values of alpha that may mean fully opaque, by the kind of NumPy type.
_OPAQUE = {"f": (1, 255, 65535), "i": (255, 65535), "u": (255, 65535), "b": (1,)}
# Pillow's modes whose arrays hold neither intensities nor plain alpha, and their conversions.
_CONVERTED = dict.fromkeys(["P", "PA", "RGBa"], "RGBA") | {"La": "LA"}
_CONVERTED |= dict.fromkeys(["CMYK", "YCbCr", "HSV", "LAB", "RGBX"], "RGB")


def read_image(
    name: str,
    image: Any,
    channel_axis: Any = "auto",
    alpha: Any = "auto",
    not_alpha_advice: str = "",
) -> tuple[Array, Array]:
    """Check an image, and return its pixels with the channels last and which pixels are present.

    Parameters
    ----------
    name : str
        What error messages call the image.
    image : array-like or PIL.Image.Image
    channel_axis, alpha
        As in ``segment``.
    not_alpha_advice : str
        If not empty, a second or fourth channel that turns out not to be alpha draws a warning
        that ends with this text.

    Returns
    -------
    pixels : ndarray of shape (..., n_channels)
        In the image's own type, without any alpha channel.
    present : ndarray of shape (...)
        False where a pixel is NaN in any channel, fully transparent, or masked in a masked array.
    """
    image, is_transparent, has_alpha = _from_pillow(image)
    pixels = _channels_last(name, _as_numbers(name, image), channel_axis)
    present = np.ones(pixels.shape[:-1], dtype=bool) & ~is_transparent
    if np.ma.is_masked(image):
        present &= ~_channels_last(name, image.mask, channel_axis).any(axis=-1)
    if not is_auto(alpha):
        has_alpha = check_flag("alpha", alpha)
    elif has_alpha is None and pixels.shape[-1] in (2, 4):
        has_alpha = _looks_like_alpha(pixels[..., -1][present], is_auto(channel_axis))
        if not_alpha_advice and not has_alpha:
            found = f"The last of {pixels.shape[-1]} channels is unlike alpha."
            warn(UserWarning(f"{found} {not_alpha_advice}"))
    if has_alpha:
        if pixels.shape[-1] == 1:
            raise ValueError(f"alpha=True leaves {name}, which has one channel, with none.")
        present &= pixels[..., -1] != 0
        pixels = pixels[..., :-1]
    if pixels.dtype.kind == "f":
        present &= ~np.isnan(pixels).any(axis=-1)
        infinite = np.isinf(pixels).any(axis=-1) & present
        if infinite.any():
            raise ValueError(
                f"{name} contains infinity at pixel {np.argwhere(infinite)[0].tolist()}. Replace "
                "it with NaN if it is missing."
            )
    if not present.any():
        raise ValueError(f"Every pixel of {name} is NaN, transparent or masked. Leave it out.")
    return pixels, present


def _from_pillow(image: Any) -> tuple[Any, Array, bool | None]:
    """Convert a Pillow image to a mode whose channels are intensities, with any alpha last.

    Return the image, a mask of the pixels that have its transparent colour (a scalar False if it
    has no such colour), and whether it has an alpha channel. Anything but a Pillow image is
    returned as it is, with None for the alpha channel.
    """
    if not hasattr(image, "getbands"):
        return image, np.array(False), None
    if image.mode in _CONVERTED:
        image = image.convert(_CONVERTED[image.mode])
    has_alpha = "A" in image.getbands()
    colour = image.info.get("transparency")
    if has_alpha or colour is None:
        return image, np.array(False), has_alpha
    pixels = np.atleast_3d(image)
    return image, (pixels == np.asarray(colour).astype(pixels.dtype)).all(axis=-1), has_alpha


def _channels_last(name: str, pixels: Array, channel_axis: Any) -> Array:
    """Return an image with its channels on the last axis, which is added if the image is grey.

    ``channel_axis`` is an axis, None for grey, or "auto". Raise ValueError, naming the image
    ``name``, if the shape is ambiguous or is not that of an image.
    """
    found = f"{name} has shape {pixels.shape}."
    if is_auto(channel_axis):
        if pixels.ndim > 3 or (pixels.ndim == 3 and pixels.shape[2] > _MAX_AUTO_CHANNELS):
            raise ValueError(
                f"{found} Give one image of shape (height, width), or (height, width, channels) "
                f"with at most {_MAX_AUTO_CHANNELS} channels. segment takes any other if "
                "channel_axis is the axis of its bands, or None for a grey volume."
            )
        channel_axis = -1 if pixels.ndim == 3 else None
    is_integer = isinstance(channel_axis, Integral) and not isinstance(channel_axis, bool)
    if not (channel_axis is None or (is_integer and -pixels.ndim <= channel_axis < pixels.ndim)):
        raise ValueError(
            f"{found} channel_axis must be one of its axes, None or 'auto'; got {channel_axis!r}."
        )
    pixels = pixels[..., None] if channel_axis is None else np.moveaxis(pixels, channel_axis, -1)
    if pixels.ndim < 3 or pixels.size == 0:
        raise ValueError(
            f"{found} Give an image with at least one pixel, and two axes beside any channels."
        )
    return pixels


def _looks_like_alpha(channel: Array, may_be_mask: bool) -> bool:
    """Return whether the values (n_pixels,) of an image's last channel look like opacity.

    They do if their maximum is a usual value for opaque, and more pixels are opaque than
    translucent. With ``may_be_mask``, they also do if they are all zero or one other value.
    """
    maximum = np.fmax.reduce(channel, initial=0)
    n_translucent = np.count_nonzero((channel != 0) & (channel < maximum))
    if maximum in _OPAQUE[channel.dtype.kind]:
        return bool(np.count_nonzero(channel == maximum) > n_translucent)
    return may_be_mask and not n_translucent


def _as_numbers(name: str, image: Any) -> Array:
    """Return an image as an array of booleans or real numbers. Errors call it ``name``."""
    try:
        pixels = np.asarray(image)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length. Give a rectangular array.") from error
    if pixels.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be an array of real numbers; got {type(image).__name__} with dtype "
            f"{pixels.dtype}. Load a file as an array; take the modulus of complex data."
        )
    return pixels


def read_grey(name: str, image: Any) -> Array:
    """Return an image's grey levels (height, width) less their median; absent pixels get zero.

    Three channels are weighted as red, green and blue, and any other number are averaged.
    """
    pixels, present = read_image(name, image)
    levels = pixels[present].astype(float)
    levels = (levels * _LUMA).sum(axis=1) if levels.shape[1] == 3 else levels.mean(axis=1)
    grey = np.zeros(present.shape)
    grey[present] = levels - np.median(levels)
    return grey


def check_mixture(estimator: Any, *methods: str) -> None:
    """Raise ValueError unless ``estimator`` is an instance with ``fit`` and the given methods."""
    needed = ("get_params", "fit", *methods)
    if isinstance(estimator, type) or not all(hasattr(estimator, name) for name in needed):
        raise ValueError(
            f"estimator must be None or a mixture such as GGMixture(3), with the methods "
            f"{', '.join(needed)}; got {estimator!r}."
        )
