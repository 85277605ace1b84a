"""Probabilities of intervals under gamma and beta distributions, on SIMD vectors, in compiled code.

A short interval of a gamma distribution has a power series. Any other interval is a difference of
two values of the distribution function, each written as

    cdf = whole + exp(log_factor) * ratio.

In the lower tail ``whole`` is 0. In the upper tail ``whole`` is 1 and the ratio is negative. In
this form far tails neither cancel nor underflow.

A name that starts with ``d_`` is the derivative, with respect to the shape a, of the rest of the
name.
"""

import math

from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import hot, inlined
from skbayesmix._numerics.simd import Mask, SimdVector, any_of, larger, splat, where
from skbayesmix._numerics.special import LOG_SQRT_2PI, TINY

# The relative error of a tail. It is small because a difference of two tails loses a few digits.
_TAIL_TOLERANCE = 1e-11
# The error of the power series for a short interval, which involves no such difference.
_SERIES_TOLERANCE = 1e-6
# The limit on the terms of any expansion. A tail near the mode takes a few times sqrt(shape).
_MAX_TERMS = 20_000
# Within these three limits the power series for a short interval is the quicker method, and its
# terms cancel little. The first two bound derivatives of the log density, in half-widths.
_MAX_FIRST_DERIVATIVE = 5.0
_MAX_SECOND_DERIVATIVE = 8.0
_MAX_RELATIVE_HALF_WIDTH = 0.51
# From this shape on, the cube root of a gamma variable is normal to within 2e-6.
_NEARLY_NORMAL_SHAPE = 3000.0
# That normal approximation is used only if log(y / shape) is within this distance of zero. Farther
# out the approximation worsens, and the exact tails need few terms.
_NEAR_THE_MODE = 0.1
# Once y exceeds the shape by this much, the continued fraction is quicker than the series.
_UPPER_TAIL_MARGIN = 3.5


@inlined
def has_gamma_series(a: float, y: SimdVector, p: float) -> Mask:
    """Mark the lanes whose interval y (1 - p) to y (1 + p) is short enough for ``gamma_series``.

    ``a`` is the shape of a gamma distribution of unit rate.
    """
    is_flat = abs(a - 1.0 - y) * p < _MAX_FIRST_DERIVATIVE
    is_straight = (y + abs(a - 1.0)) * p * p < _MAX_SECOND_DERIVATIVE
    return is_flat & is_straight & (splat(p) < _MAX_RELATIVE_HALF_WIDTH)


@hot
def gamma_series(
    a: float, y: SimdVector, p: float, with_gradient: bool
) -> tuple[SimdVector, SimdVector]:
    """Return the mean of a gamma density from y (1 - p) to y (1 + p), over the density at y.

    The gamma distribution has shape ``a`` and unit rate. The second result is the derivative of the
    first with respect to ``a``, or zero unless ``with_gradient`` is true.

    The ratio F(t) = density(y (1 + p t)) / density(y) solves
    (1 + p t) F' = (a - 1 - y - y p t) p F, which gives each Taylor coefficient of F from the
    previous two. Only the even powers of t contribute to the mean over [-1, 1].
    """
    linear = (a - 1.0 - y) * p
    quadratic = y * p * p
    zero = splat(0.0)
    one = splat(1.0)
    previous = zero
    term = one
    mean = one
    # The derivatives of those three with respect to a, divided by p.
    d_previous = zero
    d_term = zero
    d_mean = zero
    for n in range(_MAX_TERMS):
        inverse = 1.0 / (n + 1.0)
        term_factor = (linear - n * p) * inverse
        previous_factor = quadratic * inverse
        if with_gradient:
            d_next = term_factor * d_term + (inverse * term - previous_factor * d_previous)
            d_previous = d_term
            d_term = d_next
        next_term = term_factor * term - previous_factor * previous
        previous = term
        term = next_term
        if n % 2:  # term is now the coefficient of the even power n + 1
            weight = 1.0 / (n + 2.0)
            mean += weight * term
            d_mean += weight * d_term
            if not any_of(weight * (abs(term) + p * abs(previous)) > _SERIES_TOLERANCE):
                break
    return mean, p * d_mean


