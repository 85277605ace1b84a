"""Earth mover's distances between mixtures, and between texture signatures."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from joblib import delayed
from sklearn.utils import gen_batches
from sklearn.utils.validation import check_is_fitted

from skbayesmix import GGMixture
from skbayesmix._checks import check_memory, check_n_jobs, check_values
from skbayesmix._model.families.generalized_gaussian.likelihood import MAX_SHAPE, MIN_SHAPE
from skbayesmix._typing import Array
from skbayesmix.image._divergence import pack_distributions
from skbayesmix.image._jobs import results_in_order
from skbayesmix.image._kernels import earth_movers

_DIVERGENCES_PER_CALL = 200_000  # about a tenth of a second, so Ctrl-C gets through

# The weights (n_mixtures, n_components) of a set of mixtures, and their components' distributions
# (n_mixtures, n_components, n_features, 4) from ``pack_distributions``.
Mixtures = tuple[Array, Array]


def mixture_distance(first: GGMixture, second: GGMixture) -> float:
    """Return the earth mover's distance from one generalized Gaussian mixture to another.

    Moving weight from component f of ``first`` to component g of ``second`` costs the
    Kullback-Leibler divergence KL(f || g), summed over columns. The distance is thus not
    symmetric, and is an upper bound on the divergence between the two mixtures.

    Parameters
    ----------
    first, second : GGMixture
        Fitted mixtures of the same columns, with any numbers of components.

    Returns
    -------
    float
        In nats, to about seven digits. A divergence that would overflow counts as 1e250.

    Examples
    --------
    >>> from skbayesmix import GGMixture
    >>> from skbayesmix.image import mixture_distance
    >>> first = GGMixture.from_parameters([0.5, 0.5], means=[0, 4], scales=1, shapes=2)
    >>> second = GGMixture.from_parameters([0.75, 0.25], means=[0, 4], scales=1, shapes=2)
    >>> round(mixture_distance(first, second), 6)
    4.0
    """
    sources = _pack_estimator("first", first)
    sinks = _pack_estimator("second", second)
    if first.n_features_in_ != second.n_features_in_:
        raise ValueError(
            f"first has {first.n_features_in_} columns and second has {second.n_features_in_}. "
            "Fit both to the same columns."
        )
    return float(earth_movers(*sources, *sinks)[0, 0])


def signature_distances(X: Any, Y: Any = None, *, n_jobs: int | None = None) -> Array:
    """Return the distance from each texture signature in X to each in Y.

    It is `mixture_distance`, summed over sub-bands.

    Parameters
    ----------
    X : array-like of shape (n_queries, n_bands, n_components, 4)
        Signatures from `TextureSignature`.
    Y : array-like of shape (n_references, n_bands, n_other_components, 4), optional
        By default X.
    n_jobs : int, optional
        The number of threads. It never changes the result.

    Returns
    -------
    ndarray of shape (n_queries, n_references)
    """
    X = check_signatures("X", X)
    Y = X if Y is None else check_signatures("Y", Y, X.shape[1])
    what = f"The distances of {len(X):,} signatures to {len(Y):,}"
    check_memory(len(X) * len(Y), what, "Pass X in batches, or use TextureClassifier.kneighbors.")
    return np.vstack(list(distance_blocks(X, Y, n_jobs)))


def distance_blocks(X: Array, Y: Array, n_jobs: int | None) -> Iterator[Array]:
    """Yield the distances from checked signatures X to Y, in blocks of shape (n_rows, len(Y))."""
    references = _pack_signatures(Y)
    n_rows = max(1, _DIVERGENCES_PER_CALL // (Y[..., 0].size * X.shape[2]))
    jobs = (delayed(_distances_to)(X[rows], references) for rows in gen_batches(len(X), n_rows))
    # Memory-mapped arguments would be read-only, which a kernel refuses.
    yield from results_in_order(jobs, check_n_jobs(n_jobs), prefer="threads", max_nbytes=None)


def _distances_to(X: Array, references: list[Mixtures]) -> Array:
    """Return the distances (len(X), n_references) from signatures X, summed over the sub-bands.

    ``references`` has the mixtures of the reference images for each sub-band.
    """
    pairs = zip(_pack_signatures(X), references, strict=True)
    return np.sum([earth_movers(*queries, *others) for queries, others in pairs], axis=0)


def _pack(weights: Array, means: Array, scales: Array, shapes: Array) -> Mixtures:
    """Return mixtures as the contiguous arrays that ``earth_movers`` takes; weights sum to one.

    ``weights`` has shape (n_mixtures, n_components), and the other arguments
    (n_mixtures, n_components, n_features).
    """
    shares = weights / weights.sum(axis=1, keepdims=True)
    return np.ascontiguousarray(shares), np.ascontiguousarray(
        pack_distributions(means, scales, shapes)
    )


def _pack_signatures(signatures: Array) -> list[Mixtures]:
    """Return each sub-band's mixtures, given signatures (n_images, n_bands, n_components, 4)."""
    return [
        _pack(weights, means[..., None], scales[..., None], shapes[..., None])
        for weights, means, scales, shapes in signatures.transpose(1, 3, 0, 2)
    ]


def _pack_estimator(name: str, mixture: object) -> Mixtures:
    """Return a fitted ``GGMixture`` as a set of one mixture. Errors call it ``name``."""
    if not isinstance(mixture, GGMixture):
        raise ValueError(
            f"{name} must be a fitted GGMixture; got {type(mixture).__name__}. For texture "
            "signatures use signature_distances."
        )
    check_is_fitted(mixture)
    parts = (mixture.weights_, mixture.means_, mixture.scales_, mixture.shapes_)
    return _pack(*(part[None] for part in parts))


def check_signatures(name: str, value: Any, n_bands: int | None = None) -> Array:
    """Return ``value`` as a new array of signatures (n_images, n_bands, n_components, 4).

    Raise ValueError, naming the argument ``name``, if its shape or a parameter is invalid, or if
    ``n_bands`` is given and differs from its number of sub-bands.
    """
    expected = f"{name} must be signatures of shape (n_images, n_bands, n_components, 4)"
    remedy = "Make them from images with TextureSignature."
    try:
        signatures = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}; got a ragged or non-numeric value. {remedy}") from error
    if signatures.ndim != 4 or signatures.shape[3] != 4 or signatures.size == 0:
        raise ValueError(f"{expected}; got shape {signatures.shape}. {remedy}")
    if n_bands not in (None, signatures.shape[1]):
        raise ValueError(
            f"{name} has {signatures.shape[1]} sub-bands, and is compared with signatures of "
            f"{n_bands}. Make both with the same n_levels and n_orientations."
        )
    limits = {
        "weights": (0, 1),
        "means": (-np.inf, np.inf),
        "scales": (np.finfo(float).tiny, np.inf),
        "shapes": (MIN_SHAPE / 2, MAX_SHAPE * 2),  # an estimate on a limit may be rounded past it
    }
    for values, (part, limit) in zip(np.moveaxis(signatures, 3, 0), limits.items(), strict=True):
        check_values(f"The {part} in the signatures {name}", values, values.shape, *limit)
    totals = signatures[..., 0].sum(axis=2)
    wrong = np.abs(totals - 1) > 1e-3
    if wrong.any():
        raise ValueError(f"A sub-band's weights in {name} sum to {totals[wrong][0]:g}. {remedy}")
    return signatures
