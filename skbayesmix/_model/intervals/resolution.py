"""Detect the step to which a column was rounded.

The gaps between the commonest values are candidates, and the coarsest whose grid fits the values
wins. A grid may start anywhere, so a change of units keeps it. A grid fits if

- every value is on it;
- a few strays are off it, as where a mean was filled in;
- or it is the step of most rows, as in heights of which some were converted from centimetres. Any
  two values lie on some grid, so the two commonest on it, and one heap off it, are not counted.
  The others must lie among the grid's own rows, which values of a few significant digits do not.

A *heap* is a single value that many rows share. Rounding fills runs of neighbouring grid points, so
a few far-apart heaps are no grid, whatever their gaps.
"""

import math

import numpy as np

from skbayesmix._model.families.common.columns import smallest_gap, weighted_quantiles
from skbayesmix._numerics.jit import compiled, kernel
from skbayesmix._typing import Array, Vector

# Choosing the candidate steps.
_MAX_VALUES = 2000  # only this many of the commonest values are examined
_SUBSET_SIZES = (2, 3, 5, 9, 17, 65, 257, _MAX_VALUES)  # of the commonest values, to take gaps from
_GAP_QUANTILES = np.array([0.0, 0.1, 0.5])  # the gaps of each subset that become candidates
_SAME_CANDIDATE = 0.03  # candidates within this relative difference count as one
_MAX_DIVISOR = 10  # of the smallest gap, for a grid on which no two values are neighbours

# Testing a candidate. A rule is (how far a value may be from the grid, in steps; the fewest
# distinct values on the grid; whether any value may be off it).
_RULES = (
    (1e-3, 2, True),  # allows for floating-point error
    (0.05, 8, True),  # this and the next allow for a second rounding
    (0.3, 16, False),
)
_SAME_VALUE = 1e-6  # in steps: values this close count as equal
_MAX_STRAY_SHARE = 0.05  # of the rows
_MAJORITY_MIN_VALUES = 4  # the fewest distinct values on a grid that only most rows follow
_MAJORITY_ODDS = 2.0  # the least ratio of the rows on such a grid to the rows off it

# Telling heaps from a grid.
_MIN_RUN = 3  # the neighbouring grid points that show rounding
_MIN_HEAP_SHARE = 0.1  # of the rows
_N_CLOSEST_GAPS = 4  # the consecutive gaps that ``heap_width`` averages
# Among few values, the intervals in the smallest gap: enough that no component covers two values
# as cheaply as one.
_HEAP_INTERVALS_PER_GAP = 4


@compiled
def _place_on_grid(
    offsets: Array, counts: Array, step: float, rule: tuple, grid_indices: Array
) -> None:
    """Write to ``grid_indices`` each value's whole number of steps, or NaN if it is off the grid.

    ``offsets`` are the values minus an anchor value, ordered by magnitude from a first of zero, and
    ``counts`` are their frequencies. All arrays have shape (n_values,). ``rule`` is one of
    ``_RULES``. The step is refined by weighted least squares on the way out from the anchor.
    """
    tolerance, _, allows_strays = rule
    cross_sum = 0.0
    square_sum = 0.0
    last_below = 0  # the outermost value that is placed so far, on each side of the anchor
    last_above = 0
    grid_indices[0] = 0.0
    for i in range(1, offsets.size):
        previous = last_below if offsets[i] < 0.0 else last_above
        # Without strays, measure from the previous value, so that errors do not add up.
        origin = 0 if allows_strays else previous
        position = grid_indices[origin] + (offsets[i] - offsets[origin]) / step
        index = np.rint(position)
        if not abs(position - index) < tolerance:
            grid_indices[i] = np.nan
            continue
        grid_indices[i] = index

        # A grid point takes only one value: the anchor, or else the commoner of the two.
        is_distinct = abs(offsets[i] - offsets[previous]) > _SAME_VALUE * step
        if index == grid_indices[previous] and is_distinct:
            if previous == 0 or counts[i] <= counts[previous]:
                grid_indices[i] = np.nan
                continue
            grid_indices[previous] = np.nan

        if offsets[i] < 0.0:
            last_below = i
        else:
            last_above = i
        cross_sum += counts[i] * counts[i] * index * offsets[i]
        square_sum += counts[i] * counts[i] * index * index
        if square_sum and (allows_strays or abs(index) >= _MIN_RUN):
            step = cross_sum / square_sum


