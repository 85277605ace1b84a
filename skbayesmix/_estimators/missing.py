"""What the mixtures that sum out missing values have in common.

An estimator that takes ``impute`` as a method accepts NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from skbayesmix._checks import check_number
from skbayesmix._data.numbers import as_output
from skbayesmix._model.model import Group
from skbayesmix._typing import Array

_ENTRIES_PER_BATCH = 2_000_000


def _decode_by_family(group: Group, means: Array) -> Array:
    return group.family.decode_means(means)


def impute(self: Any, X: Any, *, power: float = 1.0) -> Any:
    """Return a copy of X with each NaN replaced by its mean given the rest of the row.

    The mean is averaged over draws and chains.

    Parameters
    ----------
    X : array-like of shape (n_samples, n_features)
        Rows with missing values.
    power : float, default=1.0
        From 0 to 1: the power of the observed cells' likelihood in weighing the components. With
        many related columns that likelihood is too sure of one component, and a lower power
        fills in better. Choose it on training rows with some cells hidden.

    Returns
    -------
    ndarray of shape (n_samples, n_features)
        Sparse if X is, and otherwise in the frame that `set_output` asks for, with X's names.
    """
    return as_output(self, X, with_means(self, X, power))


def with_means(
    mixture: Any, X: Any, power: float, decode: Callable[[Group, Array], Array] = _decode_by_family
) -> Any:
    """Return X as numbers, with a conditional mean in each gap. See ``write_conditional_means``."""
    X, power = mixture._check_new_rows(X), check_number("power", power, 0, 1)
    filled, predictors = X.copy(), mixture._predictors()
    if sparse.issparse(X):
        entries = np.flatnonzero(np.isnan(X.data))
        rows, columns = np.searchsorted(X.indptr, entries, side="right") - 1, X.indices[entries]
    else:
        rows, columns = np.nonzero(np.isnan(X))
    incomplete, slots = np.unique(rows, return_inverse=True)
    values, batch = np.empty(rows.size), max(1, _ENTRIES_PER_BATCH // X.shape[1])
    for first in range(0, incomplete.size, batch):
        own = X[incomplete[first : first + batch]]
        means = np.full(own.shape, np.nan)
        for predictor in predictors:
            predictor.write_conditional_means(predictor.model.encode(own), means, power, decode)
        part = slice(*np.searchsorted(slots, [first, first + batch]))
        values[part] = means[slots[part] - first, columns[part]]
    if sparse.issparse(X):
        filled.data[entries] = values
    else:
        filled[rows, columns] = values
    return filled
