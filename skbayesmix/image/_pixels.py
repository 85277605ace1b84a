"""Checks of images, and their conversion to pixels that a mixture can take."""

from typing import Any

import numpy as np

from skbayesmix._typing import Array

_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R 601


def read_image(name: str, image: Any) -> tuple[Array, Array]:
    """Return the pixels (height, width, 1 or 3) in their own type, and which of them are present.

    A pixel is absent if it is NaN in any channel, fully transparent, or masked in a masked array.
    """
    pixels = _as_numbers(name, _without_palette(image))
    if pixels.ndim not in (2, 3) or pixels.size == 0 or np.atleast_3d(pixels).shape[2] > 4:
        raise ValueError(
            f"{name} has shape {pixels.shape}. Give one image with at least one pixel, of shape "
            "(height, width), or (height, width, channels) with at most 4 channels."
        )
    pixels = np.atleast_3d(pixels)
    present = np.ones(pixels.shape[:2], dtype=bool)
    if np.ma.is_masked(image):
        present &= ~np.atleast_3d(image.mask).any(axis=2)
    if pixels.shape[2] in (2, 4):
        present &= pixels[..., -1] != 0
        pixels = pixels[..., :-1]
    if pixels.dtype.kind == "f":
        present &= ~np.isnan(pixels).any(axis=2)
        if (infinite := np.isinf(pixels).any(axis=2) & present).any():
            raise ValueError(
                f"{name} contains infinity at pixel {np.argwhere(infinite)[0].tolist()}. Replace "
                "it with NaN if it is missing."
            )
    if not present.any():
        raise ValueError(f"Every pixel of {name} is NaN, transparent or masked. Leave it out.")
    return pixels, present


def _without_palette(image: Any) -> Any:
    """Convert a Pillow image whose array would hold palette indices or inks."""
    return image.convert("RGBA") if getattr(image, "mode", None) in ("P", "PA", "CMYK") else image


def _as_numbers(name: str, image: Any) -> Array:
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
    """Return grey levels as floats less their median, which also stands in for absent pixels."""
    pixels, present = read_image(name, image)
    levels = pixels[present].astype(float)
    levels = (levels * _LUMA).sum(axis=1) if levels.shape[1] == 3 else levels[:, 0]
    grey = np.zeros(present.shape)
    grey[present] = levels - np.median(levels)
    return grey


def check_mixture(estimator: Any, *methods: str) -> None:
    """Refuse an ``estimator`` that is no instance of an estimator with these methods."""
    needed = ("get_params", "fit", *methods)
    if isinstance(estimator, type) or not all(hasattr(estimator, name) for name in needed):
        raise ValueError(
            f"estimator must be None or a mixture such as GGMixture(3), with the methods "
            f"{', '.join(needed)}; got {estimator!r}."
        )
