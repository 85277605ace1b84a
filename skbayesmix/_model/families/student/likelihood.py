"""The log-likelihood of weighted Student rows, with its gradient and its information.

The Student family has no sufficient statistics. So ``sum_rows`` computes the final results for the
present ``theta`` and stores them as the block's sums, and ``score_sums`` only copies them out.

Derivatives are first accumulated by the blurred precision matrix P (see ``workspace.py``), and are
converted to the coordinates of ``theta`` at the end.
"""

import numpy as np

from skbayesmix._model.families.interface import DIAGONAL, ROW_COUNTS, Blocks
from skbayesmix._model.families.student.coordinates import (
    StudentData,
    degrees_of_freedom,
    slope_index,
    write_gradient,
)
from skbayesmix._model.families.student.density import regress_excluded, score_simd
from skbayesmix._model.families.student.wide_intervals import differentiate_wide, flush_wide_scatter
from skbayesmix._model.families.student.workspace import (
    BLUR_FACTOR,
    BLURRED_ROOT,
    BY_CONDITIONAL_PRECISION,
    BY_FREEDOM,
    BY_P_R,
    BY_PRECISION,
    DENSITY_CAPS,
    FIRST,
    MEAN_SUMS,
    OFF_HEAP,
    OFFSETS,
    PRECISION,
    ROOT,
    SECOND,
    TOTAL_WEIGHT,
    VALUE,
    WEIGHTS,
    WHITENED,
    ComponentTerms,
    PatternTerms,
    Workspace,
    begin_component,
    begin_pattern,
    new_workspace,
)
from skbayesmix._numerics.jit import allocating, callback, compiled, hot, inlined
from skbayesmix._numerics.linear import add_scaled, fill, flat
from skbayesmix._numerics.simd import WIDTH, increase, load, pick, splat, store, sum_of, where
from skbayesmix._numerics.simd_products import add_outer
from skbayesmix._numerics.special import trigamma
from skbayesmix._numerics.squares import (
    add_to_diagonal,
    diagonal_of,
    first_column_of,
    multiply,
    row_of,
    solve,
    transpose,
)
from skbayesmix._typing import Array, Matrix

# A block's sums consist of these parts, each as long as its ``theta``, and then the log-likelihood.
_GRADIENT = 0
_INFORMATION = 1  # the diagonal of the Fisher information
_COUNTS = 2  # the weight of all rows, then of the rows off each column's commonest value
N_PARTS = 3
# A row with less weight than this in a component is skipped.
_NEGLIGIBLE_WEIGHT = 1e-12


@inlined
def _select_rows(
    rows: Array, allocation: Array, first: int, stop: int, selected: Array, weights: Array
) -> tuple[int, int]:
    """Find the next sorted rows that have weight in a component, up to a SIMD vector of them.

    The search runs over the positions from ``first`` to ``stop``, and position p has the weight
    ``allocation[rows[p]]``. The positions found and their weights are written to ``selected`` and
    ``weights``, both (WIDTH,). Return the position to continue from, and the number found.
    """
    at = np.uint64(first)
    count = np.uint64(0)
    while at < np.uint64(stop) and count < np.uint64(WIDTH):
        # Every row is written, and one without weight is then overwritten. This needs no branch.
        selected[count] = at
        weights[count] = allocation[np.uint64(rows[at])]
        count += np.uint64(1) if abs(weights[count]) > _NEGLIGIBLE_WEIGHT else np.uint64(0)
        at += np.uint64(1)
    return int(np.int64(at)), int(np.int64(count))


