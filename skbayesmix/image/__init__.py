"""Image segmentation, texture classification and retrieval with mixtures."""

from skbayesmix.image._classifier import TextureClassifier
from skbayesmix.image._distance import mixture_distance, signature_distances
from skbayesmix.image._segment import segment
from skbayesmix.image._signature import TextureSignature

__all__ = [
    "TextureClassifier",
    "TextureSignature",
    "mixture_distance",
    "segment",
    "signature_distances",
]
