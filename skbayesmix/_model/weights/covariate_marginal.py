"""The distribution of one covariate, summarised so that it shows no single row's value.

A covariate is described by some *scores*. One with a few values has an indicator of each value but
the first. Any other has a single normal score. Its values are put into groups of about equal
weight, and a value that many rows share is a group by itself. Each group holds an interval of the
standard normal distribution, and the map between values and scores is interpolated between the
groups.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import norm

from skbayesmix._numerics.grouping import count_values
from skbayesmix._typing import Array

_FEW_VALUES = 10
_N_GROUPS = 32
_FEWEST_ROWS = 3  # behind any number that is kept
_FARTHEST_SCORE = 8.0


def _group_values(sizes: Array, n_rows: Array) -> list[slice]:
    """Split sorted values into groups, given each value's weight and number of rows.

    A stretch between two common values is left out if it has too few rows for a group.
    """
    least_size = sizes.sum() / _N_GROUPS
    common = np.flatnonzero((sizes >= least_size) & (n_rows >= _FEWEST_ROWS)).tolist()
    groups = [slice(j, j + 1) for j in common]
    size_sums, row_sums = np.cumsum(np.r_[0, sizes]), np.cumsum(np.r_[0, n_rows])

    def end_of_group(start: int) -> int:
        by_size = np.searchsorted(size_sums, size_sums[start] + least_size)
        return int(max(by_size, np.searchsorted(row_sums, row_sums[start] + _FEWEST_ROWS)))

    for before, stop in pairwise([-1, *common, sizes.size]):
        start = before + 1
        while row_sums[stop] - row_sums[start] >= _FEWEST_ROWS:
            end = end_of_group(start)
            is_last = end >= stop or row_sums[stop] - row_sums[end] < _FEWEST_ROWS
            groups.append(slice(start, stop if is_last else end))
            start = groups[-1].stop
    return sorted(groups, key=lambda group: group.start) or [slice(0, sizes.size)]


class CovariateMarginal(NamedTuple):
    """One covariate's values, and their scores."""

    values: Array  # all of its values, or else the means of its groups, ascending
    # The rest is empty if the covariate has indicators.
    bounds: Array  # (n_groups + 1,): of the groups' intervals of the normal score
    is_single: Array  # (n_groups,): whether a group is one common value

    @classmethod
    def learn(
        cls, column: Array, counts: Array, n_rows: Array, n_levels: int
    ) -> "CovariateMarginal":
        """Summarise a column, given each entry's weight and the number of rows that it stands for.

        ``n_levels`` is zero unless the column holds the indices of levels.
        """
        if n_levels:
            return cls(np.arange(float(n_levels)), np.empty(0), np.empty(0, dtype=bool))
        values, sizes = count_values(column, counts)
        n_rows = count_values(column, n_rows)[1]
        if values.size <= _FEW_VALUES and n_rows.min() >= _FEWEST_ROWS:
            return cls(values, np.empty(0), np.empty(0, dtype=bool))
        groups = _group_values(sizes, n_rows)
        means = np.array([values[own] @ (sizes[own] / sizes[own].sum()) for own in groups])
        sums = np.cumsum([0.0, *(sizes[own].sum() for own in groups)])
        bounds = ndtri(sums / sums[-1]).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
        return cls(means, bounds, np.array([own.stop - own.start == 1 for own in groups]))

    @property
    def n_scores(self) -> int:
        """The number of its scores."""
        return 1 if self.bounds.size else self.values.size - 1

    def _group_scores(self) -> Array:
        """Return the mean normal score of each group."""
        shares = np.maximum(np.diff(norm.cdf(self.bounds)), np.finfo(float).eps)
        return np.clip(-np.diff(norm.pdf(self.bounds)) / shares, self.bounds[:-1], self.bounds[1:])

    def hidden_variances(self) -> Array:
        """Return the variance of each score within the groups, which ``scores`` cannot show."""
        if not self.bounds.size:
            return np.zeros(self.n_scores)
        return np.array([1 - np.diff(norm.cdf(self.bounds)) @ self._group_scores() ** 2])

    def scores(self, column: Array) -> Array:
        """Return the scores of some values, (n_rows, n_scores). Those of NaN are arbitrary."""
        column = np.nan_to_num(column)
        if self.bounds.size:
            return np.interp(column, self.values, self._group_scores())[:, None]
        nearest = np.searchsorted(self.values[:-1] / 2 + self.values[1:] / 2, column)
        return (nearest[:, None] == np.arange(1, self.values.size)).astype(float)

    def from_normal_scores(self, scores: Array) -> Array:
        """Return the values at some normal scores. A common value holds its whole interval."""
        centres = self._group_scores()
        starts = np.where(self.is_single, self.bounds[:-1], centres)
        ends = np.where(self.is_single, self.bounds[1:], centres)
        return np.interp(scores, np.c_[starts, ends].ravel(), self.values.repeat(2))
