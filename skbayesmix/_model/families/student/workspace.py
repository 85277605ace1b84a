"""The memory of one call of the likelihood, and what it holds of a component and a pattern.

With P the inverse of the blurred scale matrix (see ``cells``), the law of a row's observed values
needs only P_MM, for the missing ones M. So a pattern costs the cube of their number, and not that
of the others.
"""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.families.student import intervals
from skbayesmix._model.families.student.coordinates import (
    StudentData,
    freedom_of,
    new_squares,
    shift_of,
    write_root,
)
from skbayesmix._numerics.jit import allocating, compiled, hot
from skbayesmix._numerics.linear import assign, fill, flat
from skbayesmix._numerics.simd import WIDTH, load, padded, store
from skbayesmix._numerics.special import digamma
from skbayesmix._numerics.squares import (
    add_to_diagonal,
    diagonal_of,
    multiply,
    solve,
    to_factor,
    transpose,
)
from skbayesmix._typing import Array

# The squares: the root A, the factor C of I + A V A' for the blur V, the blurred root C^-1 A, the
# precision P, the derivative of the log-likelihood by P, and two to work in.
ROOT, BLUR, BLURRED, PRECISION, BY_PRECISION, FIRST, SECOND, _N_SQUARES = range(8)
# The lanes of each column: offsets r, their whitened values, and the derivatives of the cells'
# terms by P r; the sums of the derivatives by r and by the column's conditional precision; and the
# weight of the rows off its heap.
OFFSETS, WHITE, PUSHES, PULLS, BY_OWN, OFF_HEAP = range(6)
# Those of each ``wide`` column: its z and its rest, and its own term's derivatives.
WIDE_Z, RESTS, BY_Z, BY_REST, BY_SHARE, _N_LANES = range(6, 12)
VALUE, BY_FREEDOM, SIZE, WEIGHTS, DENSITY_CAPS, _N_TOTALS = range(6)  # lanes of the whole block
# Of each column in a pattern: the blur's share of its variance given the others, or zero without a
# narrow cell, and the root of that variance. Then the share of each wide column in its turn.
SHARES, UNITS, WIDE_SHARES, _N_FIGURES = range(4)
_LEAST_PIVOT = 1e-15  # as a share of the diagonal entry


class Workspace(NamedTuple):
    """The arrays."""

    squares: Array  # (_N_SQUARES, height, padded size)
    lanes: Array  # (_N_LANES, size, WIDTH)
    totals: Array  # (_N_TOTALS, WIDTH)
    scatter: Array  # (height, size, WIDTH): the lanes of the derivative by P
    swept: Array  # (most gaps, padded size): P_MM^-1 in the columns M, and P_MM^-1 P_M. elsewhere
    precisions: Array  # (padded size,): of each observed column given the other observed ones
    figures: Array  # (_N_FIGURES, size)
    means: Array  # (size,)
    picks: Array  # (WIDTH,): the rows at hand
    gaps: Array  # (size,): the columns M, which are the missing ones and then the wide ones
    wide_factor: Array  # (height, size): L
    loadings: Array  # (height, size): the wide columns of P_MM^-1, times the inverse of L'
    wide_scatter: Array  # like ``scatter``


class Law(NamedTuple):
    """The numbers of one component."""

    freedom: float
    log_constant: float  # half of log det P, less the log gamma function of half of that
    digamma: float  # half the digamma function there


class Pattern(NamedTuple):
    """Those of one of its patterns; see ``density``."""

    peak: float  # the terms of the log density that all its rows share
    digamma: float  # their derivative by the degrees of freedom, through the log gamma functions
    n_gaps: int  # the missing and the wide columns
    n_wide: int


@allocating
def new_workspace(data: StudentData, with_sums: bool) -> Workspace:
    """Return the memory."""
    size, width, wide_height = data.size, padded(data.size), data.height * data.has_intervals
    n_swept = max(data.most_gaps, wide_height) * (data.height > 1)
    return Workspace(
        new_squares(data, _N_SQUARES),
        np.empty((_N_LANES, size, WIDTH)),
        np.empty((_N_TOTALS, WIDTH)),
        np.empty((data.height * with_sums, size, WIDTH)),
        np.empty((n_swept, width)),
        np.empty(width),
        np.empty((_N_FIGURES, size)),
        np.empty(size),
        np.empty(WIDTH, np.int64),
        np.empty(size, np.int64),
        np.empty((wide_height, size)),
        np.empty((wide_height, size)),
        np.empty((wide_height * with_sums, size, WIDTH)),
    )


