"""What turns the blurred density of a row into the probability of its cell.

Rounding to a step h adds the variance h^2 / 12 (Sheppard's correction), which ``room`` puts
in the scale matrix as a *blur*. Given the rest of the row, a rounded column then has a blurred
Student density. It is replaced by the unblurred law's mean density over the cell. That is exact for
one rounded column among any number of exact ones, and its error is otherwise of the fourth order in
the steps. Cells that are too ``wide`` for that take turns instead.

In units of the blurred conditional scale, let z be the value's offset, x the blur's *share* of the
variance, a = sqrt(3 x) half the cell, and *rest* the degrees of freedom plus the other columns'
squared distance. With y = sqrt(rest (1 - x)) sinh t, the law has a density proportional to
cosh(t)^-m, for m degrees of freedom. Narrow cells take a series in x, and others a quadrature in t.
"""

import math

import numpy as np

from skbayesmix._numerics.elementary import exp, log, log_one_plus
from skbayesmix._numerics.jit import hot, inlined
from skbayesmix._numerics.simd import SimdVector, any_of, larger, root, smaller, splat, where

# Gauss-Legendre rules on (0, 1), end to end, and the shares up to which the first two serve.
_ORDERS, _MOST_SHARES = (4, 8, 16), (0.05, 0.5)
_NODES, _WEIGHTS = (
    np.hstack([np.polynomial.legendre.leggauss(n) for n in _ORDERS]) + [[1], [0]]
) / 2
_DEPTH = 16.0  # in log density, below which a side of a cell is cut off
# Far from a narrow law, a wide cell is flat, and its middle serves. These bound the squared change
# in log density across it, for errors of about 1e-5 and, beyond that depth, 1e-2.
_FLATNESS, _FAR_FLATNESS = 0.02, 0.6
SERIES_ERROR = 0.15  # its mean size, over the cube of the share
WIDE_SHARE = 0.2  # from which a cell is ``wide``
MOST_SHARE = 1.0 - 1e-12

# The correction, and its derivatives by z, by the log of the conditional precision at a fixed z,
# by the whole squared distance, and by m.
Correction = tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]
# A cell's integral of cosh(t)^-m relative to some point, log cosh(t) there, and the means over it
# of tanh(t) / cosh(t), tanh(t)^2 and log cosh(t).
Means = Correction


@inlined
def factors(total: SimdVector, m: float) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return one over the rest plus z^2, and the factors of the density's derivatives by z^2."""
    inverse = 1.0 / total
    return inverse, (m + 1.0) * inverse, (m + 1.0) * (m + 3.0) * inverse * inverse


@inlined
def series(
    z: SimdVector, known: tuple[SimdVector, SimdVector, SimdVector], share: float, m: float
) -> Correction:
    """Return it to the second order in the share, and its derivatives to the first.

    ``known`` are the ``factors``. Far out, the second term is damped to its true growth.
    """
    (inverse, first, second), half, squared = known, 0.5 * share, z * z
    bend, part = second * squared - first, squared * inverse
    fourth = second * (3.0 + (m + 5.0) * part * ((m + 7.0) * part - 6.0))
    later = 0.25 - 0.5 * first * squared * (1.0 - 0.5 * part) + 0.075 * fourth - 0.125 * bend * bend
    later += (1.0 - part) * (second * squared - 0.5 * first)
    value = half * (bend - first * squared + 1.0)
    by_total = half * inverse * ((first - 2.0 * second) * squared + first)
    by_m = half * inverse * (((2.0 * m + 4.0) * inverse - 1.0) * squared - 1.0)
    later = share * share * later / (1.0 + 0.1 * share * first * first * squared)
    return value + later, share * (second - first) * z, value, by_total, by_m