@inlined
def _load_rows(data: StudentData, workspace: Workspace, count: int) -> None:
    """Load the first ``count`` of ``workspace.current_rows`` into the workspace's SIMD vectors.

    This writes the rows' ``OFFSETS`` from the mean and their ``DENSITY_CAPS``. With rounded
    columns, it adds to ``OFF_HEAP`` the weight of the rows that differ from each column's commonest
    value. Unused positions repeat the first row, with no weight.
    """
    rows = workspace.current_rows
    offsets = workspace.vectors[OFFSETS]
    for i in range(count, WIDTH):
        rows[i] = rows[0]
        workspace.totals[WEIGHTS, i] = 0.0
    weights = load(workspace.totals[WEIGHTS], 0)
    are_adjacent = count == WIDTH and rows[WIDTH - 1] - rows[0] == WIDTH - 1
    for j in range(len(offsets)):
        values = load(data.values[j], rows[0]) if are_adjacent else pick(data.values[j], rows)
        store(offsets, j * WIDTH, values - workspace.means[j])
        if data.has_intervals:
            is_off_heap = abs(values - data.heaps[j]) > data.blurs[j]
            increase(workspace.vectors[OFF_HEAP], j * WIDTH, where(is_off_heap, weights, 0.0))
    store(workspace.totals[DENSITY_CAPS], 0, pick(data.density_caps, rows))


@hot
def _sum_simd(
    data: StudentData, workspace: Workspace, component: ComponentTerms, pattern: PatternTerms
) -> float:
    """Add the loaded SIMD vector of rows to the workspace's running sums.

    The sums are the log-likelihood, the weight, and the derivatives by the degrees of freedom, the
    means and the precision matrix P. A row at its density cap adds only to the first two. Return
    the weight of the rows below their caps.
    """
    totals = workspace.totals
    vectors = workspace.vectors
    n_features = data.n_features
    weights = load(totals[WEIGHTS], 0)
    density_caps = load(totals[DENSITY_CAPS], 0)
    value, by_distance, by_power = score_simd(data, workspace, component, pattern, weights)
    log_density = pattern.log_constant + value
    is_capped = density_caps < log_density
    increase(totals[VALUE], 0, weights * where(is_capped, density_caps, log_density))
    increase(totals[TOTAL_WEIGHT], 0, weights)
    weights = where(is_capped, 0.0, weights)

    offsets = vectors[OFFSETS]
    by_p_r = vectors[BY_P_R]
    excluded = workspace.excluded[: pattern.n_excluded]
    if data.has_intervals:
        regress_excluded(workspace.swept, excluded, by_p_r, vectors[WHITENED])
    if pattern.n_wide:
        power = component.freedom + (n_features - excluded.size)
        wide_by_distance, wide_by_power = differentiate_wide(
            workspace, excluded, pattern.n_wide, power, weights
        )
        by_distance += wide_by_distance
        by_power += wide_by_power
    increase(totals[BY_FREEDOM], 0, weights * ((by_distance + 0.5) + (by_power + pattern.digamma)))

    # With g the derivative by P r, that by P is by_distance * r r' + (g r' + r g') / 2.
    by_distance = weights * by_distance
    left = vectors[WHITENED]  # the left factor of each outer product
    for at in range(0, n_features * WIDTH, WIDTH):
        store(left, at, by_distance * load(offsets, at) + 0.5 * load(by_p_r, at))
        increase(vectors[MEAN_SUMS], at, 2.0 * load(left, at))
    add_outer(left, offsets, workspace.scatter)
    if data.has_intervals:
        for at in range(0, n_features * WIDTH, WIDTH):
            store(left, at, 0.5 * load(offsets, at))
        add_outer(left, by_p_r, workspace.scatter)
    return sum_of(weights)


@hot
def _end_pattern(data: StudentData, workspace: Workspace, excluded: Array, weight: float) -> None:
    """Add to ``BY_PRECISION`` the derivatives by P of the terms that a pattern's rows share.

    One term is -log det(P_MM) / 2, for the ``excluded`` columns M and rows of total ``weight``. The
    others are the rounded columns' conditional precisions P_jj - P_jM P_MM^-1 P_Mj, whose running
    derivatives ``BY_CONDITIONAL_PRECISION`` are used up and reset to zero.
    """
    by_precision = workspace.squares[BY_PRECISION]
    swept = workspace.swept
    is_full = len(by_precision) > 1
    for t in range(excluded.size):
        i = excluded[t]
        if is_full:
            for s in range(excluded.size):
                by_precision[i, excluded[s]] -= 0.5 * weight * swept[t, excluded[s]]
        else:
            by_precision[0, i] -= 0.5 * weight / workspace.squares[PRECISION, 0, i]
    if not data.has_intervals:
        return
    by_conditional_precision = workspace.vectors[BY_CONDITIONAL_PRECISION]
    for j in range(data.n_features):
        derivative = sum_of(load(by_conditional_precision, j * WIDTH))
        store(by_conditional_precision, j * WIDTH, splat(0.0))
        by_precision[row_of(by_precision, j), j] += derivative
        if is_full:
            for t in range(excluded.size):
                by_precision[excluded[t], j] -= derivative * swept[t, j]
                by_precision[j, excluded[t]] -= derivative * swept[t, j]
                for s in range(excluded.size):
                    by_precision[excluded[t], excluded[s]] += derivative * swept[t, j] * swept[s, j]


