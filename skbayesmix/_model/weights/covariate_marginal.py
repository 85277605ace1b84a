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

# A numeric covariate with at most so many distinct values gets indicators, as levels do.
_FEW_VALUES = 10
# A group of values holds at least one over this number of the total weight.
_N_GROUPS = 32
# Every number that is kept rests on at least so many rows, so that it reveals no single row.
_FEWEST_ROWS = 3
# The outermost groups' intervals end at this normal score instead of at infinity.
_FARTHEST_SCORE = 8.0


def _group_values(weights: Array, n_rows: Array) -> list[slice]:
    """Split sorted distinct values into groups of about equal weight, and return their slices.

    ``weights`` and ``n_rows``, both (n_values,), are each value's total weight and number of rows.
    A *common* value, which has the weight and the rows of a whole group, is a group by itself.
    A stretch between two common values is left out if it has too few rows for a group.
    """
    min_weight = weights.sum() / _N_GROUPS
    common = np.flatnonzero((weights >= min_weight) & (n_rows >= _FEWEST_ROWS)).tolist()
    groups = [slice(j, j + 1) for j in common]
    weight_sums = np.cumsum(np.r_[0, weights])
    row_sums = np.cumsum(np.r_[0, n_rows])

    def end_of_group(start: int) -> int:
        """Return the first end that gives a group from ``start`` enough weight and rows."""
        by_weight = np.searchsorted(weight_sums, weight_sums[start] + min_weight)
        return int(max(by_weight, np.searchsorted(row_sums, row_sums[start] + _FEWEST_ROWS)))

    for before, stop in pairwise([-1, *common, weights.size]):
        start = before + 1
        while row_sums[stop] - row_sums[start] >= _FEWEST_ROWS:
            end = end_of_group(start)
            is_last = end >= stop or row_sums[stop] - row_sums[end] < _FEWEST_ROWS
            groups.append(slice(start, stop if is_last else end))
            start = groups[-1].stop
    return sorted(groups, key=lambda group: group.start) or [slice(0, weights.size)]


class CovariateMarginal(NamedTuple):
    """The distribution of one covariate, with the map between its values and their scores."""

    values: Array  # ascending: all values if they have indicators, or else the groups' means
    # The other two fields are empty if the covariate has indicators.
    bounds: Array  # (n_groups + 1,): the ends of the groups' intervals of the normal score
    is_single: Array  # (n_groups,): whether a group is one common value

    @classmethod
    def learn(
        cls, column: Array, counts: Array, n_rows: Array, n_levels: int
    ) -> "CovariateMarginal":
        """Summarise the distribution of a ``column`` (n_entries,), in which NaN is missing.

        ``counts`` is each entry's weight, and ``n_rows`` is the number of training rows behind it.
        ``n_levels`` is zero unless the column holds the indices of levels.
        """
        if n_levels:
            return cls(np.arange(float(n_levels)), np.empty(0), np.empty(0, dtype=bool))
        values, weights = count_values(column, counts)
        n_rows = count_values(column, n_rows)[1]
        if values.size <= _FEW_VALUES and n_rows.min() >= _FEWEST_ROWS:
            return cls(values, np.empty(0), np.empty(0, dtype=bool))
        groups = _group_values(weights, n_rows)
        means = [values[group] @ (weights[group] / weights[group].sum()) for group in groups]
        sums = np.cumsum([0.0, *(weights[group].sum() for group in groups)])
        bounds = ndtri(sums / sums[-1]).clip(-_FARTHEST_SCORE, _FARTHEST_SCORE)
        is_single = [group.stop - group.start == 1 for group in groups]
        return cls(np.array(means), bounds, np.array(is_single))

    @property
    def n_scores(self) -> int:
        """The number of the covariate's scores: one normal score, or else its indicators."""
        return 1 if self.bounds.size else self.values.size - 1

    def _group_scores(self) -> Array:
        """Return the mean of a standard normal variable in each group's interval, (n_groups,)."""
        shares = np.maximum(np.diff(norm.cdf(self.bounds)), np.finfo(float).eps)
        return np.clip(-np.diff(norm.pdf(self.bounds)) / shares, self.bounds[:-1], self.bounds[1:])

    def hidden_variances(self) -> Array:
        """Return each score's variance within the groups of values, (n_scores,).

        The method ``scores`` cannot show this part of the variance. Indicators have none.
        """
        if not self.bounds.size:
            return np.zeros(self.n_scores)
        return np.array([1 - np.diff(norm.cdf(self.bounds)) @ self._group_scores() ** 2])

    def scores(self, column: Array) -> Array:
        """Return the scores (n_rows, n_scores) of some values (n_rows,) of the covariate.

        Indicators mark the nearest known value. The scores of NaN are arbitrary.
        """
        column = np.nan_to_num(column)
        if self.bounds.size:
            return np.interp(column, self.values, self._group_scores())[:, None]
        nearest = np.searchsorted(self.values[:-1] / 2 + self.values[1:] / 2, column)
        return (nearest[:, None] == np.arange(1, self.values.size)).astype(float)

    def from_normal_scores(self, scores: Array) -> Array:
        """Return the covariate's values (n_rows,) at some normal scores (n_rows,).

        A common value holds its whole interval, and other values are interpolated between groups.
        """
        centres = self._group_scores()
        starts = np.where(self.is_single, self.bounds[:-1], centres)
        ends = np.where(self.is_single, self.bounds[1:], centres)
        return np.interp(scores, np.c_[starts, ends].ravel(), self.values.repeat(2))
