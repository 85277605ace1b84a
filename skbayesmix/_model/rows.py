"""Training rows, merged so that inference sees each distinct row once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._numerics.grouping import dense_keys, group_rows
from skbayesmix._typing import Array


@dataclass(frozen=True)
class Encoded:
    """Rows as each group of a model has encoded them. Indexing selects rows."""

    groups: tuple[Any, ...]  # for each group, an array or a CSR matrix with n_rows rows
    covariates: Array  # (n_rows, n_covariates): the columns that the weights depend on
    # (n_rows,): the log density of any columns that the model leaves out
    constant_terms: Array | None = None

    @classmethod
    def of_column(cls, values: Array) -> "Encoded":
        """Wrap encoded ``values`` (n_rows,) as the rows of a model that has a single column."""
        return cls((values.reshape(-1, 1),), np.empty((values.size, 0)))

    @property
    def column(self) -> Array | None:
        """The values (n_rows,) if the rows are one dense column of floats, and otherwise None.

        Rows that have covariates, or that hold the indices of levels, give None.
        """
        if len(self.groups) != 1 or self.covariates.shape[1]:
            return None
        (values,) = self.groups
        if isinstance(values, np.ndarray) and values.shape[1] == 1 and values.dtype == float:
            return values[:, 0]
        return None

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.covariates)

    def __getitem__(self, index: Any) -> "Encoded":
        """Return the rows that a slice, a mask or an index array selects."""
        groups = tuple(values[index] for values in self.groups)
        constant_terms = None if self.constant_terms is None else self.constant_terms[index]
        return Encoded(groups, self.covariates[index], constant_terms)


class Rows(NamedTuple):
    """Distinct rows, in an order that depends on their values alone, and how often each occurs."""

    values: Any  # an array (n_rows, n_features) at first, and ``Encoded`` once there is a model
    counts: Array  # (n_rows,): floats, which need not be whole under sample weights


def are_whole(counts: Array) -> bool:
    """Return whether all counts are whole numbers."""
    return bool(np.all(counts == np.floor(counts)))


def merge_rows(X: Array, weights: Array | None) -> Rows:
    """Return the sorted distinct rows of ``X``, each with the sum of its ``weights`` as its count.

    Rows of weight zero are dropped. Without weights, every row counts once.
    """
    if weights is None and X.shape[1] == 1:  # sorting values is much faster than sorting indices
        values, counts = np.unique(X[:, 0], return_counts=True)
        return Rows(values[:, None] + 0.0, counts.astype(float))
    if weights is not None:
        has_weight = weights > 0
        X = X[has_weight]
        weights = weights[has_weight]
    values, counts = merge_by(dense_keys(X), X, weights)
    values += 0.0  # turns a negative zero into a positive one
    return Rows(values, counts)


def merge_by(keys: Array, values: Any, weights: Array | None) -> Rows:
    """Sort the rows ``values`` by their ``keys`` (n_rows, n_keys), and merge rows with equal keys.

    A merged row's count is the sum of its rows' ``weights``, or their number without weights.
    """
    first_rows, merged_indices = group_rows(keys)
    has_repeats = first_rows.size < merged_indices.size
    if weights is not None and has_repeats and not are_whole(weights):
        order = np.argsort(weights)  # so that the sums round alike in any order of the rows
        merged_indices = merged_indices[order]
        weights = weights[order]
    return Rows(values[first_rows], np.bincount(merged_indices, weights).astype(float))
