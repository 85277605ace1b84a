"""Binary rows as sparse *indicators*.

Indicator j stands for a one in column j, and n_features + j for a missing value there. Dense and
sparse input give the same indicators, and so the same fit.
"""

from typing import Any

import numpy as np
from scipy import sparse

from skbayesmix._typing import Array

# Any fixed seed will do. It makes the hashes of rows, and so their order, the same in every run.
_KEY_SEED = 0x5EED


def _to_csr(indicators: Array, lengths: Array, n_features: int) -> Any:
    """Return a CSR matrix (n_rows, 2 * n_features) that has a one at each indicator.

    ``indicators`` lists the indicators of all rows end to end, and ``lengths`` (n_rows,) says how
    many each row has.
    """
    starts = np.concatenate([[0], np.cumsum(lengths)])
    shape = (lengths.size, 2 * n_features)
    return sparse.csr_matrix(
        (np.ones(indicators.size, dtype=np.int8), indicators, starts), shape=shape
    )


def to_indicators(X: Any, thresholds: Array) -> Any:
    """Return the CSR matrix (n_rows, 2 * n_features) of the ones and missing values in ``X``.

    ``X`` (n_rows, n_features) is dense or CSR. A value is a one if it is above its column's entry
    in ``thresholds`` (n_features,). The indicators of each row are in ascending order.
    """
    n_rows, n_features = X.shape
    if not sparse.issparse(X):
        present = np.hstack([thresholds < X, np.isnan(X)])
        candidates = np.broadcast_to(np.arange(2 * n_features, dtype=np.int32), present.shape)
        return _to_csr(candidates[present], np.count_nonzero(present, axis=1), n_features)

    missing = np.isnan(X.data)
    zero_is_one = thresholds < 0  # the columns in which an implicit zero is above the threshold
    kept = missing | ((X.data > thresholds[X.indices]) & ~zero_is_one[X.indices])
    rows = np.repeat(np.arange(n_rows), np.diff(X.indptr))[kept]
    indicators = np.where(missing, X.indices + n_features, X.indices)[kept]
    if zero_is_one.any():  # such columns are dense in any form
        more_rows, columns = np.nonzero(X[:, zero_is_one].toarray() > thresholds[zero_is_one])
        rows = np.r_[rows, more_rows]
        indicators = np.r_[indicators, np.flatnonzero(zero_is_one)[columns]]
    order = np.argsort(rows.astype(np.int64) * (2 * n_features) + indicators, kind="stable")
    return _to_csr(indicators[order], np.bincount(rows, minlength=n_rows), n_features)


def row_keys(Z: Any) -> Array:
    """Return a 128-bit hash of each row of a CSR matrix of indicators, as (n_rows, 2) integers.

    Each half of the hash is the sum, modulo 2**64, of a random number for each of the row's
    indicators.
    """
    salts = np.random.default_rng(_KEY_SEED).integers(2**64, size=(2, Z.shape[1]), dtype=np.uint64)
    keys = np.empty((Z.shape[0], 2), dtype=np.uint64)
    running = np.zeros(Z.nnz + 1, dtype=np.uint64)
    for column, salt in enumerate(salts):
        np.cumsum(salt[Z.indices], out=running[1:])  # overflow wraps, and differences undo it
        keys[:, column] = np.diff(running[Z.indptr])
    return keys
