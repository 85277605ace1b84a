"""The encoder, which maps a user's table to the columns of a model and back.

An encoder is learned once from the training rows. The classes of a classifier and the candidates of
a search share one. Each family then centres and scales its own columns, and supplies the Jacobian.
"""

from dataclasses import dataclass
from itertools import chain
from typing import Any, Protocol

import numpy as np

from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.input_rules import InputRules, convert, refuse_non_finite
from skbayesmix._data.sample_weights import are_sampling_weights, check_weights, to_counts
from skbayesmix._data.schema import Schema
from skbayesmix._data.support import find_far_outside
from skbayesmix._data.table import Table
from skbayesmix._data.training import without_empty_rows
from skbayesmix._data.units import Units
from skbayesmix._data.unseen import NewRows
from skbayesmix._data.writing import to_table
from skbayesmix._typing import Array


class Coding(Protocol):
    """How the entries of a table become the numbers that a model takes."""

    def encode_training(self, table: Table, counts: Array | None) -> Any:
        """Return the training rows as numbers (n_rows, n_features), dense or CSR."""

    def encode_new(self, table: Table, columns: ColumnNames) -> NewRows:
        """Return rows for prediction as numbers, with the values that no training row had."""


@dataclass(frozen=True)
class PlainNumbers:
    """The coding of a table whose entries are the model's numbers already."""

    def encode_training(self, table: Table, counts: Array | None) -> Array:
        """Return the table's values unchanged."""
        return table.values

    def encode_new(self, table: Table, columns: ColumnNames) -> NewRows:
        """Return the table's values unchanged."""
        return NewRows(table.values)


@dataclass(frozen=True)
class Encoder:
    """Everything that is learned of a table's columns before any model is fitted."""

    rules: InputRules
    columns: ColumnNames
    coding: Coding
    units: Units
    empty_columns: Array  # the positions of the columns in which no training row had a value
    has_sampling_weights: bool = False  # whether the training weights were no counts of rows

    @property
    def schema(self) -> Schema | None:
        """The families and the levels of a `TableMixture`, or None for any other mixture."""
        return self.coding if isinstance(self.coding, Schema) else None

    def read(self, X: Any) -> Table:
        """Check rows for prediction, and return them as a table. A table is checked already."""
        if isinstance(X, Table):
            return X
        table = convert(X, self.rules)
        self.columns.check_same(table.column_names, self.rules.estimator_name)
        refuse_non_finite(table.values, self.columns, self.rules, self.empty_columns)
        return table

    def encode(self, X: Any) -> NewRows:
        """Return rows for prediction as numbers, with the values that the model cannot produce."""
        values, unseen = self.coding.encode_new(self.read(X), self.columns)
        outside = find_far_outside(values, self.units.support, self.empty_columns, self.columns)
        return NewRows(values, chain(outside, unseen))

    def decode(self, values: Array) -> Any:
        """Return a model's numbers (n_rows, n_features) as the kind of table that was fitted."""
        return values if self.schema is None else to_table(self.schema, values)

    def read_weights(
        self, table: Table, sample_weight: Any, weight_type: str, with_empty_rows: bool = False
    ) -> tuple[Array, bool]:
        """Return the count of each new row, and whether the weights are sampling weights.

        A row without any value has a count of zero, unless ``with_empty_rows`` is set.
        """
        weights = check_weights(sample_weight, table.row_index, table.shape[0])
        if not with_empty_rows:
            weights = without_empty_rows(table.values, weights)
        is_sampling = are_sampling_weights(weight_type, weights, self.has_sampling_weights)
        counts = to_counts(weights, is_sampling)
        return np.ones(table.shape[0]) if counts is None else counts, is_sampling
