"""Finding the step to which a column was recorded.

The gaps between the commonest values are candidates, and the coarsest whose grid holds the values
wins. A grid may start anywhere, so a change of units keeps it. It holds if

- every value is on it;
- a few strays are off it, as where a mean was filled in;
- or it is the step of most rows, as in heights of which some were converted from centimetres. Any
  two values lie on some grid, so the two commonest on it, and one heap off it, are not counted.
  The others must lie among the grid's own rows, which values of a few significant digits do not.

Rounding fills runs of neighbouring points. A few far-apart heaps are no grid, whatever their gaps.
"""

import numpy as np

from skbayesmix._model.families.common.columns import smallest_gap, weighted_quantiles
from skbayesmix._numerics.jit import compiled, kernel
from skbayesmix._typing import Array, Vector

_MOST_VALUES = 2000
_COMMONEST = (2, 3, 5, 9, 17, 65, 257, _MOST_VALUES)  # how many values each candidate comes from
_GAP_LEVELS = np.array([0.0, 0.1, 0.5])
_SAME_CANDIDATE = 0.03
_MOST_DIVISOR = 10  # of the smallest gap, where no two values are neighbours on the grid
# How far a value may be from the grid, in steps; the fewest distinct values on it; and whether any
# may be off it. The first allows for the error of floats, and the others for a second rounding.
_RULES = ((1e-3, 2, True), (0.05, 8, True), (0.3, 16, False))
_SAME_VALUE = 1e-6  # in steps
_FEWEST_IF_COMMON = 4  # distinct values on the grid
_MOST_STRAYS = 0.05  # of the rows
_COMMON_ODDS = 2.0  # of the rows on the grid to those off it
_SHORTEST_RUN, _LEAST_HEAP = 3, 0.1  # in points of the grid, and as a share of the rows
_CLOSEST_GAPS = 4
_HEAP_CELLS_PER_GAP = 4  # among few values, so that no component takes two as cheaply as one


@compiled
def _place(offsets: Array, counts: Array, step: float, rule: tuple, places: Array) -> None:
    """Write each value's whole number of steps, or NaN. The step is refined on the way out.

    If no value may miss, each is measured from the one before it, so that errors do not add up.
    """
    (tolerance, _, may_miss), moment, inertia, below, above = rule, 0.0, 0.0, 0, 0
    places[0] = 0.0
    for i in range(1, offsets.size):
        last = below if offsets[i] < 0.0 else above
        origin = 0 if may_miss else last
        position = places[origin] + (offsets[i] - offsets[origin]) / step
        place = np.rint(position)
        places[i] = place if abs(position - place) < tolerance else np.nan
        if places[i] != place:
            continue
        if place == places[last] and abs(offsets[i] - offsets[last]) > _SAME_VALUE * step:
            if last == 0 or counts[i] <= counts[last]:  # a point of the grid takes one value
                places[i] = np.nan
                continue
            places[last] = np.nan
        below, above = (i, above) if offsets[i] < 0.0 else (below, i)
        moment += counts[i] * counts[i] * place * offsets[i]
        inertia += counts[i] * counts[i] * place * place
        step = moment / inertia if inertia and (may_miss or abs(place) >= _SHORTEST_RUN) else step


@compiled
def _count_apart(offsets: Array, counts: Array, places: Array, step: float) -> float:
    """Count the rows off the grid, in cells where they far outnumber those on it."""
    apart = 0.0
    for i in range(counts.size):
        if places[i] != places[i]:
            place, balance = np.rint(offsets[i] / step), 0.0
            for j in range(counts.size):
                if abs(offsets[j] - place * step) <= 0.5 * step:
                    balance += _COMMON_ODDS * counts[j] if places[j] == places[j] else -counts[j]
            apart += counts[i] * (balance < 0.0)
    return apart


