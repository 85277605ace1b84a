"""Products of a small matrix with a long one, in stretches of rows that stay in the cache.

The long matrix has a row for each *feature* of the data. Three features share each pass.
"""

from skbayesmix._numerics.jit import hot, inlined, reduction
from skbayesmix._numerics.linear import add_scaled, dot
from skbayesmix._typing import Array

STRETCH = 512  # rows; a few dozen such vectors fit in the nearest cache


@hot
def _add_three(target: Array, factors: Array, first: Array, second: Array, third: Array) -> None:
    a, b, c = factors[0], factors[1], factors[2]
    for i in range(target.size):
        target[i] += a * first[i] + b * second[i] + c * third[i]


@reduction
def _add_three_dots(sums: Array, left: Array, first: Array, second: Array, third: Array) -> None:
    a = b = c = 0.0
    for i in range(left.size):
        a += left[i] * first[i]
        b += left[i] * second[i]
        c += left[i] * third[i]
    sums[0] += a
    sums[1] += b
    sums[2] += c


@inlined
def _three(features: Array, places: Array, start: int) -> tuple[Array, Array, Array]:
    return features[places[0]][start:], features[places[1]][start:], features[places[2]][start:]


@hot
def add_combinations(
    target: Array, factors: Array, features: Array, places: Array, start: int
) -> None:
    """Add ``factors @ features[places]``, from the data row ``start`` on, to a vector."""
    whole = places.size // 3 * 3
    for f in range(0, whole, 3):
        first, second, third = _three(features, places[f:], start)
        _add_three(target, factors[f:], first, second, third)
    for f in range(whole, places.size):
        add_scaled(target, factors[f], features[places[f]][start:])


@hot
def add_dots(sums: Array, weights: Array, features: Array, places: Array, start: int) -> None:
    """Add ``features[places] @ weights``, from the data row ``start`` on, to a vector."""
    whole = places.size // 3 * 3
    for f in range(0, whole, 3):
        first, second, third = _three(features, places[f:], start)
        _add_three_dots(sums[f:], weights, first, second, third)
    for f in range(whole, places.size):
        sums[f] += dot(weights, features[places[f]][start:])
