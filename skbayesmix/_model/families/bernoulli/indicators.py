"""Binary rows as sparse *indicators*.

Indicator j stands for a one in column j, and n_features + j for a missing value there. Dense and
sparse input give the same indicators, and so the same fit.
"""

from typing import Any

import numpy as np
from scipy import sparse

from skbayesmix._typing import Array

_KEY_SEED = 0x5EED


def _from_counts(indicators: Array, lengths: Array, n_features: int) -> Any:
    starts = np.concatenate([[0], np.cumsum(lengths)])
    shape = (lengths.size, 2 * n_features)
    return sparse.csr_matrix(
        (np.ones(indicators.size, dtype=np.int8), indicators, starts), shape=shape
    )


def to_indicators(X: Any, thresholds: Array) -> Any:
    """Return a CSR matrix (n_rows, 2 * n_features) of indicators. A one is above its threshold."""
    n_rows, n_features = X.shape
    if not sparse.issparse(X):
        present = np.hstack([thresholds < X, np.isnan(X)])
        indicators = np.broadcast_to(np.arange(2 * n_features, dtype=np.int32), present.shape)[
            present
        ]
        return _from_counts(indicators, np.count_nonzero(present, axis=1), n_features)
    rows = np.repeat(np.arange(n_rows), np.diff(X.indptr))
    missing, inverted = np.isnan(X.data), thresholds < 0
    kept = missing | ((X.data > thresholds[X.indices]) & ~inverted[X.indices])
    rows, indicators = rows[kept], (X.indices + n_features * missing)[kept]
    if inverted.any():  # implicit zeros are ones there, so those columns are dense in any form
        more_rows, columns = np.nonzero(X[:, inverted].toarray() > thresholds[inverted])
        rows = np.r_[rows, more_rows]
        indicators = np.r_[indicators, np.flatnonzero(inverted)[columns]]
    order = np.argsort(rows.astype(np.int64) * (2 * n_features) + indicators, kind="stable")
    return _from_counts(indicators[order], np.bincount(rows, minlength=n_rows), n_features)


def row_keys(Z: Any) -> Array:
    """Return a 128-bit hash of each row, as two columns."""
    salts = np.random.default_rng(_KEY_SEED).integers(2**64, size=(2, Z.shape[1]), dtype=np.uint64)
    keys = np.empty((Z.shape[0], 2), dtype=np.uint64)
    running = np.zeros(Z.nnz + 1, dtype=np.uint64)
    for column, salt in enumerate(salts):
        np.cumsum(salt[Z.indices], out=running[1:])  # overflow wraps, and differences undo it
        keys[:, column] = np.diff(running[Z.indptr])
    return keys