@compiled
def _holds(offsets: Array, counts: Array, places: Array, step: float, rule: tuple) -> bool:
    _, fewest, may_miss = rule
    n_on, n_off, on, off, first, second, heap = 0, 0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(counts.size):
        if places[i] != places[i]:
            n_off, off, heap = n_off + 1, off + counts[i], max(heap, counts[i])
        else:
            n_on, on = n_on + 1, on + counts[i]
            first, second = max(first, counts[i]), max(second, min(first, counts[i]))
    has_strays = 2 * n_off <= n_on and off <= _MOST_STRAYS * (on + off) and second > heap
    is_common = n_on >= _FEWEST_IF_COMMON and on - first - second >= _COMMON_ODDS * (off - heap)
    if n_on < fewest or (n_off > 0 and not may_miss):
        return False
    most_apart = heap + max(0.5 * (off - heap), _MOST_STRAYS * (on + off))
    return (
        n_off == 0
        or has_strays
        or (is_common and _count_apart(offsets, counts, places, step) <= most_apart)
    )


@kernel
def _first_that_holds(offsets: Vector, counts: Vector, steps: Vector, places: Vector) -> int:
    """Return the index of a step, or their number. ``offsets`` grow in size, from a first of 0."""
    for index in range(steps.size):
        for rule in _RULES:
            _place(offsets, counts, steps[index], rule, places)
            if _holds(offsets, counts, places, steps[index], rule):
                return index
    return steps.size


def _candidates(commonest: Array) -> Array:
    """Return steps from coarse to fine, given values from common to rare."""
    steps = []
    for size in {min(size, commonest.size) for size in _COMMONEST}:
        gaps = np.sort(np.diff(np.sort(commonest[:size])))
        gaps = gaps[gaps > _SAME_VALUE * gaps[gaps.size * 3 // 4]]
        steps.append(gaps[(_GAP_LEVELS * gaps.size).astype(int)])
    found = np.concatenate(steps)
    found = np.sort(np.concatenate([found, found.min() / np.arange(2, _MOST_DIVISOR + 1)]))[::-1]
    is_new = np.concatenate([[True], found[1:] < (1 - _SAME_CANDIDATE) * found[:-1]])
    return found[is_new]


def find_grid(values: Array, counts: Array) -> float:
    """Return the step of sorted, distinct values, or zero if they lie on no grid.

    Where no value repeats, any grid is too fine to matter, and none is looked for.
    """
    if values.size < 2 or np.all(counts == 1):
        return 0.0
    commonest = np.argsort(-counts, kind="stable")[:_MOST_VALUES]
    step = _coarsest_step(values[commonest], counts[commonest])
    return 0.0 if step and _are_heaps(values, counts, step) else step


def heap_width(values: Array, counts: Array) -> float:
    """Return the width of the cells of values that lie on no grid: zero, unless any are tied.

    It is the mean gap where the values lie closest, so it blurs no cluster of five or more values,
    however narrow. The one smallest gap is far less by chance, and makes ties look like spikes.
    """
    if counts.max(initial=0) <= 1:
        return 0.0
    if values.size <= 2 * _CLOSEST_GAPS:
        return smallest_gap(values) / _HEAP_CELLS_PER_GAP
    spans = values[_CLOSEST_GAPS:] - values[:-_CLOSEST_GAPS]
    return max(float(spans.min()) / _CLOSEST_GAPS, smallest_gap(values))


def _are_heaps(values: Array, counts: Array, step: float) -> bool:
    """Tell if no run of neighbours shows, while a value without any holds many rows."""
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1.5 * step)
    lengths = np.diff(firsts, append=values.size)
    is_heap = (lengths == 1) & (counts[firsts] >= _LEAST_HEAP * counts.sum())
    return bool(lengths.max() < _SHORTEST_RUN and is_heap.any())


def _coarsest_step(values: Array, counts: Array) -> float:
    """Return the step, given values from common to rare."""
    with np.errstate(over="ignore", under="ignore"):
        steps, step = _candidates(values), 0.0
    for anchor in values[:2]:  # one of them may be off the grid
        order = np.argsort(np.abs(values - anchor), kind="stable")
        offsets, weights, places = values[order] - anchor, counts[order], np.empty(values.size)
        index = _first_that_holds(offsets, weights, steps, places)
        if index < steps.size and (away := np.abs(places) > 0).any():
            step, steps = _refined(offsets[away], places[away], weights[away]), steps[:index]
    return step


def _refined(offsets: Array, places: Array, counts: Array) -> float:
    """Return a median of what each value implies, in which far and common ones count most."""
    steps = offsets / places
    order = np.argsort(steps)
    return float(weighted_quantiles(steps[order], (counts * np.abs(places))[order], [0.5])[0])
