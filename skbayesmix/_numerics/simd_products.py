"""Products of ``squares`` with eight vectors at once, held as an array (size, WIDTH).

Four entries share each loop, or its overhead would be most of the cost.
"""

from skbayesmix._numerics.jit import inlined
from skbayesmix._numerics.simd import WIDTH, SimdVector, increase, load, splat, store
from skbayesmix._numerics.squares import first_of, row_of
from skbayesmix._typing import Array

_SHARED = 4


@inlined
def _count_apart(square: Array, size: int) -> int:
    return size % _SHARED if len(square) > 1 else size


@inlined
def _store_four(result: Array, i: int, lanes: tuple[SimdVector, ...]) -> None:
    for step in range(_SHARED):
        store(result, (i + step) * WIDTH, lanes[step])


@inlined
def apply(factor: Array, vectors: Array, result: Array) -> SimdVector:
    """Write the products with a factor, and return their squared lengths."""
    squares, n_apart = splat(0.0), _count_apart(factor, len(vectors))
    for i in range(n_apart):
        row, sums = factor[row_of(factor, i)], splat(0.0)
        for j in range(first_of(factor, i), i + 1):
            sums += row[j] * load(vectors, j * WIDTH)
        store(result, i * WIDTH, sums)
        squares += sums * sums
    for i in range(n_apart, len(vectors), _SHARED):
        rows, a = factor[i:], splat(0.0)
        b = c = d = a
        for j in range(i + _SHARED):
            own = load(vectors, j * WIDTH)
            a, b = a + rows[0, j] * own, b + rows[1, j] * own
            c, d = c + rows[2, j] * own, d + rows[3, j] * own
        _store_four(result, i, (a, b, c, d))
        squares += (a * a + b * b) + (c * c + d * d)
    return squares


@inlined
def apply_transposed(factor: Array, vectors: Array, result: Array) -> None:
    """Write the products with a factor's transpose."""
    size = len(vectors)
    n_shared = size - _count_apart(factor, size)
    for j in range(0, n_shared, _SHARED):
        a = b = c = d = splat(0.0)
        for i in range(j, size):
            own, row = load(vectors, i * WIDTH), factor[i][j:]
            a, b, c, d = a + row[0] * own, b + row[1] * own, c + row[2] * own, d + row[3] * own
        _store_four(result, j, (a, b, c, d))
    for j in range(n_shared, size):
        sums = splat(0.0)
        for i in range(j, size if len(factor) > 1 else j + 1):
            sums += factor[row_of(factor, i), j] * load(vectors, i * WIDTH)
        store(result, j * WIDTH, sums)


@inlined
def add_outer(left: Array, right: Array, sums: Array) -> None:
    """Add the outer products to the lower triangle of ``sums`` (height, size, WIDTH), or more."""
    n_apart, stride = _count_apart(sums, len(left)), right.size
    for i in range(n_apart):
        own, start = load(left, i * WIDTH), row_of(sums, i) * stride
        for at in range(first_of(sums, i) * WIDTH, (i + 1) * WIDTH, WIDTH):
            increase(sums, start + at, own * load(right, at))
    for i in range(n_apart, len(left), _SHARED):
        a, b = load(left, i * WIDTH), load(left, (i + 1) * WIDTH)
        c, d = load(left, (i + 2) * WIDTH), load(left, (i + 3) * WIDTH)
        for j in range(i + _SHARED):
            own, at = load(right, j * WIDTH), i * stride + j * WIDTH
            increase(sums, at, a * own)
            increase(sums, at + stride, b * own)
            increase(sums, at + 2 * stride, c * own)
            increase(sums, at + 3 * stride, d * own)