@hot
def _sum_pattern(
    data: StudentData,
    workspace: Workspace,
    pattern: int,
    component: ComponentTerms,
    allocation: Array,
) -> float:
    """Add the rows with one pattern of missing values to the workspace's running sums.

    ``allocation`` (n_rows,) is the weight of each row in the component. Return the weight of the
    pattern's rows that are below their density caps.
    """
    first = data.starts[pattern]
    stop = data.starts[pattern + 1]
    selected = workspace.current_rows
    weights = workspace.totals[WEIGHTS]
    first, count = _select_rows(data.rows, allocation, first, stop, selected, weights)
    if not count:
        return 0.0
    terms = begin_pattern(data, workspace, pattern, component)
    weight = 0.0
    while count:
        _load_rows(data, workspace, count)
        weight += _sum_simd(data, workspace, component, terms)
        first, count = _select_rows(data.rows, allocation, first, stop, selected, weights)
    excluded = workspace.excluded[: terms.n_excluded]
    _end_pattern(data, workspace, excluded, weight)
    flush_wide_scatter(workspace, excluded, terms.n_wide)
    return weight


@compiled
def _write_gradient(
    data: StudentData, workspace: Workspace, coordinate: float, weight: float, gradient: Array
) -> None:
    """Convert the workspace's running sums to the gradient (block_size,) of the log-likelihood.

    ``coordinate`` is the last entry of ``theta``, for the degrees of freedom, and ``weight`` is
    that of the rows below their density caps. The square ``BY_PRECISION`` is completed in place.
    """
    n_features = data.n_features
    freedom, freedom_derivative = degrees_of_freedom(coordinate)
    squares = workspace.squares
    by_precision = squares[BY_PRECISION]
    first = squares[FIRST]
    second = squares[SECOND]
    fill(gradient, 0.0)
    for i in range(n_features):
        row = row_of(by_precision, i)
        # The gradient by the means is -P times their running sums.
        mean_sum = sum_of(load(workspace.vectors[MEAN_SUMS], i * WIDTH))
        for j in range(
            first_column_of(by_precision, i), n_features if len(by_precision) > 1 else i + 1
        ):
            gradient[j] -= squares[PRECISION, row, j] * mean_sum
        # The lower triangle of the scatter goes to both halves of G, the derivative by P.
        for j in range(first_column_of(by_precision, i), i + 1):
            entry = sum_of(load(workspace.scatter[row], j * WIDTH))
            by_precision[row, j] += entry
            if j < i:
                by_precision[j, i] += entry

    # When the root A changes to (I + E) A, the gradient by E is C'^-1 (2 B G B' + weight I) C^-1,
    # for the blurred root B and the blur's factor C. The identity comes from log det P.
    multiply(squares[BLURRED_ROOT], by_precision, first, False)
    transpose(first, second)
    multiply(squares[BLURRED_ROOT], second, first, False)
    add_scaled(flat(first), 1.0, flat(first))  # doubles it
    add_to_diagonal(first, n_features, weight)
    solve(squares[BLUR_FACTOR], first, True)
    transpose(first, second)
    solve(squares[BLUR_FACTOR], second, True)
    write_gradient(n_features, squares[ROOT], second, first, gradient)

    by_freedom = sum_of(load(workspace.totals[BY_FREEDOM], 0))
    for i in range(n_features):  # the degrees of freedom also shift every log scale
        by_freedom += gradient[n_features + i] / (freedom * (freedom + n_features))
    gradient[-1] = freedom_derivative * by_freedom


