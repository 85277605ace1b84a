"""What ``sample_weight`` stands for: counts of rows, or the design of a sample."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from skbayesmix._checks import check_choice
from skbayesmix._data.inputs import with_positive_weight
from skbayesmix._model.rows import are_whole
from skbayesmix._numerics.grouping import dense_keys, group_rows
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_MOST_ROWS = 2**53  # beyond which a float cannot count
# Whole weights may expand a sample to its population if there are so many of them, half of them are
# so large, and their sum is no more than the people that a survey could stand for.
_FEWEST_EXPANDED = 20
_LARGE_WEIGHT = 10.0
_LARGEST_POPULATION = 1e10
_LEAST_FILLED = 0.25  # the share of its cells that a frequency table with large counts lists
_EXPECTED_REPEATS = 3.0  # pairs of equal rows that a sample would have, where a table has none
_FEW_VALUES = 20  # of a column, up to which they may be levels with any spacing
_EVEN_RATIO = 1.25  # between the neighbouring widths of a histogram's bins


def are_sampling_weights(mixture: Any, weights: Array | None, known: bool | None = None) -> bool:
    """Tell whether a mixture takes some weights as sampling weights, and not as counts.

    ``known`` is True if related weights were taken as sampling weights, such as those of the whole
    table or those of the fit. Under "auto" these then are too, even if they happen to be whole.
    """
    weight_type = check_choice("weight_type", mixture.weight_type, ["auto", "count", "sampling"])
    if weight_type != "auto":
        return weight_type == "sampling"
    return bool(known) or (weights is not None and not are_whole(weights))


def to_counts(weights: Array | None, is_sampling: bool) -> Array | None:
    """Return the power of each row's density.

    Sampling weights are scaled to sum to the effective sample size (Kish, 1965). They keep seven
    digits, so that the rounding error of their unit never reaches the draws.
    """
    if weights is None:
        return None
    if is_sampling:
        shares = weights / weights.max()
        return (shares * (shares.sum() / np.sum(shares**2))).astype(np.float32).astype(float)
    if weights.sum() > _MOST_ROWS:
        raise ValueError(f"sample_weight sums to {weights.sum():g}; scale it to below 9e15.")
    return weights


def count_occurrences(counts: Array | None, is_sampling: bool) -> Array | None:
    """Return how often each row was seen, which tells levels and identifiers from measurements."""
    if counts is None:
        return None
    return (counts > 0).astype(float) if is_sampling else np.ceil(counts)


def _are_bins(values: Array) -> bool:
    """Tell whether sorted, distinct values are few, or as evenly spaced as a histogram's bins."""
    if values.size <= _FEW_VALUES:
        return True
    gaps = np.diff(values[np.isfinite(values)])
    return bool(np.median(np.abs(np.diff(np.log(gaps)))) < math.log(_EVEN_RATIO))


def _is_frequency_table(values: Any) -> bool:
    """Tell whether rows list the cells of a histogram or a contingency table.

    Such rows list each cell equally often: once, unless a column of the table was dropped. They
    also fill much of the grid of their columns' values, or are so many for that grid that a sample
    of individuals would have equal rows, or are the sorted bins of a single column.
    """
    if sparse.issparse(values):
        values = values[:, np.unique(values.indices)]
        if values.shape[1] > values.shape[0]:
            return False
        values = values.toarray()
    keys, n_rows = dense_keys(values), len(values)
    repeats = np.bincount(group_rows(keys)[1]) if keys.size else np.ones(1)
    if np.ptp(repeats) > 0:
        return False
    columns = [np.unique(column, return_counts=True) for column in keys.T]
    log_n_cells = sum(math.log(distinct.size) for distinct, _ in columns)
    is_filled = math.log(repeats.size / _LEAST_FILLED) >= log_n_cells
    if is_filled and all(_are_bins(distinct) for distinct, _ in columns):
        return True
    n_pairs = n_rows * (n_rows - 1) / 2
    probability_of_equal_rows = math.prod(sizes @ (sizes - 1) / 2 / n_pairs for _, sizes in columns)
    is_sorted_column = keys.shape[1] == 1 and np.all(keys[1:] > keys[:-1])
    return bool(n_pairs * probability_of_equal_rows >= _EXPECTED_REPEATS or is_sorted_column)


def refuse_ambiguous_weights(values: Any, counts: Array | None) -> None:
    """Refuse whole weights that may as well be a survey's sampling weights as counts of rows."""
    if counts is None:
        return
    values, counts = with_positive_weight(values, counts)
    if counts.size < _FEWEST_EXPANDED or np.ptp(counts) == 0 or counts.sum() > _LARGEST_POPULATION:
        return
    if np.median(counts) >= _LARGE_WEIGHT and not _is_frequency_table(values):
        raise ValueError(
            f"sample_weight holds whole numbers around {np.median(counts):,.0f}, and the rows are "
            "no histogram or frequency table. Pass weight_type='sampling' if these are survey "
            "weights, which expand a sample to its population. Pass weight_type='count' if each "
            "row was observed that many times."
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
