"""The sufficient statistics of a Dirichlet block: the log of each part, from the columns' odds."""

import numpy as np

from skbayesmix._numerics.elementary import exp, log_one_plus
from skbayesmix._numerics.jit import allocating, hot, kernel
from skbayesmix._numerics.linear import fill
from skbayesmix._numerics.products import STRETCH
from skbayesmix._typing import Array, IntMatrix, Matrix


@hot
def _add_part(part: Array, peak: Array, rest: Array) -> None:
    """Update the largest log part, and the sum of the other parts relative to that one."""
    for i in range(peak.size):
        gap = part[i] - peak[i]
        ratio = exp(-abs(gap))
        rest[i] = (rest[i] + 1.0) * ratio if gap > 0.0 else rest[i] + ratio
        peak[i] = part[i] if gap > 0.0 else peak[i]


@hot
def _log_one_plus(values: Array) -> None:
    """Keep the digits of a part close to one, which a large shape multiplies."""
    for i in range(values.size):
        values[i] = log_one_plus(values[i])


@hot
def _normalise(part: Array, peak: Array, rest: Array, counted: Array) -> None:
    for i in range(peak.size):
        part[i] = ((part[i] - peak[i]) - rest[i]) * counted[i]


@kernel
@allocating
def _write_log_parts(Z: Matrix, places: IntMatrix, features: Matrix) -> None:
    room, n_columns = np.empty((2, STRETCH)), places.shape[1] - 2
    for start in range(0, len(Z), STRETCH):
        size = min(STRETCH, len(Z) - start)
        for j in range(len(places)):
            peak, rest, counted = room[0][:size], room[1][:size], features[places[j, -1]][start:]
            fill(peak, 0.0)
            fill(rest, 0.0)
            for p in range(n_columns):
                part = features[places[j, p]][start:]
                for i in range(size):
                    part[i] = Z[start + i, j * n_columns + p] if counted[i] else 0.0
                _add_part(part, peak, rest)
            _log_one_plus(rest)
            for p in range(n_columns + 1):
                _normalise(features[places[j, p]][start:], peak, rest, counted)


def log_parts(Z: Array, left_out: Array, n_parts: int) -> tuple[Array, Array]:
    """Return ``BetaData.features`` and ``places``, from the log odds of whole blocks.

    A row does not count in a block if ``left_out`` marks any of its columns there.
    """
    n_blocks = Z.shape[1] // (n_parts - 1)
    left_out = left_out.reshape(len(Z), n_blocks, n_parts - 1)
    gapped = np.flatnonzero(left_out.any(axis=(0, 2)) if left_out.any() else [])
    n_logs = n_blocks * n_parts
    places = np.full((n_blocks, n_parts + 1), n_logs, dtype=np.int64)
    places[:, :-1] = np.arange(n_logs).reshape(n_blocks, n_parts)
    places[gapped, -1] += 1 + np.arange(gapped.size)
    features = np.zeros((n_logs + 1 + gapped.size, len(Z)))
    features[n_logs], features[n_logs + 1 :] = 1.0, ~left_out[:, gapped].any(axis=2).T
    _write_log_parts(np.require(Z, float, ["C", "W"]), places, features)
    return features, places
