"""Integrals of gamma and beta densities over an interval, in lanes, for compiled code only.

A short interval of a gamma has a power series. Any other is a difference of two values of the
distribution function, each written as ``whole + exp(log_factor) * ratio``. ``whole`` is 0 in the
lower tail, and 1 in the upper tail, where the ratio is negative. So far tails neither cancel nor
underflow.
"""

import math

from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import hot, inlined
from skbayesmix._numerics.simd import Mask, SimdVector, any_of, larger, splat, where
from skbayesmix._numerics.special import LOG_SQRT_2PI, TINY

_TOLERANCE = 1e-11  # of a tail; a difference of two loses a few digits
_SERIES_TOLERANCE = 1e-6
_MOST_TERMS = 20_000  # a tail near the mode takes a few times the root of a shape
# Up to these the series is the quicker way, and its terms cancel little.
_MOST_SLOPE, _MOST_BEND, _MOST_REACH = 5.0, 8.0, 0.51
_NEARLY_NORMAL = 3000.0  # from this shape on, a gamma's cube root is normal to within 2e-6
_NEAR_THE_MODE = 0.1  # in logs; farther out, the tails take few terms and that normal drifts off
_GAMMA_SWITCH = 3.5  # past the shape by this, the continued fraction is quicker than the series


@inlined
def has_gamma_series(a: float, y: SimdVector, p: float) -> Mask:
    """Mark where ``gamma_series`` applies."""
    is_short = (abs(a - 1.0 - y) * p < _MOST_SLOPE) & ((y + abs(a - 1.0)) * p * p < _MOST_BEND)
    return is_short & (splat(p) < _MOST_REACH)


@hot
def gamma_series(
    a: float, y: SimdVector, p: float, with_slope: bool
) -> tuple[SimdVector, SimdVector]:
    """Return a gamma density's mean within y p of y, over its value at y, and the slope by a.

    That ratio F(t) solves (1 + p t) F' = (a - 1 - y - y p t) p F, which gives each of its Taylor
    coefficients from the last two.
    """
    slope, bend, zero, one = (a - 1.0 - y) * p, y * p * p, splat(0.0), splat(1.0)
    before, term, mean, d_before, d_term, d_mean = zero, one, one, zero, zero, zero
    for n in range(_MOST_TERMS):
        inverse = 1.0 / (n + 1.0)
        first, second = (slope - n * p) * inverse, bend * inverse
        if with_slope:
            d_before, d_term = d_term, first * d_term + (inverse * term - second * d_before)
        before, term = term, first * term - second * before
        if n % 2:
            weight = 1.0 / (n + 2.0)
            mean += weight * term
            d_mean += weight * d_term
            if not any_of(weight * (abs(term) + p * abs(before)) > _SERIES_TOLERANCE):
                break
    return mean, p * d_mean


