"""Products of a small triangular or diagonal matrix with ``WIDTH`` vectors at once.

The matrices are stored as ``squares`` describes: one with a single row is diagonal. The vectors are
the columns of an array (size, WIDTH), so a row of that array is one SIMD vector. The loops handle
blocks of four matrix rows or columns together, or loop overhead would be most of the cost.
"""

from skbayesmix._numerics.jit import inlined
from skbayesmix._numerics.simd import WIDTH, SimdVector, increase, load, splat, store
from skbayesmix._numerics.squares import first_column_of, row_of
from skbayesmix._typing import Array

# The number of rows or columns in a block. The loops below are written out for this value.
_BLOCK = 4


@inlined
def _count_unblocked(square: Array, size: int) -> int:
    """Return how many of a matrix's ``size`` rows are handled singly, not in blocks of four.

    That is all the rows of a diagonal matrix, which is stored as a single row.
    """
    return size % _BLOCK if len(square) > 1 else size


@inlined
def _store_block(result: Array, first_row: int, block: tuple[SimdVector, ...]) -> None:
    """Write four SIMD vectors to the rows of ``result`` (size, WIDTH) from ``first_row`` on."""
    for step in range(_BLOCK):
        store(result, (first_row + step) * WIDTH, block[step])


@inlined
def apply(factor: Array, vectors: Array, result: Array) -> SimdVector:
    """Write ``factor @ vectors`` to ``result``, and return the squared norms of its columns.

    ``vectors`` and ``result`` have shape (size, WIDTH). ``factor`` is lower triangular, with zeros
    above its diagonal, or is a single row that holds a diagonal matrix.
    """
    squared_norms = splat(0.0)
    n_unblocked = _count_unblocked(factor, len(vectors))
    for i in range(n_unblocked):
        row = factor[row_of(factor, i)]
        sums = splat(0.0)
        for j in range(first_column_of(factor, i), i + 1):
            sums += row[j] * load(vectors, j * WIDTH)
        store(result, i * WIDTH, sums)
        squared_norms += sums * sums
    for i in range(n_unblocked, len(vectors), _BLOCK):
        rows = factor[i:]
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for j in range(i + _BLOCK):
            entries = load(vectors, j * WIDTH)
            sum0 += rows[0, j] * entries
            sum1 += rows[1, j] * entries
            sum2 += rows[2, j] * entries
            sum3 += rows[3, j] * entries
        _store_block(result, i, (sum0, sum1, sum2, sum3))
        squared_norms += (sum0 * sum0 + sum1 * sum1) + (sum2 * sum2 + sum3 * sum3)
    return squared_norms


@inlined
def apply_transposed(factor: Array, vectors: Array, result: Array) -> None:
    """Write ``factor.T @ vectors`` to ``result``.

    ``vectors`` and ``result`` have shape (size, WIDTH). ``factor`` is lower triangular, with zeros
    above its diagonal, or is a single row that holds a diagonal matrix.
    """
    size = len(vectors)
    n_blocked = size - _count_unblocked(factor, size)
    for j in range(0, n_blocked, _BLOCK):
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for i in range(j, size):
            entries = load(vectors, i * WIDTH)
            row = factor[i][j:]
            sum0 += row[0] * entries
            sum1 += row[1] * entries
            sum2 += row[2] * entries
            sum3 += row[3] * entries
        _store_block(result, j, (sum0, sum1, sum2, sum3))
    for j in range(n_blocked, size):
        sums = splat(0.0)
        stop = size if len(factor) > 1 else j + 1
        for i in range(j, stop):
            sums += factor[row_of(factor, i), j] * load(vectors, i * WIDTH)
        store(result, j * WIDTH, sums)


@inlined
def add_outer(left: Array, right: Array, sums: Array) -> None:
    """Add ``left[i] * right[j]`` to ``sums[i, j]`` in place, lane by lane, for all j <= i.

    ``left`` and ``right`` have shape (size, WIDTH). ``sums`` has shape (size, size, WIDTH), and a
    few entries above its diagonal are added to as well. If ``sums`` has shape (1, size, WIDTH), it
    holds only the diagonal.
    """
    n_unblocked = _count_unblocked(sums, len(left))
    row_stride = right.size
    for i in range(n_unblocked):
        entries = load(left, i * WIDTH)
        row_start = row_of(sums, i) * row_stride
        for offset in range(first_column_of(sums, i) * WIDTH, (i + 1) * WIDTH, WIDTH):
            increase(sums, row_start + offset, entries * load(right, offset))
    for i in range(n_unblocked, len(left), _BLOCK):
        left0 = load(left, i * WIDTH)
        left1 = load(left, (i + 1) * WIDTH)
        left2 = load(left, (i + 2) * WIDTH)
        left3 = load(left, (i + 3) * WIDTH)
        for j in range(i + _BLOCK):
            entries = load(right, j * WIDTH)
            offset = i * row_stride + j * WIDTH
            increase(sums, offset, left0 * entries)
            increase(sums, offset + row_stride, left1 * entries)
            increase(sums, offset + 2 * row_stride, left2 * entries)
            increase(sums, offset + 3 * row_stride, left3 * entries)
