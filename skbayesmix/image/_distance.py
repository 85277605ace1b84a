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
from skbayesmix.image._divergence import describe
from skbayesmix.image._jobs import as_they_come
from skbayesmix.image._kernels import earth_movers

_DIVERGENCES_PER_CALL = 200_000  # about a tenth of a second, so Ctrl-C gets through

Mixtures = tuple[Array, Array]  # weights and laws, as ``earth_movers`` takes them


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
    sources, sinks = _of_mixture("first", first), _of_mixture("second", second)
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
    """Yield the distances between checked signatures, a few rows at a time."""
    references = _of_signatures(Y)
    n_rows = max(1, _DIVERGENCES_PER_CALL // (Y[..., 0].size * X.shape[2]))
    jobs = (delayed(_block)(X[rows], references) for rows in gen_batches(len(X), n_rows))
    # Memory-mapped arguments would be read-only, which a kernel refuses.
    yield from as_they_come(jobs, check_n_jobs(n_jobs), prefer="threads", max_nbytes=None)


def _block(X: Array, references: list[Mixtures]) -> Array:
    pairs = zip(_of_signatures(X), references, strict=True)
    return np.sum([earth_movers(*queries, *others) for queries, others in pairs], axis=0)


def _pack(weights: Array, means: Array, scales: Array, shapes: Array) -> Mixtures:
    shares = weights / weights.sum(axis=1, keepdims=True)
    return np.ascontiguousarray(shares), np.ascontiguousarray(describe(means, scales, shapes))


def _of_signatures(signatures: Array) -> list[Mixtures]:
    """Return the mixtures of each sub-band."""
    bands = signatures.transpose(1, 3, 0, 2)
    return [_pack(band[0], *band[1:, ..., None]) for band in bands]


def _of_mixture(name: str, mixture: Any) -> Mixtures:
    if not isinstance(mixture, GGMixture):
        raise ValueError(
            f"{name} must be a fitted GGMixture; got {type(mixture).__name__}. For texture "
            "signatures use signature_distances."
        )
    check_is_fitted(mixture)
    parts = (mixture.weights_, mixture.means_, mixture.scales_, mixture.shapes_)
    return _pack(*(part[None] for part in parts))


def check_signatures(name: str, value: Any, n_bands: int | None = None) -> Array:
    """Return a new array of valid signatures, which have ``n_bands`` sub-bands if that is given."""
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
    if (wrong := np.abs(totals - 1) > 1e-3).any():
        raise ValueError(f"A sub-band's weights in {name} sum to {totals[wrong][0]:g}. {remedy}")
    return signatures