@hot
def gamma_tail(
    a: float, y: SimdVector, with_slope: bool
) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return ``whole``, the ratio, and its derivative by the shape a, at y.

    The factor is y^a e^-y / Gamma(1 + a). The lower tail is its power series, and the upper tail
    Legendre's continued fraction, scaled by 1 / y.
    """
    is_upper, zero, one = y > a + _GAMMA_SWITCH, splat(0.0), splat(1.0)
    x, term, ratio, by_shape, harmonic = where(is_upper, 0.0, y), one, one, zero, 0.0
    for n in range(1, _MOST_TERMS):
        inverse = 1.0 / (a + n)
        harmonic += inverse
        term *= x * inverse
        ratio += term
        by_shape -= harmonic * term
        if not any_of(term > _TOLERANCE):
            break
    if not any_of(is_upper):
        return zero, ratio, by_shape
    w = where(is_upper, 1.0 / y, 0.0)
    top_before, top, bottom_before, bottom, change = zero, one, one, 1.0 + (1.0 - a) * w, one
    d_top_before, d_top, d_bottom_before, d_bottom = zero, zero, zero, -w
    for n in range(1, _MOST_TERMS):
        step, d_link = 1.0 + (2.0 * n + 1.0 - a) * w, n * w * w
        link = (a - n) * d_link
        if with_slope:
            new = step * d_top + link * d_top_before + (d_link * top_before - w * top)
            d_top_before, d_top = d_top, new
            new = step * d_bottom + link * d_bottom_before + (d_link * bottom_before - w * bottom)
            d_bottom_before, d_bottom = d_bottom, new
        top_before, top = top, step * top + link * top_before
        bottom_before, bottom = bottom, step * bottom + link * bottom_before
        change *= abs(link) + d_link  # the second term, as a whole shape ends the fraction
        if not any_of(change > _TOLERANCE * abs(top * bottom_before)):
            break
        if n % 16 == 0:  # against underflow
            unit = 1.0 / bottom
            top_before, top, d_top_before = top_before * unit, top * unit, d_top_before * unit
            d_top, bottom_before, bottom = d_top * unit, bottom_before * unit, one
            d_bottom_before, d_bottom = d_bottom_before * unit, d_bottom * unit
            change *= unit * unit
    scale = w / bottom
    upper_slope = -scale * (top + a * (d_top - top * d_bottom / bottom))
    return (
        where(is_upper, 1.0, 0.0),
        where(is_upper, -a * scale * top, ratio),
        where(is_upper, upper_slope, by_shape),
    )


@hot
def beta_ratio(a: float, b: float, x: SimdVector, rest: SimdVector, is_upper: Mask) -> SimdVector:
    """Return the ratio at x = 1 - rest, by its continued fraction.

    The factor is x^a rest^b / B(a, b). It converges quickly in the tail that x lies in.
    """
    own, other, t = where(is_upper, b, a), where(is_upper, a, b), where(is_upper, rest, x)
    top_before, top, bottom_before = splat(1.0), splat(1.0), splat(1.0)
    bottom, value = 1.0 - (a + b) * t / (own + 1.0), splat(0.0)
    for m in range(1, _MOST_TERMS):
        middle = own + 2.0 * m
        common = t / ((middle - 1.0) * middle * (middle + 1.0))
        even = m * (other - m) * (middle + 1.0) * common
        odd = -(own + m) * (a + b + m) * (middle - 1.0) * common
        top_before, bottom_before = top + even * top_before, bottom + even * bottom_before
        unit = 1.0 / (bottom_before + odd * bottom)
        last, value = value, (top_before + odd * top) * unit
        top_before, top = top_before * unit, value
        bottom_before, bottom = bottom_before * unit, splat(1.0)
        if not any_of(abs(value - last) > _TOLERANCE * value):
            break
    return where(is_upper, -value, value) / own


@inlined
def difference(
    whole: SimdVector,
    log_factors: tuple[SimdVector, SimdVector],
    ratios: tuple[SimdVector, SimdVector],
) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return the log of whole + factor_1 ratio_1 - factor_0 ratio_0, and each factor over that."""
    peak = where(whole > 0.0, 0.0, larger(log_factors[0], log_factors[1]))
    low, high = exp(log_factors[0] - peak), exp(log_factors[1] - peak)
    mass = larger(TINY, whole + (high * ratios[1] - low * ratios[0]))
    inverse = 1.0 / mass
    return peak + log(mass), low * inverse, high * inverse


@inlined
def _gamma_end(
    a: float, log_gamma: float, psi: float, log_y: SimdVector, with_slope: bool
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return ``whole``, the log factor, the ratio, and the slope by a over the factor."""
    if a < _NEARLY_NORMAL or not any_of(abs(log_y - math.log(a)) < _NEAR_THE_MODE):
        y = exp(log_y)
        whole, ratio, slope = gamma_tail(a, y, with_slope)
        log_factor = a * log_y - y - (log_gamma + math.log(a))
        return whole, log_factor, ratio, ratio * (log_y - (psi + 1.0 / a)) + slope
    # Wilson and Hilferty's normal; its distribution function is a gamma's, of shape a half.
    root, sd = exp((log_y - math.log(a)) * (1 / 3)), 1.0 / (3.0 * math.sqrt(a))
    z = (root - (1.0 - sd * sd)) * (1.0 / sd)
    whole, ratio, _ = gamma_tail(0.5, 0.5 * z * z, False)
    slope = z * (0.5 / a) - 3.0 * sd * (root + 1.0 / (3.0 * a))
    return 0.5 + where(z < 0.0, -0.5, 0.5) * whole, -0.5 * z * z - LOG_SQRT_2PI, z * ratio, slope


@hot
def gamma_interval(
    a: float,
    log_gamma: float,
    psi: float,
    log_ends: tuple[SimdVector, SimdVector],
    with_slope: bool,
) -> tuple[SimdVector, SimdVector]:
    """Return an interval's log probability and its slope by a, given log Gamma(a) and its slope."""
    low = _gamma_end(a, log_gamma, psi, log_ends[0], with_slope)
    high = _gamma_end(a, log_gamma, psi, log_ends[1], with_slope)
    value, first, second = difference(high[0] - low[0], (low[1], high[1]), (low[2], high[2]))
    return value, second * high[3] - first * low[3]
