"""The corrections that turn a row's blurred density into its mean density over rounding intervals.

Rounding to a step h adds the variance h^2 / 12 (Sheppard's correction), which ``workspace.py`` adds
to the scale matrix as a *blur*. Given the other columns, a rounded column then has a blurred
Student density. The correction replaces that by the unblurred distribution's mean density over the
rounding interval. This is exact for one rounded column among any number of exact ones, and
otherwise its error is of the fourth order in the steps. Intervals that are too wide for this are
scored one after another by ``wide_intervals.py``.

In units of the blurred conditional scale, let z be the value's offset, x the blur's *share* of the
variance, and a = sqrt(3 x) half the interval. The *rest* is the degrees of freedom plus the other
columns' squared distance, and the *total* is the rest plus z^2. If an offset is written as y
sqrt(rest (1 - x)) with y = sinh t, then t has a density proportional to cosh(t)^-m, where m is the
conditional degrees of freedom. Narrow intervals take a series in x, and others a quadrature in t.
"""

import math

import numpy as np

from skbayesmix._numerics.elementary import exp, log, log_one_plus
from skbayesmix._numerics.jit import hot, inlined
from skbayesmix._numerics.simd import SimdVector, any_of, larger, root, smaller, splat, where

# The numbers of nodes in three Gauss-Legendre rules.
_ORDERS = (4, 8, 16)
# The blur's share of the variance up to which the first and the second rule serve.
_MAX_SHARES_OF_RULES = (0.05, 0.5)
# The nodes and weights of the three rules end to end, moved from (-1, 1) to (0, 1).
_RULES = np.hstack([np.polynomial.legendre.leggauss(order) for order in _ORDERS])
_NODES = (_RULES[0] + 1) / 2
_WEIGHTS = _RULES[1] / 2
# An integral is cut off where the log density has fallen by this much.
_DEPTH = 16.0
# Far from a narrow distribution, the density is nearly flat across an interval, and an expansion
# at its middle serves. This bounds the squared change in log density, for errors of about 1e-5.
_FLATNESS = 0.02
# The bound where the log density is more than ``_DEPTH`` below its peak, for errors of about 1e-2.
_FAR_FLATNESS = 0.6
# The mean error of ``series`` is this times the cube of the blur's share.
SERIES_ERROR = 0.15
# An interval is wide if the blur's share of the conditional variance is larger than this.
WIDE_SHARE = 0.2
# The upper limit on the blur's share, which keeps the unblurred variance positive.
MAX_SHARE = 1.0 - 1e-12

# A correction to the log density, and its derivatives by z, by the log conditional precision at a
# fixed z, by the whole squared distance, and by m.
Correction = tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]
# An interval's integral of cosh(t)^-m relative to a reference point, log cosh(t) at that point, and
# the means over the interval of tanh(t) / cosh(t), tanh(t)^2 and log cosh(t).
IntervalMeans = tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]


