"""Inverting an increasing function at many levels at once.

A root is bracketed by steps that grow, and then found by Chandrupatla's (1997) method, which
takes an inverse quadratic step where that is safe and bisects elsewhere. The search runs in the
arcsinh of the argument, in which the log of a power-law tail is a line.
"""

from collections.abc import Callable

import numpy as np

from skbayesmix._typing import Array

# The search stays within this distance of zero, which is the arcsinh of nearly the largest float.
_MAX_ARCSINH = 710.0
# No step is shorter than _RELATIVE_STEP times the size of the point, plus _ABSOLUTE_STEP.
_RELATIVE_STEP = 2 * np.finfo(float).eps
_ABSOLUTE_STEP = 1e-30
# Each step of the search for a bracket is this many times as long as the previous step.
_STEP_GROWTH = 3.0
# The limit on the steps within a bracket. Bisection alone would finish in about a hundred.
_MAX_STEPS = 400


def _bracket(
    excess: Callable[[Array], Array], start: Array, first_step: float
) -> tuple[Array, Array, Array, Array]:
    """Bracket the roots of the increasing, elementwise function ``excess``, by growing steps.

    Return the last point before each root, its excess, the first point past the root, and its
    excess, all shaped like ``start``. The two excesses have the same sign only if the root lies
    beyond ``_MAX_ARCSINH``. ``excess`` is given NaN for the entries that are already bracketed.
    """
    near = start
    far = start
    near_excess = excess(start)
    far_excess = near_excess
    step = np.where(near_excess < 0, first_step, -first_step)
    while True:
        is_searching = ((far_excess < 0) == (step > 0)) & (np.abs(far) < _MAX_ARCSINH)
        if not is_searching.any():
            return near, near_excess, far, far_excess
        near = np.where(is_searching, far, near)
        near_excess = np.where(is_searching, far_excess, near_excess)
        far = np.where(is_searching, np.clip(far + step, -_MAX_ARCSINH, _MAX_ARCSINH), far)
        new_excess = excess(np.where(is_searching, far, np.nan))
        far_excess = np.where(is_searching, new_excess, far_excess)
        step = _STEP_GROWTH * step


def _next_fraction(points: tuple[Array, Array, Array], values: tuple[Array, Array, Array]) -> Array:
    """Return Chandrupatla's next trial point, as a fraction of the way from a to b.

    ``points`` is (a, b, c): the newest end of the bracket, the other end, and the point that was
    just dropped from the bracket. ``values`` has the function's values at those three points. The
    fraction comes from inverse quadratic interpolation where that is safe, and is 0.5 elsewhere.
    """
    a, b, c = points
    f_a, f_b, f_c = values
    relative_point = (a - b) / (c - b)
    relative_value = (f_a - f_b) / (f_c - f_b)
    fraction = f_a / (f_b - f_a) * f_c / (f_b - f_c)
    fraction += (c - a) / (b - a) * f_a / (f_c - f_a) * f_b / (f_c - f_b)
    is_safe = relative_value**2 < relative_point
    is_safe &= (1 - relative_value) ** 2 < 1 - relative_point
    return np.where(is_safe, fraction, 0.5)


def invert(
    function: Callable[[Array], Array],
    levels: Array,
    tolerances: Array | float,
    start: tuple[Array | float, float] = (0.0, 1.0),
    are_adjacent: Callable[[Array, Array], Array] = np.equal,
) -> Array:
    """Return the smallest argument at which an increasing function reaches each of some levels.

    Parameters
    ----------
    function : callable
        Maps an array shaped like ``levels`` to another, elementwise. It may have jumps. It is given
        NaN for the entries whose search has ended, and may return anything for those entries.
    levels : ndarray
        The values to reach.
    tolerances : ndarray or float
        A search ends at any argument whose value is within this distance of the level.
    start : tuple
        A guess at the arguments, and the rough error of that guess on the arcsinh scale.
    are_adjacent : callable
        A search also ends, at the upper end of its bracket, once ``are_adjacent(low, high)`` is
        true of the bracket's ends.

    Returns
    -------
    ndarray shaped like ``levels``
        An entry is infinite if its level is infinite or its root lies beyond all floats.
    """

    def excess(arcsinh: Array) -> Array:
        """Return the function minus the levels, given the arcsinh of the arguments."""
        return np.asarray(function(np.sinh(arcsinh)) - levels)

    guess, guess_error = start
    is_finite = np.isfinite(levels)
    with np.errstate(all="ignore"):
        first = np.clip(np.arcsinh(guess), -_MAX_ARCSINH, _MAX_ARCSINH)
        # a and b are the ends of the bracket, and f_a and f_b their excesses.
        a, f_a, b, f_b = _bracket(excess, np.where(is_finite, first, np.nan), guess_error)
        roots = np.where(is_finite, np.copysign(np.inf, b), levels)
        is_searching = ((f_a < 0) != (f_b < 0)) & is_finite
        fraction = np.nan_to_num(f_a / (f_a - f_b), nan=0.5)
        for _ in range(_MAX_STEPS):
            low = np.minimum(a, b)
            high = np.maximum(a, b)
            is_close = np.fmin(np.abs(f_a), np.abs(f_b)) <= tolerances
            best = np.where(is_close, np.where(np.abs(f_a) <= tolerances, a, b), high)
            roots = np.where(is_searching, np.sinh(best), roots)
            min_fraction = (_RELATIVE_STEP * np.abs(high) + _ABSOLUTE_STEP) / (high - low)
            is_narrow = (min_fraction > 0.5) | are_adjacent(np.sinh(low), np.sinh(high))
            is_searching &= ~(is_close | is_narrow)
            if not is_searching.any():
                break
            fraction = np.clip(fraction, min_fraction, 1 - min_fraction)
            new = np.where(is_searching, a + fraction * (b - a), np.nan)
            f_new = excess(new)
            # The new point replaces the end whose excess has the same sign, which becomes c.
            replaces_a = (f_new < 0) == (f_a < 0)
            c = np.where(replaces_a, a, b)
            f_c = np.where(replaces_a, f_a, f_b)
            b = np.where(replaces_a, b, a)
            f_b = np.where(replaces_a, f_b, f_a)
            a = new
            f_a = f_new
            fraction = np.nan_to_num(_next_fraction((a, b, c), (f_a, f_b, f_c)), nan=0.5)
    return roots
