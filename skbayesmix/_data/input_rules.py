"""What an estimator accepts as X, and the checks that every table passes on its way in."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import sparse

from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.numbers import read_numbers
from skbayesmix._data.reading import as_table
from skbayesmix._data.table import Table
from skbayesmix._typing import Array

# Only numbers; numbers and the words for yes and no; or any text and categories.
InputKind: TypeAlias = Literal["numbers", "answers", "table"]


@dataclass(frozen=True)
class InputRules:
    """What an estimator accepts as X."""

    estimator_name: str  # for messages
    kind: InputKind
    allows_nan: bool
    allows_sparse: bool


def convert(X: Any, rules: InputRules) -> Table:
    """Return a frame, an array, a sparse matrix or a list as a table that may share its memory."""
    if rules.kind == "table":
        return as_table(X)
    takes_answers = rules.kind == "answers"
    return read_numbers(X, takes_answers, rules.allows_sparse, rules.estimator_name)


def read_training_table(X: Any, rules: InputRules) -> Table:
    """Check the rows that ``fit`` was given, and return them as a table."""
    if isinstance(X, Table):
        return X
    table = convert(X, rules)
    refuse_non_finite(table.values, table.column_names, rules, empty_columns=None)
    return table


def _unexpected_gaps(values: Array, empty_columns: Array | None) -> Array:
    """Mark the NaN in a dense matrix that a mixture which takes no gaps must refuse.

    Two kinds of gap are accepted, because they are left out whole: a column that was empty in
    training, and a row that lacks all of several values. For the training rows themselves,
    ``empty_columns`` is None.
    """
    is_gap = np.isnan(values)
    if empty_columns is None:
        is_empty = is_gap.all(axis=0)
        empty_columns = np.flatnonzero(is_empty & ~is_empty.all())
    if values.shape[1] - empty_columns.size > 1:
        is_gap[is_gap.all(axis=1)] = False
    is_gap[:, empty_columns] = False
    return is_gap


def refuse_non_finite(
    values: Any, columns: ColumnNames, rules: InputRules, empty_columns: Array | None
) -> None:
    """Refuse a dense or CSR matrix that holds infinity, or NaN where the rules allow none."""
    entries = values.data if sparse.issparse(values) else values
    is_wrong = np.isinf(entries)
    if not rules.allows_nan:
        is_wrong |= _unexpected_gaps(values, empty_columns)
    if not is_wrong.any():
        return
    if sparse.issparse(values):
        column = values.indices[is_wrong][0]
    else:
        column = is_wrong.any(axis=0).argmax()
    if rules.allows_nan:
        remedy = "Replace it with NaN if it is missing."
    else:
        remedy = f"{rules.estimator_name} takes no gaps or infinity: drop those rows."
    kind = "infinity" if np.isinf(entries[is_wrong][0]) else "NaN"
    raise ValueError(f"X contains {kind} in {columns.describe([column])}. {remedy}")