@inlined
def series_factors(total: SimdVector, m: float) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return the factors of ``series`` that all columns of a row share.

    With T the ``total`` (degrees of freedom plus squared distance) and m the conditional degrees of
    freedom, they are 1 / T, (m + 1) / T and (m + 1) (m + 3) / T^2. The last two appear in the
    first and second derivatives of the Student density by z^2.
    """
    inverse = 1.0 / total
    return inverse, (m + 1.0) * inverse, (m + 1.0) * (m + 3.0) * inverse * inverse


@inlined
def series(
    z: SimdVector, factors: tuple[SimdVector, SimdVector, SimdVector], share: float, m: float
) -> Correction:
    """Return the correction from a blurred log density to the log mean over a narrow interval.

    ``z`` is the value's standardised conditional offset, ``share`` the fraction of the conditional
    variance that is due to rounding, and ``m`` the conditional degrees of freedom. ``factors`` come
    from ``series_factors``.

    The correction is a series to the second order in the share. Far out in the tail, the second
    term is damped to its true rate of growth. The derivatives that follow it in the result are to
    the first order: by z, by the log conditional precision, by the total, and by m.
    """
    inverse, first, second = factors
    half_share = 0.5 * share
    squared = z * z
    fraction = squared * inverse  # of the total
    # The density's second and fourth derivatives by z, over the density.
    curvature = second * squared - first
    fourth = second * (3.0 + (m + 5.0) * fraction * ((m + 7.0) * fraction - 6.0))

    second_order = (
        0.25
        - 0.5 * first * squared * (1.0 - 0.5 * fraction)
        + 0.075 * fourth
        - 0.125 * curvature * curvature
    )
    second_order += (1.0 - fraction) * (second * squared - 0.5 * first)
    first_order = half_share * (curvature - first * squared + 1.0)
    by_total = half_share * inverse * ((first - 2.0 * second) * squared + first)
    by_m = half_share * inverse * (((2.0 * m + 4.0) * inverse - 1.0) * squared - 1.0)
    second_order = share * share * second_order / (1.0 + 0.1 * share * first * first * squared)
    # The first-order term is linear in the precision, so it is its own derivative by the log.
    return first_order + second_order, share * (second - first) * z, first_order, by_total, by_m


@hot
def _integrate_side(
    low: SimdVector, length: SimdVector, m: float, share: float
) -> tuple[SimdVector, ...]:
    """Integrate the Student density over an interval on one side of its centre.

    With y = sinh t, the interval runs from y = ``low`` >= 0 to ``low + length``, and the density of
    t is cosh(t)^-m, relative to its value at ``low``. The Gauss-Legendre rule in t has more nodes
    for a larger ``share`` of rounding in the variance, and stops where the density is negligible.

    Return the integrals of the density times each of: one, tanh(t) / cosh(t), tanh(t)^2, and the
    rise in log cosh(t) since ``low``.
    """
    high = low + length
    cosh_low = root(1.0 + low * low)
    exp_low = low + cosh_low  # exp(t) at the start
    cosh_cut = cosh_low * math.exp(_DEPTH / m)
    # The increase in exp(t) over the interval, in a form that does not cancel.
    increase = length * (1.0 + (low + high) / (cosh_low + root(1.0 + high * high)))
    increase_to_cut = cosh_cut + root(cosh_cut * cosh_cut - 1.0) - exp_low
    width = log_one_plus(smaller(increase, increase_to_cut) / exp_low)  # in t

    if share > _MAX_SHARES_OF_RULES[1]:
        first_node = _ORDERS[0] + _ORDERS[1]
        n_nodes = _ORDERS[2]
    elif share > _MAX_SHARES_OF_RULES[0]:
        first_node = _ORDERS[0]
        n_nodes = _ORDERS[1]
    else:
        first_node = 0
        n_nodes = _ORDERS[0]

    mass = splat(0.0)
    tanh_sech = splat(0.0)
    tanh_squared = splat(0.0)
    rise = splat(0.0)
    for node in range(first_node, first_node + n_nodes):
        exp_t = exp_low * exp(width * _NODES[node])
        cosh = 0.5 * (exp_t + 1.0 / exp_t)
        sech = 1.0 / cosh
        log_ratio = log(cosh / cosh_low)
        tanh = exp_t * sech - 1.0
        term = _WEIGHTS[node] * exp(-m * log_ratio)
        mass += term
        tanh_sech += term * tanh * sech
        tanh_squared += term * tanh * tanh
        rise += term * log_ratio
    return width * mass, width * tanh_sech, width * tanh_squared, width * rise


@inlined
def _integrate_interval(
    offset: SimdVector, half: SimdVector, m: float, share: float, log_cosh: SimdVector
) -> IntervalMeans:
    """Integrate the Student density cosh(t)^-m over y = sinh t within ``half`` of ``offset`` >= 0.

    ``log_cosh`` is log cosh(t) at the offset, and ``share`` selects the quadrature rule. Where the
    density is nearly flat, an expansion at the middle replaces the quadrature.

    Return the integral relative to the density at a reference point, log cosh(t) at that point, and
    the means over the interval of tanh(t) / cosh(t), tanh(t)^2 and log cosh(t).
    """
    middle_sech_squared = 1.0 / (1.0 + offset * offset)
    middle_tanh_squared = offset * offset * middle_sech_squared
    curvature = half * half * (m + 1.0) * middle_sech_squared
    allowed = where(m * log_cosh > _DEPTH, _FAR_FLATNESS, _FLATNESS)
    is_steep = curvature * (1.0 + (m + 3.0) * middle_tanh_squared) > allowed
    flat_mass = (
        2.0
        * half
        * root(middle_sech_squared)
        * (1.0 + (1 / 6) * curvature * ((m + 3.0) * middle_tanh_squared - 1.0))
    )
    middle_tanh_sech = offset * middle_sech_squared
    if not any_of(is_steep):
        return flat_mass, log_cosh, middle_tanh_sech, middle_tanh_squared, log_cosh

    low = larger(offset - half, splat(0.0))
    overhang = larger(half - offset, splat(0.0))  # the length of the part below zero
    mass, tanh_sech, tanh_squared, rise = _integrate_side(low, 2.0 * half - overhang, m, share)
    if any_of(overhang > 0.0):
        mirrored = _integrate_side(splat(0.0), overhang, m, share)
        mass += mirrored[0]
        tanh_sech -= mirrored[1]  # an odd function
        tanh_squared += mirrored[2]
        rise += mirrored[3]
    inverse_mass = 1.0 / mass
    log_cosh_low = 0.5 * log_one_plus(low * low)
    return (
        where(is_steep, mass, flat_mass),
        where(is_steep, log_cosh_low, log_cosh),
        where(is_steep, tanh_sech * inverse_mass, middle_tanh_sech),
        where(is_steep, tanh_squared * inverse_mass, middle_tanh_squared),
        where(is_steep, log_cosh_low + rise * inverse_mass, log_cosh),
    )


@hot
def quadrature(z: SimdVector, rest: SimdVector, share: float, m: float) -> Correction:
    """Return the correction from a blurred log density to the log mean over any interval.

    ``z`` is the value's standardised conditional offset, ``rest`` the degrees of freedom plus the
    other columns' squared distance, ``share`` the fraction of the conditional variance that is due
    to rounding, and ``m`` the conditional degrees of freedom.

    The correction is followed by its derivatives: by z at a fixed rest, by the log conditional
    precision, by the rest, and by m.
    """
    offset = abs(z)
    half = math.sqrt(3.0 * share)  # of the interval's width
    to_y = 1.0 / root(rest * (1.0 - share))  # turns an offset into y = sinh t
    total = rest + z * z
    log_cosh = 0.5 * log_one_plus(z * z * to_y * to_y)
    blurred_log_cosh = 0.5 * log(total / rest)
    mass, reference, tanh_sech, tanh_squared, mean_log_cosh = _integrate_interval(
        offset * to_y, half * to_y, m, share, log_cosh
    )
    value = log(mass * root(total) * (0.5 / half)) + m * (blurred_log_cosh - reference)

    # The derivatives of the interval's log probability.
    by_offset = -(m + 1.0) * tanh_sech * to_y
    by_log_rest = 0.5 * ((m + 1.0) * tanh_squared - 1.0)
    by_log_half = -offset * by_offset - 2.0 * by_log_rest  # as a change of units does nothing
    # The correction also subtracts the blurred log density.
    minus_blurred_by_z = (m + 1.0) * z / total
    by_rest = (by_log_rest + 0.5 - 0.5 * minus_blurred_by_z * z) / rest
    by_log_precision = 0.5 * (by_log_half - 1.0) - share / (1.0 - share) * by_log_rest
    by_z = where(z < 0.0, -by_offset, by_offset) + minus_blurred_by_z
    return value, by_z, by_log_precision, by_rest, blurred_log_cosh - mean_log_cosh