@compiled
def _write_information(
    data: StudentData, workspace: Workspace, coordinate: float, weight: float, information: Array
) -> None:
    """Write an approximate diagonal of a block's Fisher information to ``information``.

    ``information`` has the shape (block_size,). ``coordinate`` is the last entry of ``theta``, for
    the degrees of freedom n, and ``weight`` is that of the rows below their density caps.
    ``_write_gradient`` must have completed the square ``BY_PRECISION``.
    """
    d = data.n_features
    n, freedom_derivative = degrees_of_freedom(coordinate)
    squares = workspace.squares
    for i in range(d):
        # The fraction of the column's conditional variance that is not due to rounding.
        unblurred = diagonal_of(squares[BLUR_FACTOR], i) ** -2
        information[i] = weight * diagonal_of(squares[PRECISION], i)
        information[d + i] = 2.0 * weight * unblurred * unblurred
        for j in range(first_column_of(squares[ROOT], i), i):
            sum_of_squares = 2.0 * abs(squares[BY_PRECISION, j, j])  # of the regressor's offsets
            information[slope_index(d, i, j)] = sum_of_squares * squares[BLURRED_ROOT, i, i] ** 2
    per_row = 0.25 * (trigamma(0.5 * n) - trigamma(0.5 * (n + d)))  # the information in n
    per_row -= d * (0.5 * (n + d + 4.0) + 2.0 / (n + d)) / (n * (n + d) * (n + d + 2.0))
    information[-1] = weight * freedom_derivative * freedom_derivative * max(per_row, 0.0)


@callback
@allocating
def sum_rows(data: StudentData, blocks: Blocks, allocation: Matrix) -> None:
    """Write each component's sums at its present ``theta``, for an allocation of the rows.

    ``allocation`` has the shape (n_components, n_rows). ``blocks.sums[k, 0]`` gets three parts of
    length block_size: the gradient, the diagonal of the information, and the preconditioner's
    counts of rows. Its last entry gets the log-likelihood.
    """
    workspace = new_workspace(data, True)
    block_size = blocks.theta.shape[2]
    for k in range(blocks.n_components):
        component = begin_component(data, blocks, k, workspace)
        fill(flat(workspace.squares[BY_PRECISION]), 0.0)
        fill(flat(workspace.totals), 0.0)
        fill(flat(workspace.scatter), 0.0)
        fill(flat(workspace.wide_scatter), 0.0)
        weight = 0.0
        for pattern in range(data.starts.size - 1):
            weight += _sum_pattern(data, workspace, pattern, component, allocation[k])

        sums = blocks.sums[k, 0]
        gradient = sums[_GRADIENT * block_size :][:block_size]
        information = sums[_INFORMATION * block_size :][:block_size]
        counts = sums[_COUNTS * block_size :]
        coordinate = blocks.theta[k, 0, -1]
        _write_gradient(data, workspace, coordinate, weight, gradient)
        _write_information(data, workspace, coordinate, weight, information)
        counts[0] = sum_of(load(workspace.totals[TOTAL_WEIGHT], 0))
        for j in range(data.n_features):
            counts[1 + j] = sum_of(load(workspace.vectors[OFF_HEAP], j * WIDTH))
        sums[-1] = sum_of(load(workspace.totals[VALUE], 0))


@callback
def score_sums(data: StudentData, blocks: Blocks, with_information: bool) -> None:
    """Copy each component's log-likelihood out of its sums, and add the gradient stored there.

    If ``with_information``, also add the diagonal of the information, and the counts that the
    preconditioner needs: the weight of all rows, then of those off each column's commonest value.
    """
    block_size = blocks.theta.shape[2]
    for k in range(blocks.n_components):
        sums = blocks.sums[k, 0]
        blocks.log_likelihood[k, 0] = sums[-1]
        add_scaled(blocks.gradient[k, 0], 1.0, sums[_GRADIENT * block_size :])
        if with_information:
            information = blocks.information[k, 0]
            add_scaled(information[DIAGONAL], 1.0, sums[_INFORMATION * block_size :])
            add_scaled(information[ROW_COUNTS], 1.0, sums[_COUNTS * block_size :])
