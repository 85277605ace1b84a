"""Training rows, merged so that inference sees each distinct row once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._numerics.grouping import dense_keys, group_rows
from skbayesmix._typing import Array


@dataclass(frozen=True)
class Encoded:
    """Rows as each part of a model has encoded them. Indexing selects rows."""

    groups: tuple[Any, ...]  # an array or a CSR matrix for each group
    covariates: Array  # for the weights
    constant_terms: Array | None = None  # the log density of columns that the model leaves out

    @classmethod
    def of_column(cls, values: Array) -> "Encoded":
        """Return the rows of a model that has a single column."""
        return cls((values.reshape(-1, 1),), np.empty((values.size, 0)))

    @property
    def column(self) -> Array | None:
        """Invert ``of_column``, or return None if these rows are anything more, or levels."""
        first = self.groups[0]
        is_column = isinstance(first, np.ndarray) and first.shape[1] == 1 and first.dtype == float
        return (
            first[:, 0] if is_column and len(self.groups) + self.covariates.shape[1] == 1 else None
        )

    def __len__(self) -> int:
        return len(self.covariates)

    def __getitem__(self, index: Any) -> "Encoded":
        terms = None if self.constant_terms is None else self.constant_terms[index]
        return Encoded(tuple(each[index] for each in self.groups), self.covariates[index], terms)


class Rows(NamedTuple):
    """Distinct rows, in an order that depends on their values alone, and how often each occurs."""

    values: Any  # an array at first, and ``Encoded`` once there is a model
    counts: Array


def are_whole(counts: Array) -> bool:
    """Tell whether no count has a fraction."""
    return bool(np.all(counts == np.floor(counts)))


def merge_rows(X: Array, weights: Array | None) -> Rows:
    """Drop rows of weight zero, sort the rest, and merge those that are equal."""
    if weights is None and X.shape[1] == 1:  # sorting values is much faster than sorting indices
        values, counts = np.unique(X[:, 0], return_counts=True)
        return Rows(values[:, None] + 0.0, counts.astype(float))
    if weights is not None:
        X, weights = X[weights > 0], weights[weights > 0]
    values, counts = merge_by(dense_keys(X), X, weights)
    values += 0.0  # no negative zero
    return Rows(values, counts)


def merge_by(keys: Array, values: Any, weights: Array | None) -> Rows:
    """Sort rows by their keys, and merge those whose keys are equal."""
    first, groups = group_rows(keys)
    if weights is not None and first.size < groups.size and not are_whole(weights):
        order = np.argsort(weights)  # so that the sums round alike in any order of the rows
        groups, weights = groups[order], weights[order]
    return Rows(values[first], np.bincount(groups, weights).astype(float))
