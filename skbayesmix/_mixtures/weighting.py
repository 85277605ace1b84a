"""What ``sample_weight`` stands for: counts of rows, or the design of a sample."""

import math
from typing import Any

import numpy as np

from skbayesmix._checks import check_choice
from skbayesmix._inference.rows import are_whole
from skbayesmix._inference.target import Problem
from skbayesmix._inputs import check_weights
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_MOST_ROWS = 2**53  # beyond which a float cannot count
_SAME_SUM = 1e-3  # allows for weights that were saved with few digits
_FEWEST_AVERAGED, _NEAR_ONE = 20, 0.1  # a survey's mean weight leaves one as rows are dropped
_FEWEST_EXPANDED, _LARGE = 100, 10.0  # rows, and the weight that nine in ten of them have


def are_sampling(mixture: Any) -> bool:
    """Tell whether a mixture takes its weights as sampling weights."""
    return check_choice("weight_type", mixture.weight_type, ["count", "sampling"]) == "sampling"


def to_effective_counts(weights: Array) -> Array:
    """Scale weights so that they sum to the effective sample size (Kish, 1965).

    They keep seven digits, so that the rounding error of their unit never reaches the draws.
    """
    shares = weights / weights.max()
    return (shares * (shares.sum() / np.sum(shares**2))).astype(np.float32).astype(float)


def read_weights(mixture: Any, sample_weight: Any, X: Any, n_rows: int) -> Array | None:
    """Return the power of each row's density, or None."""
    is_sampling, weights = are_sampling(mixture), check_weights(sample_weight, X, n_rows)
    if weights is None:
        return None
    if not is_sampling and weights.sum() > _MOST_ROWS:
        raise ValueError(f"sample_weight sums to {weights.sum():g}; scale it to below 9e15.")
    return to_effective_counts(weights) if is_sampling else weights


def count_occurrences(mixture: Any, weights: Array | None) -> Array | None:
    """Return how often each row was seen, which tells levels and identifiers from measurements."""
    if weights is None:
        return None
    return (weights > 0) * 1.0 if are_sampling(mixture) else np.ceil(weights)


def are_shares(weights: Array) -> bool:
    """Tell whether the weights of several rows sum to one or less."""
    return bool(np.count_nonzero(weights) > 1 and weights.sum() < 1 + _SAME_SUM)


def _is_table_of_counts(weights: Array, problem: Problem) -> bool:
    """Tell if no row is listed twice, in a histogram or in a table with few empty cells."""
    if problem.rows.counts.size < weights.size:
        return False
    n_outcomes = math.prod(family.count_outcomes() for family in problem.model.families)
    if n_outcomes < math.inf:
        return 2 * weights.size >= n_outcomes
    return problem.rows.values.column is not None or are_whole(weights)


def _sign_of_sampling(weights: Array, problem: Problem | None) -> str:
    if not are_whole(weights):
        if are_shares(weights):
            return "sum to one or less"
        is_near_one = abs(weights.mean() - 1) < _NEAR_ONE and np.ptp(weights) > 0
        if weights.size >= _FEWEST_AVERAGED and is_near_one:
            return "have fractions, and average about one"
    if problem is None or weights.size < _FEWEST_EXPANDED or np.ptp(weights) == 0:
        return ""
    is_expanded = np.quantile(weights, 0.1) >= _LARGE and not _is_table_of_counts(weights, problem)
    return "are nearly all large, as if to expand a sample to its population" * bool(is_expanded)


def warn_if_not_counts(mixture: Any, weights: Array | None, problem: Problem | None = None) -> None:
    """Warn of counts that look like sampling weights. Large ones are judged with their rows."""
    if weights is None or are_sampling(mixture):
        return
    if sign := _sign_of_sampling(weights[weights > 0], problem):
        warn(
            UserWarning(
                f"The entries of sample_weight {sign}, so they look like sampling weights. They "
                "are taken as counts of rows, whose sum sets the width of intervals and the "
                "penalty of criteria. If they are not counts, pass weight_type='sampling'."
            )
        )


def warn_if_left_out(mixture: Any, sample_weight: Any, n_rows: int) -> None:
    """Warn if rows that seem to be the training rows come without the weights that those had."""
    if sample_weight is None and n_rows == mixture._n_weighted_rows:
        warn(
            UserWarning(
                f"This mixture was fitted to {n_rows} rows with a sample_weight, and here each of "
                f"{n_rows} rows counts once. If they are the same rows, pass sample_weight again; "
                "if not, pass sample_weight=1."
            )
        )