@compiled
def prepare(data: StudentData, blocks: Blocks, k: int, workspace: Workspace) -> Law:
    """Write a component's squares and means."""
    squares, size, freedom = workspace.squares, data.size, freedom_of(blocks.theta[k, 0, -1])[0]
    root, blurred, scaled = squares[ROOT], squares[BLURRED], squares[FIRST]
    write_root(data, blocks, k, shift_of(freedom, size), root)
    for i in range(len(root)):
        for j in range(size):
            scaled[i, j] = root[i, j] * data.blurs[j]
    transpose(scaled, squares[SECOND])
    multiply(scaled, squares[SECOND], squares[BLUR], False)
    add_to_diagonal(squares[BLUR], size, 1.0)
    to_factor(squares[BLUR])
    assign(flat(blurred), flat(root))
    solve(squares[BLUR], blurred, False)
    multiply(blurred, blurred, squares[PRECISION], True)
    fill(flat(workspace.lanes), 0.0)
    log_root = 0.0
    for j in range(size):
        workspace.means[j] = blocks.theta[k, 0, j]
        log_root += math.log(diagonal_of(blurred, j))
    return Law(freedom, log_root - math.lgamma(0.5 * freedom), 0.5 * digamma(0.5 * freedom))


@hot
def _sweep(workspace: Workspace, gaps: Array) -> float:
    """Write ``swept`` and ``precisions`` by Gauss-Jordan elimination. Return log det P_MM."""
    precision, swept, own, result = (
        workspace.squares[PRECISION],
        workspace.swept,
        workspace.precisions,
        0.0,
    )
    width = own.size
    for j in range(workspace.means.size):
        own[j] = diagonal_of(precision, j)
    for t in range(gaps.size * (len(precision) > 1)):
        assign(swept[t], precision[gaps[t]])
    for t in range(gaps.size):
        j = gaps[t]
        pivot = diagonal_of(precision, j)
        if len(precision) > 1:
            pivot, swept[t, j] = max(swept[t, j], _LEAST_PIVOT * pivot), 1.0
            for start in range(0, width, WIDTH):
                row = load(swept[t], start)
                store(swept[t], start, row * (1.0 / pivot))
                store(own, start, load(own, start) - row * row * (1.0 / pivot))
            for s in range(gaps.size):
                if s != t:
                    factor, swept[s, j] = swept[s, j], 0.0
                    for start in range(0, width, WIDTH):
                        row = load(swept[s], start) - factor * load(swept[t], start)
                        store(swept[s], start, row)
        result += math.log(pivot)
    for t in range(gaps.size):
        own[gaps[t]] = 0.0
    return result


@compiled
def _share(data: StudentData, j: int, precision: float) -> float:
    return min(
        data.are_rounded[j] * data.blurs[j] * data.blurs[j] * precision, intervals.MOST_SHARE
    )


@compiled
def _prepare_wide(data: StudentData, workspace: Workspace, gaps: Array, n_wide: int) -> float:
    """Write the wide columns' factor, loadings and shares. Return the factor's log determinant."""
    factor, loadings, swept, first, result = (
        workspace.wide_factor,
        workspace.loadings,
        workspace.swept,
        gaps.size - n_wide,
        0.0,
    )
    for a in range(n_wide):
        j = gaps[first + a]
        if len(factor) == 1:
            factor[0, a] = loadings[0, a] = workspace.squares[PRECISION, 0, j] ** -0.5
        else:
            for t in range(gaps.size):
                loadings[t, a] = swept[t, j]
                for b in range(a):
                    loadings[t, a] -= loadings[t, b] * loadings[first + a, b]
            scale = math.sqrt(max(loadings[first + a, a], data.blurs[j] ** 2))
            for t in range(gaps.size):
                loadings[t, a] /= scale
            assign(factor[a], loadings[first + a][:a])
            factor[a, a] = scale
        workspace.figures[WIDE_SHARES, a] = _share(data, j, diagonal_of(factor, a) ** -2)
        result += math.log(diagonal_of(factor, a))
    return result


@compiled
def begin_pattern(data: StudentData, workspace: Workspace, pattern: int, law: Law) -> Pattern:
    """Write what a pattern's rows have in common."""
    missing = data.gaps[data.gap_starts[pattern] : data.gap_starts[pattern + 1]]
    assign(workspace.gaps, missing)
    log_determinant, n_gaps, n_intervals = (
        _sweep(workspace, missing),
        missing.size,
        data.size * data.has_intervals,
    )
    for j in range(n_intervals):
        if _share(data, j, workspace.precisions[j]) > intervals.WIDE_SHARE:
            workspace.gaps[n_gaps], n_gaps = j, n_gaps + 1
    if n_gaps > missing.size:
        log_determinant = _sweep(workspace, workspace.gaps[:n_gaps])
        log_determinant += 2.0 * _prepare_wide(
            data, workspace, workspace.gaps[:n_gaps], n_gaps - missing.size
        )
    for j in range(n_intervals):
        workspace.figures[SHARES, j] = _share(data, j, workspace.precisions[j])
        workspace.figures[UNITS, j] = 1.0 / math.sqrt(workspace.precisions[j])
    n_observed = data.size - missing.size
    half, peak = 0.5 * (law.freedom + n_observed), law.log_constant - 0.5 * log_determinant
    peak += math.lgamma(half) - 0.5 * n_observed * math.log(math.pi * law.freedom)
    return Pattern(peak, 0.5 * digamma(half) - law.digamma, n_gaps, n_gaps - missing.size)
