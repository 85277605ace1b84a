"""The training rows and their weights, as every mixture reads them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.sample_weights import (
    are_sampling_weights,
    count_rows,
    to_counts,
    with_positive_weight,
)
from skbayesmix._data.table import Table
from skbayesmix._typing import Array


class TrainingRows(NamedTuple):
    """All the rows that ``fit`` was given, in their order."""

    values: Any  # (n_rows, n_features), dense or CSR
    counts: Array | None  # (n_rows,): the power of each row's density, or None if all are one
    columns: ColumnNames
    n_counted: int  # the number of rows that the weights stand for, with any that have no value
    has_sampling_weights: bool
    empty_columns: Array  # the positions of the columns in which no counted row has a value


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
    other_weights = np.where(is_empty, 0.0, 1.0 if weights is None else weights)
    return other_weights if other_weights.any() else weights


def read_training_rows(
    table: Table, given_weights: Array | None, weight_type: str, known_as_sampling: bool
) -> TrainingRows:
    """Return a table's values with the count of each row. A row without any value counts as none.

    ``known_as_sampling`` says that the table is part of one that has sampling weights.
    """
    weights = without_empty_rows(table.values, given_weights)
    counted_values = with_positive_weight(table.values, weights)[0]
    empty_columns = np.flatnonzero(count_missing(counted_values, 0) == counted_values.shape[0])
    if empty_columns.size == table.shape[1]:
        raise ValueError("Every value of X is missing (NaN), so there is nothing to fit.")
    is_sampling = are_sampling_weights(weight_type, weights, known_as_sampling)
    return TrainingRows(
        values=table.values,
        counts=to_counts(weights, is_sampling),
        columns=table.column_names,
        n_counted=count_rows(to_counts(given_weights, is_sampling), table.shape[0]),
        has_sampling_weights=is_sampling,
        empty_columns=empty_columns,
    )