@compiled
def _count_separate_rows(offsets: Array, counts: Array, grid_indices: Array, step: float) -> float:
    """Count the off-grid rows in rounding intervals where they far outnumber the on-grid rows.

    The arrays (n_values,) hold each value's offset from a grid point, its frequency, and its index
    on the grid, which is NaN for a value off the grid.
    """
    n_separate = 0.0
    for i in range(counts.size):
        if not math.isnan(grid_indices[i]):
            continue
        nearest_index = np.rint(offsets[i] / step)
        balance = 0.0
        for j in range(counts.size):
            if abs(offsets[j] - nearest_index * step) <= 0.5 * step:
                balance += -counts[j] if math.isnan(grid_indices[j]) else _MAJORITY_ODDS * counts[j]
        if balance < 0.0:
            n_separate += counts[i]
    return n_separate


@compiled
def _grid_fits(
    offsets: Array, counts: Array, grid_indices: Array, step: float, rule: tuple
) -> bool:
    """Return whether a grid holds all the values, all but a few strays, or most of the rows.

    The arrays (n_values,) hold each value's offset from a grid point, its frequency, and its index
    on the grid, which is NaN for a value off the grid. ``rule`` is one of ``_RULES``.
    """
    _, min_values, allows_strays = rule
    values_on = 0
    values_off = 0
    rows_on = 0.0
    rows_off = 0.0
    largest_on = 0.0
    second_largest_on = 0.0
    largest_off = 0.0
    for i in range(counts.size):
        if math.isnan(grid_indices[i]):
            values_off += 1
            rows_off += counts[i]
            largest_off = max(largest_off, counts[i])
        else:
            values_on += 1
            rows_on += counts[i]
            second_largest_on = max(second_largest_on, min(largest_on, counts[i]))
            largest_on = max(largest_on, counts[i])

    if values_on < min_values:
        return False
    if values_off == 0:
        return True
    if not allows_strays:
        return False

    max_strays = _MAX_STRAY_SHARE * (rows_on + rows_off)
    if 2 * values_off <= values_on and rows_off <= max_strays and second_largest_on > largest_off:
        return True

    # Any two values lie on some grid, so the two commonest on it, and one heap off it, are ignored.
    other_rows_on = rows_on - largest_on - second_largest_on
    other_rows_off = rows_off - largest_off
    if values_on < _MAJORITY_MIN_VALUES or other_rows_on < _MAJORITY_ODDS * other_rows_off:
        return False
    max_separate = largest_off + max(0.5 * other_rows_off, max_strays)
    return _count_separate_rows(offsets, counts, grid_indices, step) <= max_separate


@kernel
def _first_fitting_step(
    offsets: Vector, counts: Vector, steps: Vector, grid_indices: Vector
) -> int:
    """Return the index of the first of ``steps`` whose grid fits the values, or ``steps.size``.

    ``offsets`` are the values minus an anchor value, ordered by magnitude from a first of zero, and
    ``counts`` are their frequencies. ``grid_indices`` receives each value's whole number of steps
    on the fitting grid, or NaN. These three arrays have shape (n_values,).
    """
    for index in range(steps.size):
        for rule in _RULES:
            _place_on_grid(offsets, counts, steps[index], rule, grid_indices)
            if _grid_fits(offsets, counts, grid_indices, steps[index], rule):
                return index
    return steps.size