@hot
def _side(low: SimdVector, length: SimdVector, m: float, share: float) -> tuple[SimdVector, ...]:
    """Integrate over y from ``low`` >= 0 on, relative to the density there.

    Return the integrals of one, tanh(t) / cosh(t), tanh(t)^2 and the rise in log cosh(t).
    """
    cosh_low, high = root(1.0 + low * low), low + length
    start, cut = low + cosh_low, cosh_low * math.exp(_DEPTH / m)
    gain = length * (1.0 + (low + high) / (cosh_low + root(1.0 + high * high)))
    width = log_one_plus(smaller(gain, cut + root(cut * cut - 1.0) - start) / start)
    first = (share > _MOST_SHARES[0]) * _ORDERS[0] + (share > _MOST_SHARES[1]) * _ORDERS[1]
    mass = pull = square = rise = splat(0.0)
    for node in range(first, 2 * first + _ORDERS[0]):
        growth = start * exp(width * _NODES[node])
        cosh = 0.5 * (growth + 1.0 / growth)
        sech, height = 1.0 / cosh, log(cosh / cosh_low)
        tanh, term = growth * sech - 1.0, _WEIGHTS[node] * exp(-m * height)
        mass, pull = mass + term, pull + term * tanh * sech
        square, rise = square + term * tanh * tanh, rise + term * height
    return width * mass, width * pull, width * square, width * rise


@inlined
def _across(
    offset: SimdVector, half: SimdVector, m: float, share: float, fall: SimdVector
) -> Means:
    """Return them for a cell around y = ``offset``, where log cosh(t) is ``fall``."""
    inverse = 1.0 / (1.0 + offset * offset)
    square = offset * offset * inverse
    bend = half * half * (m + 1.0) * inverse
    allowed = where(m * fall > _DEPTH, _FAR_FLATNESS, _FLATNESS)
    is_steep = bend * (1.0 + (m + 3.0) * square) > allowed
    mass = 2.0 * half * root(inverse) * (1.0 + (1 / 6) * bend * ((m + 3.0) * square - 1.0))
    flat = mass, fall, offset * inverse, square, fall
    if not any_of(is_steep):
        return flat
    low, below = larger(offset - half, splat(0.0)), larger(half - offset, splat(0.0))
    mass, pull, square, rise = _side(low, 2.0 * half - below, m, share)
    if any_of(below > 0.0):
        other = _side(splat(0.0), below, m, share)
        mass, pull = mass + other[0], pull - other[1]
        square, rise = square + other[2], rise + other[3]
    inverse, level = 1.0 / mass, 0.5 * log_one_plus(low * low)
    return (
        where(is_steep, mass, flat[0]),
        where(is_steep, level, flat[1]),
        where(is_steep, pull * inverse, flat[2]),
        where(is_steep, square * inverse, flat[3]),
        where(is_steep, level + rise * inverse, flat[4]),
    )


@hot
def quadrature(z: SimdVector, rest: SimdVector, share: float, m: float) -> Correction:
    """Return it for a cell of any width, with derivatives at a fixed rest and by the rest."""
    offset, half = abs(z), math.sqrt(3.0 * share)
    unit, whole = 1.0 / root(rest * (1.0 - share)), rest + z * z
    fall, height = 0.5 * log_one_plus(z * z * unit * unit), 0.5 * log(whole / rest)
    mass, level, pull, square, mean = _across(offset * unit, half * unit, m, share, fall)
    value = log(mass * root(whole) * (0.5 / half)) + m * (height - level)
    by_offset, by_log_rest = -(m + 1.0) * pull * unit, 0.5 * ((m + 1.0) * square - 1.0)
    by_log_half = -offset * by_offset - 2.0 * by_log_rest  # as a change of units does nothing
    slope = (m + 1.0) * z / whole
    by_rest = (by_log_rest + 0.5 - 0.5 * slope * z) / rest
    by_precision = 0.5 * (by_log_half - 1.0) - share / (1.0 - share) * by_log_rest
    return (
        value,
        where(z < 0.0, -by_offset, by_offset) + slope,
        by_precision,
        by_rest,
        height - mean,
    )
