"""Fills the gaps of new rows with their conditional means under a fitted mixture."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from skbayesmix._data.codes import codes_among
from skbayesmix._data.reading import as_frame
from skbayesmix._data.schema import Schema
from skbayesmix._data.writing import averaged_columns, fill_in
from skbayesmix._model.model import Group
from skbayesmix._numerics.special import TINY
from skbayesmix._results.result import Result
from skbayesmix._typing import Array

_ENTRIES_PER_BATCH = 2_000_000


def impute_numbers(result: Result, X: Any, power: float) -> Any:
    """Return a user's rows as numbers, dense or CSR, with a conditional mean in each gap."""
    return _with_conditional_means(result, X, power, _decode_by_family)


def impute_table(result: Result, X: Any, power: float) -> Any:
    """Return a copy of a user's table, of the same kind and types, with each gap filled."""
    schema = result.encoder.schema
    assert schema is not None
    frame = as_frame(X)
    if frame is not None:  # so that a lazy frame is collected only once
        X = frame
    table = result.encoder.read(X)
    decode = partial(_decode_in_table, schema, averaged_columns(table, schema))
    return fill_in(X, table, schema, _with_conditional_means(result, table, power, decode))


def _decode_by_family(group: Group, means: Array) -> Array:
    """Return a group's imputed values, given the means of its family's ``expected_values``."""
    return group.family.decode_means(means)


def _decode_in_table(schema: Schema, averaged: list[int], group: Group, means: Array) -> Array:
    """Return a group's imputed values in a table, given the means of its ``expected_values``.

    The ``averaged`` columns get the mean of their numeric levels, without any likely code for
    missing. Other columns of levels get the index of the likeliest level.
    """
    values = group.family.decode_means(means)
    for place, j in enumerate(group.columns.tolist()):
        if j in averaged:
            levels = np.array(schema.levels[j], dtype=float)
            is_answer = ~np.isin(levels, codes_among(levels))
            probabilities = means.reshape(len(means), -1, levels.size)[:, place, is_answer] + TINY
            sums = np.einsum("nl,l->n", probabilities, levels[is_answer])
            values[:, place] = sums / probabilities.sum(axis=1)
    return values


def _with_conditional_means(
    result: Result, X: Any, power: float, decode: Callable[[Group, Array], Array]
) -> Any:
    """Return a user's rows as numbers, dense or CSR, with each NaN replaced by its mean.

    The likelihood of a row's observed values is raised to ``power`` in weighing the components.
    ``decode`` turns the means of a group's ``expected_values`` into the values of its columns.
    """
    values = result.encoder.encode(X).values
    predictors = result.with_constants(result.density_predictor())
    if sparse.issparse(values):
        gap_entries = np.flatnonzero(np.isnan(values.data))
        gap_rows = np.searchsorted(values.indptr, gap_entries, side="right") - 1
        gap_columns = values.indices[gap_entries]
    else:
        gap_rows, gap_columns = np.nonzero(np.isnan(values))

    # The incomplete rows are done in batches, as their means are a dense matrix.
    incomplete_rows, row_of_gap = np.unique(gap_rows, return_inverse=True)
    fills = np.empty(gap_rows.size)
    batch_size = max(1, _ENTRIES_PER_BATCH // values.shape[1])
    for first in range(0, incomplete_rows.size, batch_size):
        batch = values[incomplete_rows[first : first + batch_size]]
        means = np.full(batch.shape, np.nan)
        for predictor in predictors:
            predictor.write_conditional_means(predictor.model.encode(batch), means, power, decode)
        gaps = slice(*np.searchsorted(row_of_gap, [first, first + batch_size]))
        fills[gaps] = means[row_of_gap[gaps] - first, gap_columns[gaps]]

    filled = values.copy()
    if sparse.issparse(values):
        filled.data[gap_entries] = fills
    else:
        filled[gap_rows, gap_columns] = fills
    return filled
