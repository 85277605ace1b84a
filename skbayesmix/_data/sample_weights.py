"""What ``sample_weight`` stands for: counts of rows, or the design of a sample."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import check_array

from skbayesmix._checks import check_choice, unmasked
from skbayesmix._model.rows import are_whole
from skbayesmix._numerics.grouping import dense_keys, group_rows
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

# A weight is whole if it is within both errors of a whole number, as float32 leaves a count.
_RELATIVE_ERROR = 1e-6
_MOST_ERROR = 0.01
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


def check_weights(sample_weight: Any, row_index: Any, n_rows: int) -> Array | None:
    """Return non-negative weights, one per row and not all zero, or None.

    ``row_index`` is that of X if X is a pandas frame, and otherwise None.
    """
    if sample_weight is None:
        return None
    _refuse_reordered(row_index, sample_weight)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(
        unmasked(sample_weight), ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}; give one weight per row, shape ({n_rows},)."
        )
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative; got {weights.min():g}.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero; give at least one row a positive weight.")
    # Counts that were rebuilt from shares are whole only up to rounding error.
    errors = np.abs(weights - np.rint(weights))
    is_whole = np.all(errors <= np.minimum(_RELATIVE_ERROR * weights, _MOST_ERROR))
    return np.asarray(np.rint(weights) if is_whole else weights)


def _refuse_reordered(row_index: Any, sample_weight: Any) -> None:
    """Refuse a pandas series of weights that has the labels of X's rows in another order."""
    if row_index is None or not hasattr(sample_weight, "iloc"):
        return
    index = sample_weight.index
    if len(row_index) == len(index) and not row_index.equals(index) and row_index.isin(index).all():
        raise ValueError(
            "sample_weight has the index of X in another order. To align the weights by label, "
            "pass sample_weight.loc[X.index]. To take them by position, pass "
            "sample_weight.to_numpy()."
        )


def with_positive_weight(rows: Any, weights: Array | None) -> tuple[Any, Any]:
    """Leave out any rows whose weight is zero, and their weights."""
    if weights is None or weights.all():
        return rows, weights
    return rows[weights > 0], weights[weights > 0]


def count_rows(weights: Array | None, n_rows: int) -> int:
    """Return the number of rows that weights stand for; any fraction of a row counts as one."""
    return n_rows if weights is None else int(np.ceil(weights).sum())


def are_sampling_weights(weight_type: str, weights: Array | None, known: bool) -> bool:
    """Return whether ``weight_type`` takes some weights as sampling weights, and not as counts.

    ``known`` is True if related weights were taken as sampling weights, such as those of the whole
    table or those of the fit. Under "auto" these then are too, even if they happen to be whole.
    """
    weight_type = check_choice("weight_type", weight_type, ["auto", "count", "sampling"])
    if weight_type != "auto":
        return weight_type == "sampling"
    return known or (weights is not None and not are_whole(weights))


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
    """Return whether sorted, distinct values are few, or as evenly spaced as a histogram's bins."""
    if values.size <= _FEW_VALUES:
        return True
    gaps = np.diff(values[np.isfinite(values)])
    return bool(np.median(np.abs(np.diff(np.log(gaps)))) < math.log(_EVEN_RATIO))


def _is_frequency_table(values: Any) -> bool:
    """Return whether rows list the cells of a histogram or a contingency table.

    Such rows list each cell equally often: once, unless a column of the table was dropped. They
    also fill much of the grid of their columns' values, or are so many for that grid that a sample
    of individuals would have equal rows, or are the sorted bins of a single column.
    """
    if sparse.issparse(values):
        values = values[:, np.unique(values.indices)]
        if values.shape[1] > values.shape[0]:
            return False
        values = values.toarray()
    keys = dense_keys(values)
    n_rows = len(values)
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


def warn_if_weights_are_left_out(sample_weight: Any, n_rows: int, n_weighted_rows: int) -> None:
    """Warn if as many rows as a weighted fit had, ``n_weighted_rows``, come without weights."""
    if sample_weight is None and n_rows == n_weighted_rows:
        warn(
            UserWarning(
                f"This mixture was fitted to {n_rows} rows with a sample_weight, and here each of "
                f"{n_rows} rows counts once. If they are the same rows, pass sample_weight again; "
                "if not, pass sample_weight=1."
            )
        )
