"""The score of a row with a value that the fitted model cannot produce.

Such a value is a new level, a yes/no answer that is neither, or a number far outside a support. For
the memberships it counts as the nearest possible value, or as missing if there is none. That would
give the row an ordinary or even a high score, so the value's probability given the rest of the row
is held under a *cap*. The cap starts below what any possible value gets, at about one over
the number of training rows, and falls with the square of the distance from the nearest such value.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_ENTRIES_PER_BATCH = 2_000_000


class UnseenValues(NamedTuple):
    """The values of one column that the fitted model cannot produce."""

    column: int
    rows: Array  # (n_unseen,)
    steps: Array  # (n_unseen,): the distance from the nearest possible value, in a typical step


class NewRows(NamedTuple):
    """Rows for prediction."""

    values: Any  # (n_rows, n_features), as the memberships take them
    unseen: Iterable[UnseenValues] = ()


def log_tail(steps: Array) -> Array:
    """Return the log of 1 / (k (k + 1)) at k steps, which sums to one over k from 1.

    Less than one step counts as one.
    """
    k = np.clip(steps, 1.0, 1 / TINY)
    return -np.log(k) - np.log1p(k)


def max_log_probability_of_level(probabilities: Array, n_training_rows: float) -> float:
    """Return the log of the cap on a new level's probability.

    ``probabilities`` are those of the known levels, of shape (n_components, n_levels).

    Under the default prior no posterior mean is below the first bound, so the cap is the same
    for any number of components. The second bound holds for a point estimate.
    """
    by_succession = 1 / (probabilities.shape[1] * (n_training_rows + 2))
    return float(np.log(max(min(by_succession, probabilities.min()), TINY)))


def score_corrections(
    new_rows: NewRows, log_density: Callable[[Any], Array], log_cap: Callable[[int], float]
) -> Array | None:
    """Return what to add to each row's log density for its unseen values, or None if none has any.

    ``log_density`` scores a matrix like ``new_rows.values``. ``log_cap`` gives the log of the cap
    at one step for a column's position. A value's conditional density is the ratio of its row's
    densities with the value and without.
    """
    values = new_rows.values
    unseen = list(new_rows.unseen)
    if not unseen:
        return None
    rows = np.concatenate([found.rows for found in unseen])
    columns = np.repeat([found.column for found in unseen], [found.rows.size for found in unseen])
    log_caps = np.concatenate([log_cap(found.column) + log_tail(found.steps) for found in unseen])
    excesses = np.empty(rows.size)
    for batch in batches(rows.size, _ENTRIES_PER_BATCH // values.shape[1]):
        with_value = values[rows[batch]]  # a row for each unseen value
        n_rows = with_value.shape[0]
        gaps = sparse.csr_matrix(
            (np.full(n_rows, np.nan), (range(n_rows), columns[batch])), with_value.shape
        )
        without_value = with_value + (gaps if sparse.issparse(with_value) else gaps.toarray())
        excesses[batch] = log_density(with_value) - log_density(without_value) - log_caps[batch]
    return -np.bincount(rows, np.maximum(excesses, 0.0), values.shape[0])