def _candidate_steps(values: Array) -> Array:
    """Return candidate steps from coarse to fine, given distinct values from common to rare.

    The candidates are small gaps between the commonest values, and fractions of the smallest gap.
    """
    chosen_gaps = []
    for size in {min(size, values.size) for size in _SUBSET_SIZES}:
        gaps = np.sort(np.diff(np.sort(values[:size])))
        upper_quartile = gaps[gaps.size * 3 // 4]
        gaps = gaps[gaps > _SAME_VALUE * upper_quartile]
        chosen_gaps.append(gaps[(_GAP_QUANTILES * gaps.size).astype(int)])
    steps = np.concatenate(chosen_gaps)
    fractions = steps.min() / np.arange(2, _MAX_DIVISOR + 1)
    steps = np.sort(np.concatenate([steps, fractions]))[::-1]
    is_new = np.concatenate([[True], steps[1:] < (1 - _SAME_CANDIDATE) * steps[:-1]])
    return steps[is_new]


def find_grid(values: Array, counts: Array) -> float:
    """Return the step to which a column was rounded, or zero if its values lie on no grid.

    ``values`` are sorted and distinct, and ``counts`` are their frequencies. If no value repeats,
    any grid is too fine to matter, and none is looked for.
    """
    if values.size < 2 or np.all(counts == 1):
        return 0.0
    commonest = np.argsort(-counts, kind="stable")[:_MAX_VALUES]
    step = _coarsest_step(values[commonest], counts[commonest])
    if step and _are_heaps(values, counts, step):
        return 0.0
    return step


def heap_width(values: Array, counts: Array) -> float:
    """Return the width of the intervals for a column without a grid: zero, unless it has ties.

    ``values`` are sorted and distinct, and ``counts`` are their frequencies. The width is the mean
    gap where the values lie closest, so it blurs no cluster of five or more values, however narrow.
    The single smallest gap is far less by chance, and would make ties look like spikes.
    """
    if counts.max(initial=0) <= 1:
        return 0.0
    if values.size <= 2 * _N_CLOSEST_GAPS:
        return smallest_gap(values) / _HEAP_INTERVALS_PER_GAP
    spans = values[_N_CLOSEST_GAPS:] - values[:-_N_CLOSEST_GAPS]
    return max(float(spans.min()) / _N_CLOSEST_GAPS, smallest_gap(values))


def _are_heaps(values: Array, counts: Array, step: float) -> bool:
    """Return whether sorted values are a few far-apart heaps, rather than rounded to ``step``.

    They are if they fill no run of neighbouring grid points, and an isolated value has many rows.
    """
    run_starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1.5 * step)
    run_lengths = np.diff(run_starts, append=values.size)
    is_heap = (run_lengths == 1) & (counts[run_starts] >= _MIN_HEAP_SHARE * counts.sum())
    return bool(run_lengths.max() < _MIN_RUN and is_heap.any())


def _coarsest_step(values: Array, counts: Array) -> float:
    """Return the step of the coarsest grid that fits the values, or zero if none fits.

    ``values`` are distinct and ordered from common to rare, and ``counts`` are their frequencies.
    """
    with np.errstate(over="ignore", under="ignore"):
        candidates = _candidate_steps(values)
    step = 0.0
    for anchor in values[:2]:  # one of the two commonest values may be off the grid
        order = np.argsort(np.abs(values - anchor), kind="stable")
        offsets = values[order] - anchor
        weights = counts[order]
        grid_indices = np.empty(values.size)
        index = _first_fitting_step(offsets, weights, candidates, grid_indices)
        if index == candidates.size:
            continue
        is_usable = np.abs(grid_indices) > 0  # on the grid, and not at the anchor
        if is_usable.any():
            step = _refine_step(offsets[is_usable], grid_indices[is_usable], weights[is_usable])
            candidates = candidates[:index]  # the second anchor has to find a coarser grid
    return step


def _refine_step(offsets: Array, grid_indices: Array, counts: Array) -> float:
    """Return the weighted median of the steps ``offsets / grid_indices`` that the values imply.

    Common values, and those far from the grid's origin, weigh most.
    """
    steps = offsets / grid_indices
    weights = counts * np.abs(grid_indices)
    order = np.argsort(steps)
    return float(weighted_quantiles(steps[order], weights[order], [0.5])[0])
