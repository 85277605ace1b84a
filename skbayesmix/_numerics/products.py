"""Products of a short vector or a vector of row weights with a long matrix of features.

The matrix ``features`` has shape (n_features, n_rows), where a feature is any function of a data
row. Callers work through the data in batches of ``STRETCH`` rows, which stay in the CPU cache.
Each pass over a batch handles three features.
"""

from skbayesmix._numerics.jit import hot, inlined, reduction
from skbayesmix._numerics.linear import add_scaled, dot
from skbayesmix._typing import Array

# The number of data rows in a batch. A few dozen vectors of this length fit in the nearest cache.
STRETCH = 512


@hot
def _add_three(target: Array, factors: Array, first: Array, second: Array, third: Array) -> None:
    """Add three vectors, multiplied by ``factors[:3]``, to the vector ``target`` in place."""
    first_factor = factors[0]
    second_factor = factors[1]
    third_factor = factors[2]
    for i in range(target.size):
        target[i] += first_factor * first[i] + second_factor * second[i] + third_factor * third[i]


@reduction
def _add_three_dots(sums: Array, left: Array, first: Array, second: Array, third: Array) -> None:
    """Add the inner products of ``left`` with three vectors to ``sums[:3]``, in place."""
    first_sum = 0.0
    second_sum = 0.0
    third_sum = 0.0
    for i in range(left.size):
        first_sum += left[i] * first[i]
        second_sum += left[i] * second[i]
        third_sum += left[i] * third[i]
    sums[0] += first_sum
    sums[1] += second_sum
    sums[2] += third_sum


@inlined
def _three_features(features: Array, indices: Array, start: int) -> tuple[Array, Array, Array]:
    """Return views of the three rows ``indices[:3]`` of ``features``, from column ``start`` on."""
    return features[indices[0]][start:], features[indices[1]][start:], features[indices[2]][start:]


@hot
def add_combinations(
    target: Array, factors: Array, features: Array, indices: Array, start: int
) -> None:
    """Add ``factors @ features[indices, start : start + target.size]`` to ``target``, in place.

    ``features`` has shape (n_features, n_rows). ``factors`` has an entry for each of ``indices``.
    """
    n_in_triples = indices.size // 3 * 3
    for f in range(0, n_in_triples, 3):
        first, second, third = _three_features(features, indices[f:], start)
        _add_three(target, factors[f:], first, second, third)
    for f in range(n_in_triples, indices.size):
        add_scaled(target, factors[f], features[indices[f]][start:])


@hot
def add_dots(sums: Array, weights: Array, features: Array, indices: Array, start: int) -> None:
    """Add ``features[indices, start : start + weights.size] @ weights`` to ``sums``, in place.

    ``features`` has shape (n_features, n_rows). ``sums`` has an entry for each of ``indices``.
    """
    n_in_triples = indices.size // 3 * 3
    for f in range(0, n_in_triples, 3):
        first, second, third = _three_features(features, indices[f:], start)
        _add_three_dots(sums[f:], weights, first, second, third)
    for f in range(n_in_triples, indices.size):
        sums[f] += dot(weights, features[indices[f]][start:])
