"""The sufficient statistics of a Dirichlet block: the log of each part, from the columns' logits.

A block's parts are the odds of its columns and a one, divided by their sum. The log of that sum is
computed as ``largest + log(1 + others)``, where ``largest`` is the largest log odds, zero included.
"""

import numpy as np

from skbayesmix._numerics.elementary import exp, log_one_plus
from skbayesmix._numerics.jit import allocating, hot, kernel
from skbayesmix._numerics.linear import fill
from skbayesmix._numerics.products import STRETCH
from skbayesmix._typing import Array, IntMatrix, Matrix


@hot
def _add_to_log_sum(log_terms: Array, largest: Array, others: Array) -> None:
    """Add one term to each row's running sum, which is exp(largest) * (1 + others), in place.

    All three arrays have one entry for each row of a batch.
    """
    for i in range(largest.size):
        gap = log_terms[i] - largest[i]
        ratio = exp(-abs(gap))
        others[i] = (others[i] + 1.0) * ratio if gap > 0.0 else others[i] + ratio
        largest[i] = log_terms[i] if gap > 0.0 else largest[i]


@hot
def _apply_log_one_plus(values: Array) -> None:
    """Replace each value x by log(1 + x), in place.

    This keeps the digits of a part close to one, whose logarithm a large shape multiplies.
    """
    for i in range(values.size):
        values[i] = log_one_plus(values[i])


@hot
def _normalise(log_terms: Array, largest: Array, log_remainder: Array, counted: Array) -> None:
    """Subtract each row's log sum, ``largest + log_remainder``, from ``log_terms`` in place.

    A row whose entry of ``counted`` is zero gets zero.
    """
    for i in range(largest.size):
        log_terms[i] = ((log_terms[i] - largest[i]) - log_remainder[i]) * counted[i]


@kernel
@allocating
def _write_log_parts(Z: Matrix, feature_indices: IntMatrix, features: Matrix) -> None:
    """Write the log parts of the logits ``Z`` (n_rows, n_columns) to their rows of ``features``.

    ``feature_indices`` (n_blocks, n_parts + 1) names each block's rows of ``features``: one for
    each log part, zeroed on entry, and then one that already holds 1.0 where a data row counts.
    """
    workspace = np.empty((2, STRETCH))
    n_columns = feature_indices.shape[1] - 2  # of one block
    for start in range(0, len(Z), STRETCH):
        size = min(STRETCH, len(Z) - start)
        for j in range(len(feature_indices)):
            largest = workspace[0][:size]
            others = workspace[1][:size]
            counted = features[feature_indices[j, -1]][start:]
            # The sum starts with the last part, whose log odds are zero.
            fill(largest, 0.0)
            fill(others, 0.0)
            for p in range(n_columns):
                log_odds = features[feature_indices[j, p]][start:]
                for i in range(size):
                    log_odds[i] = Z[start + i, j * n_columns + p] if counted[i] else 0.0
                _add_to_log_sum(log_odds, largest, others)
            _apply_log_one_plus(others)
            for p in range(n_columns + 1):
                _normalise(features[feature_indices[j, p]][start:], largest, others, counted)


def log_parts(Z: Array, left_out: Array, n_parts: int) -> tuple[Array, Array]:
    """Return the sufficient statistics of Dirichlet blocks, for each row.

    Parameters
    ----------
    Z : array of shape (n_rows, n_blocks * (n_parts - 1))
        The logits of the columns, block by block.
    left_out : boolean array shaped like ``Z``
        A row does not count in a block if any of its values there is marked.
    n_parts : int
        The number of parts in a block: one more than its columns.

    Returns
    -------
    features : array of shape (n_statistics, n_rows)
        The log parts, which are zero where a row does not count, and indicators of the rows that
        count. The blocks in which all rows count share one indicator.
    feature_indices : array of shape (n_blocks, n_parts + 1)
        Each block's rows of ``features``: its log parts, then its indicator.
    """
    n_rows = len(Z)
    n_blocks = Z.shape[1] // (n_parts - 1)
    left_out = left_out.reshape(n_rows, n_blocks, n_parts - 1)
    incomplete_blocks = np.flatnonzero(left_out.any(axis=(0, 2)) if left_out.any() else [])
    n_logs = n_blocks * n_parts

    feature_indices = np.full((n_blocks, n_parts + 1), n_logs, dtype=np.int64)
    feature_indices[:, :-1] = np.arange(n_logs).reshape(n_blocks, n_parts)
    feature_indices[incomplete_blocks, -1] += 1 + np.arange(incomplete_blocks.size)

    features = np.zeros((n_logs + 1 + incomplete_blocks.size, n_rows))
    features[n_logs] = 1.0
    features[n_logs + 1 :] = ~left_out[:, incomplete_blocks].any(axis=2).T
    _write_log_parts(np.require(Z, float, ["C", "W"]), feature_indices, features)
    return features, feature_indices
