"""The training rows and their weights, as every mixture reads them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skbayesmix._data.inputs import check_weights, count_rows, name_columns, with_positive_weight
from skbayesmix._data.sample_weights import are_sampling_weights, to_counts
from skbayesmix._data.table import SharedEncoding, Table
from skbayesmix._typing import Array
from skbayesmix._warnings import warn


class TrainingRows(NamedTuple):
    """All the rows that ``fit`` was given, in their order."""

    values: Any  # (n_rows, n_features), dense or CSR
    counts: Array | None  # (n_rows,): the power of each row's density, or None if all are one
    n_counted: int  # the number of rows that the weights stand for, with any that have no value
    has_sampling_weights: bool
    empty_columns: Array  # the positions of those in which no counted row has a value
    shared: SharedEncoding  # what a classifier learned from the rows of all its classes


def count_missing(values: Any, axis: int) -> Array:
    """Count the NaN along one axis of a dense or CSR matrix."""
    if not sparse.issparse(values):
        return np.asarray(np.count_nonzero(np.isnan(values), axis=axis))
    entries = np.flatnonzero(np.isnan(values.data))
    if axis == 0:
        return np.bincount(values.indices[entries], minlength=values.shape[1])
    rows = np.searchsorted(values.indptr, entries, side="right") - 1
    return np.bincount(rows, minlength=values.shape[0])


def without_empty_rows(values: Any, weights: Array | None) -> Array | None:
    """Return the weights with zero for each row that has no value, unless no other row counts."""
    is_empty = count_missing(values, axis=1) == values.shape[1]
    if not is_empty.any():
        return weights
    others = np.where(is_empty, 0.0, 1.0 if weights is None else weights)
    return others if others.any() else weights


def _find_empty_columns(mixture: Any, table: Table, weights: Array | None) -> Array:
    values = with_positive_weight(table.values, weights)[0]
    empty = np.flatnonzero(count_missing(values, axis=0) == values.shape[0])
    if empty.size == table.shape[1]:
        raise ValueError("Every value of X is missing (NaN), so there is nothing to fit.")
    if empty.size and not table.shared:
        found = f"Every value is missing (NaN) in {name_columns(mixture, empty)}"
        warn(UserWarning(f"{found}. The fit and its predictions leave such columns out."))
    return empty


def read_training_rows(mixture: Any, table: Table, sample_weight: Any) -> TrainingRows:
    """Return a table's values with their counts. A row without any value counts as no row."""
    given_weights = check_weights(sample_weight, table.row_index, table.shape[0])
    weights = without_empty_rows(table.values, given_weights)
    empty_columns = _find_empty_columns(mixture, table, weights)
    is_sampling = are_sampling_weights(mixture, weights, table.shared.get("has_sampling_weights"))
    counts = to_counts(weights, is_sampling)
    n_counted = count_rows(to_counts(given_weights, is_sampling), table.shape[0])
    return TrainingRows(table.values, counts, n_counted, is_sampling, empty_columns, table.shared)