@hot
def gamma_tail(
    a: float, y: SimdVector, with_gradient: bool
) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return, in parts, the distribution function at ``y`` of a unit-rate gamma of shape ``a``.

    The distribution function is ``whole + ratio * y**a * exp(-y) / Gamma(1 + a)``. The lower tail
    comes from its power series, and the upper tail from Legendre's continued fraction, whose terms
    are scaled by 1 / y.

    Returns
    -------
    whole : SIMD vector
        0 in the lanes that use the lower tail, and 1 in those that use the upper tail.
    ratio : SIMD vector
        Positive in the lower tail and negative in the upper tail.
    d_ratio : SIMD vector
        The derivative of the ratio with respect to ``a``; valid only if ``with_gradient`` is true.
    """
    is_upper = y > a + _UPPER_TAIL_MARGIN
    zero = splat(0.0)
    one = splat(1.0)

    # The lower tail: the sum over n of y^n / ((a + 1) ... (a + n)).
    lower_y = where(is_upper, 0.0, y)
    term = one
    ratio = one
    d_ratio = zero
    harmonic_sum = 0.0
    for n in range(1, _MAX_TERMS):
        inverse = 1.0 / (a + n)
        harmonic_sum += inverse
        term *= lower_y * inverse
        ratio += term
        d_ratio -= harmonic_sum * term
        if not any_of(term > _TAIL_TOLERANCE):
            break
    if not any_of(is_upper):
        return zero, ratio, d_ratio

    # The upper tail: the continued fraction's convergents are top / bottom, and both follow the
    # recurrence next = step * current + link * previous.
    inverse_y = where(is_upper, 1.0 / y, 0.0)
    previous_top = zero
    top = one
    previous_bottom = one
    bottom = 1.0 + (1.0 - a) * inverse_y
    change = one  # bounds the difference of two convergents, times the product of their bottoms
    d_previous_top = zero
    d_top = zero
    d_previous_bottom = zero
    d_bottom = -inverse_y
    for n in range(1, _MAX_TERMS):
        step = 1.0 + (2.0 * n + 1.0 - a) * inverse_y
        d_link = n * inverse_y * inverse_y
        link = (a - n) * d_link
        if with_gradient:
            d_next = step * d_top + link * d_previous_top
            d_next += d_link * previous_top - inverse_y * top
            d_previous_top = d_top
            d_top = d_next
            d_next = step * d_bottom + link * d_previous_bottom
            d_next += d_link * previous_bottom - inverse_y * bottom
            d_previous_bottom = d_bottom
            d_bottom = d_next
        next_top = step * top + link * previous_top
        previous_top = top
        top = next_top
        next_bottom = step * bottom + link * previous_bottom
        previous_bottom = bottom
        bottom = next_bottom
        # At an integer shape a link is zero and ends the fraction, but not its derivative.
        change *= abs(link) + d_link
        if not any_of(change > _TAIL_TOLERANCE * abs(top * previous_bottom)):
            break
        if n % 16 == 0:  # rescale the recurrence, or it would underflow
            rescaling = 1.0 / bottom
            previous_top *= rescaling
            top *= rescaling
            d_previous_top *= rescaling
            d_top *= rescaling
            previous_bottom *= rescaling
            bottom = one
            d_previous_bottom *= rescaling
            d_bottom *= rescaling
            change *= rescaling * rescaling
    scale = inverse_y / bottom
    d_upper_ratio = -scale * (top + a * (d_top - top * d_bottom / bottom))
    return (
        where(is_upper, 1.0, 0.0),
        where(is_upper, -a * scale * top, ratio),
        where(is_upper, d_upper_ratio, d_ratio),
    )


@hot
def beta_ratio(
    a: float, b: float, x: SimdVector, one_minus_x: SimdVector, is_upper: Mask
) -> SimdVector:
    """Return a tail of the Beta(a, b) distribution at x, divided by x^a (1 - x)^b / B(a, b).

    Lanes in ``is_upper`` get minus the upper tail, and the others get the lower tail. The method is
    the continued fraction of the incomplete beta function, which converges quickly if the chosen
    tail is the one that x lies in.
    """
    # An upper tail is the lower tail of Beta(b, a) at 1 - x.
    near_shape = where(is_upper, b, a)
    far_shape = where(is_upper, a, b)
    point = where(is_upper, one_minus_x, x)
    # The convergents are top / bottom. Each pass takes two terms, and rescales bottom to one.
    previous_top = splat(1.0)
    top = splat(1.0)
    previous_bottom = splat(1.0)
    bottom = 1.0 - (a + b) * point / (near_shape + 1.0)
    value = splat(0.0)
    for m in range(1, _MAX_TERMS):
        middle = near_shape + 2.0 * m
        common = point / ((middle - 1.0) * middle * (middle + 1.0))
        even_term = m * (far_shape - m) * (middle + 1.0) * common
        odd_term = -(near_shape + m) * (a + b + m) * (middle - 1.0) * common
        previous_top = top + even_term * previous_top
        previous_bottom = bottom + even_term * previous_bottom
        rescaling = 1.0 / (previous_bottom + odd_term * bottom)
        previous_value = value
        value = (previous_top + odd_term * top) * rescaling
        previous_top *= rescaling
        top = value
        previous_bottom *= rescaling
        bottom = splat(1.0)
        if not any_of(abs(value - previous_value) > _TAIL_TOLERANCE * value):
            break
    return where(is_upper, -value, value) / near_shape


@inlined
def difference(
    whole: SimdVector,
    log_factors: tuple[SimdVector, SimdVector],
    ratios: tuple[SimdVector, SimdVector],
) -> tuple[SimdVector, SimdVector, SimdVector]:
    """Return an interval's log probability, from the distribution function at its two ends.

    The probability is ``whole + exp(log_factors[1]) * ratios[1] - exp(log_factors[0]) *
    ratios[0]``, where index 0 is the lower end. The other two results, which gradients need, are
    ``exp(log_factors[0])`` and ``exp(log_factors[1])``, each divided by the probability.
    """
    log_scale = where(whole > 0.0, 0.0, larger(log_factors[0], log_factors[1]))
    low_factor = exp(log_factors[0] - log_scale)
    high_factor = exp(log_factors[1] - log_scale)
    mass = larger(TINY, whole + (high_factor * ratios[1] - low_factor * ratios[0]))
    inverse = 1.0 / mass
    return log_scale + log(mass), low_factor * inverse, high_factor * inverse


@inlined
def _gamma_cdf_parts(
    a: float, log_gamma: float, digamma: float, log_y: SimdVector, with_gradient: bool
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return the distribution function at exp(log_y) of a gamma with shape ``a``, in parts.

    ``log_gamma`` and ``digamma`` are those functions' values at ``a``. The first three results give
    the distribution function as ``whole + exp(log_factor) * ratio``. The fourth is its derivative
    with respect to ``a``, divided by ``exp(log_factor)``; that is valid only ``with_gradient``.
    """
    if a < _NEARLY_NORMAL_SHAPE or not any_of(abs(log_y - math.log(a)) < _NEAR_THE_MODE):
        y = exp(log_y)
        whole, ratio, d_ratio = gamma_tail(a, y, with_gradient)
        log_factor = a * log_y - y - (log_gamma + math.log(a))
        return whole, log_factor, ratio, ratio * (log_y - (digamma + 1.0 / a)) + d_ratio
    # Wilson and Hilferty's approximation: z below is standard normal. Its distribution function
    # follows from that of z^2 / 2, which is a gamma variable of shape one half.
    cube_root = exp((log_y - math.log(a)) * (1 / 3))
    sd = 1.0 / (3.0 * math.sqrt(a))
    z = (cube_root - (1.0 - sd * sd)) * (1.0 / sd)
    whole, ratio, _ = gamma_tail(0.5, 0.5 * z * z, False)
    d_z = z * (0.5 / a) - 3.0 * sd * (cube_root + 1.0 / (3.0 * a))
    return 0.5 + where(z < 0.0, -0.5, 0.5) * whole, -0.5 * z * z - LOG_SQRT_2PI, z * ratio, d_z


@hot
def gamma_interval(
    a: float,
    log_gamma: float,
    digamma: float,
    log_ends: tuple[SimdVector, SimdVector],
    with_gradient: bool,
) -> tuple[SimdVector, SimdVector]:
    """Return the log probability of intervals under a gamma with shape ``a`` and unit rate.

    ``log_ends`` has the logs of the lower and upper ends. ``log_gamma`` and ``digamma`` are those
    functions' values at ``a``. The second result is the derivative of the log probability with
    respect to ``a``, which is valid only if ``with_gradient`` is true.
    """
    low_whole, low_log_factor, low_ratio, d_low = _gamma_cdf_parts(
        a, log_gamma, digamma, log_ends[0], with_gradient
    )
    high_whole, high_log_factor, high_ratio, d_high = _gamma_cdf_parts(
        a, log_gamma, digamma, log_ends[1], with_gradient
    )
    log_probability, low_weight, high_weight = difference(
        high_whole - low_whole, (low_log_factor, high_log_factor), (low_ratio, high_ratio)
    )
    return log_probability, high_weight * d_high - low_weight * d_low
