"""The sub-bands of a steerable pyramid."""

from typing import Any

import numpy as np

from skbayesmix._extras import require
from skbayesmix._typing import Array

MOST_ORIENTATIONS = 16  # pyrtools' limit


def load_pyramids() -> Any:
    """Return ``pyrtools.pyramids``, or say how to install it."""
    return require("pyrtools", "TextureSignature", extra="image").pyramids


def check_size(name: str, shape: tuple[int, ...], n_levels: int) -> None:
    """Raise ValueError if an image of this shape is too small for a pyramid of ``n_levels``.

    Each level halves the sides, and the low-pass residual needs sides of four pixels.
    """
    max_levels = min(shape[:2]).bit_length() - 3
    if n_levels > max_levels:
        remedy = f"Lower n_levels to {max_levels}, or use" if max_levels >= 1 else "Use"
        raise ValueError(
            f"{name} is {shape[0]} x {shape[1]} pixels, which is too small for "
            f"n_levels={n_levels}. {remedy} images with sides of at least 2**{n_levels + 2}."
        )


def sub_bands(grey: Array, n_levels: int, n_orientations: int) -> list[Array]:
    """Return the sub-bands of a steerable pyramid of a grey image (height, width), as 2-D arrays.

    They are the high-pass residual, the oriented bands from fine to coarse, and the low-pass.

    The Fourier pyramid wraps round, so opposite edges would meet in a step that is no part of the
    texture. The image is therefore mirrored outwards, and the margin is cut from every band.
    """
    coarsest_stride = 2**n_levels
    margin = 2 * coarsest_stride
    widths = [(margin, margin + -side % coarsest_stride) for side in grey.shape]
    padded = np.pad(grey, widths, mode="symmetric")
    pyramid = load_pyramids().SteerablePyramidFreq(padded, n_levels, n_orientations - 1)
    bands = []
    for band in pyramid.pyr_coeffs.values():
        stride = len(padded) // len(band)
        inside = tuple(slice(margin // stride, (margin + side) // stride) for side in grey.shape)
        bands.append(band[inside] / stride**2)  # pyrtools multiplies by four at each level
    return bands
