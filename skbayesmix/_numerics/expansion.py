"""The log of the mean of exp(g(t)) for t from -1 to 1, from the derivatives of g at zero.

With g a log density and t the position within a rounding interval, this gives the probability of a
short interval without a distribution function. All functions work on SIMD vectors of intervals.

Write u, g2, g3 and g4 for the first four derivatives of g at zero. The linear part u t is
integrated exactly, so the result holds far into a tail. That part tilts the uniform distribution of
t, to a density proportional to exp(u t). What remains is a short cumulant expansion in the moments
m_n of the tilted distribution:

    log mean = g + log(sinh(u) / u) + g2 m2 / 2 + g3 m3 / 6 + g4 m4 / 24 + g2^2 (m4 - m2^2) / 8
"""

from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import inlined
from skbayesmix._numerics.simd import Mask, SimdVector, any_of, larger, splat, where

# The expansion is not used if a derivative of g may be this many times the previous derivative.
MAX_DERIVATIVE_GROWTH = 1.0
# Up to this |u|, the moments come from short Taylor series, since their closed forms cancel.
_SMALL_TILT = 0.5
# Under the tilted distribution, the variance of t^2 is about 4 / (_TILT_SCALE + |u|)^2.
_TILT_SCALE = 8.0
# The allowed error has doubled where the log density is this far below that of a typical row.
_DOUBLING_DEPTH = 4.0


@inlined
def allowed_error(depth: SimdVector, tolerance: float, far_tolerance: float) -> SimdVector:
    """Return the error allowed in the log probability of each of a SIMD vector of intervals.

    ``depth`` is how far an interval's log density lies below that of a typical row. The allowance
    is ``tolerance`` at depth zero, and grows with the cube of the depth up to ``far_tolerance``.
    Rows become exponentially rarer with depth, so the total error over all rows barely grows.
    """
    scaled = larger(depth, 0.0) * (1.0 / _DOUBLING_DEPTH)
    allowed = tolerance * (1.0 + scaled * scaled * scaled)
    return where(allowed < far_tolerance, allowed, far_tolerance)


@inlined
def _tilted_moments(
    u: SimdVector,
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return log(sinh(u) / u), and the first four moments of t on [-1, 1] with density ~ e**(u t).

    The first result is the log of the mean of e**(u t) for a uniform t.
    """
    u2 = u * u
    log_mean = u2 * (1 / 6 - u2 * (1 / 180 - u2 * (1 / 2835 - u2 * (1 / 37800))))
    m1_over_u = 1 / 3 - u2 * (1 / 45 - u2 * (2 / 945 - u2 * (1 / 4725)))
    m3_over_u = 1 / 5 - u2 * (1 / 105 - u2 * (4 / 4725))
    is_large = abs(u) > _SMALL_TILT
    if any_of(is_large):
        decay = exp(-2.0 * abs(u))
        reciprocal = 1.0 / (abs(u) * (1.0 - decay))  # one division serves all the closed forms
        inverse_u = reciprocal * (1.0 - decay)
        log_mean = where(is_large, abs(u) + log(0.5 * (1.0 - decay) * inverse_u), log_mean)
        m1_over_u = where(is_large, (1.0 + decay) * reciprocal - inverse_u * inverse_u, m1_over_u)
        closed_form = m1_over_u + (6.0 * m1_over_u - 2.0) * inverse_u * inverse_u
        m3_over_u = where(is_large, closed_form, m3_over_u)
    return log_mean, m1_over_u * u, 1.0 - 2.0 * m1_over_u, m3_over_u * u, 1.0 - 4.0 * m3_over_u


@inlined
def expand(
    u: SimdVector, g2: SimdVector, g3: SimdVector, g4: SimdVector
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]:
    """Approximate the log of the mean of exp(g(t) - g(0)) over t in [-1, 1], by cumulants.

    ``u``, ``g2``, ``g3`` and ``g4`` are the first four derivatives of g at zero. Return the log
    mean, followed by its partial derivatives with respect to each of the four arguments. The
    derivative with respect to ``u`` leaves out the terms in g4 and g2^2.
    """
    log_mean, m1, m2, m3, m4 = _tilted_moments(u)
    variance_term = (1 / 8) * g2 * (m4 - m2 * m2)
    value = log_mean + g2 * (0.5 * m2 + variance_term) + (1 / 6) * g3 * m3 + (1 / 24) * g4 * m4
    d_u = m1 + 0.5 * g2 * (m3 - m1 * m2) + (1 / 6) * g3 * (m4 - m1 * m3)
    return value, d_u, 0.5 * m2 + 2.0 * variance_term, (1 / 6) * m3, (1 / 24) * m4


@inlined
def remainder(u: SimdVector, g2: SimdVector, growth: SimdVector) -> SimdVector:
    """Estimate the error of ``expand``'s log mean of exp(g), from the size of the omitted terms.

    ``u`` and ``g2`` are the first two derivatives of g at zero. Each higher derivative is assumed
    to be at most ``growth`` times the previous one.
    """
    curvature = abs(g2) / (_TILT_SCALE + abs(u))
    odd_moments = where(abs(u) < 3.0, (1 / 3) * abs(u), 1.0)  # these vanish without a tilt
    odd_moments += (1 / 7) * growth
    cross_terms = curvature * curvature * ((1 / 3) * curvature + growth * odd_moments)
    return cross_terms + (1 / 120) * abs(g2) * growth * growth * growth * odd_moments


@inlined
def approximate(
    derivatives: tuple[SimdVector, SimdVector, SimdVector, SimdVector],
    growth: SimdVector,
    tolerance: SimdVector,
) -> tuple[tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector], Mask]:
    """Approximate the log of the mean of exp(g(t) - g(0)) over [-1, 1], and say where that holds.

    The leading term (u^2 + g2) / 6 is often accurate enough. The costlier ``expand`` runs only if
    some lane needs it.

    Parameters
    ----------
    derivatives : tuple of 4 SIMD vectors
        The first four derivatives of g at zero: u, g2, g3 and g4.
    growth : SIMD vector
        A bound on the ratio of each derivative after g2 to the previous derivative.
    tolerance : SIMD vector
        The error allowed in the log mean.

    Returns
    -------
    terms : tuple of 5 SIMD vectors
        The log mean, and its partial derivatives with respect to u, g2, g3 and g4.
    is_accurate : mask
        The lanes in which the estimated error is within the tolerance.
    """
    u, g2, g3, g4 = derivatives
    terms = ((1 / 6) * (u * u + g2), (1 / 3) * u, splat(1 / 6), splat(0.0), splat(0.0))
    leading_size = u * u + abs(g2)
    can_expand = growth < MAX_DERIVATIVE_GROWTH
    higher_order = leading_size * (leading_size + (growth * growth) * (growth * growth))
    is_accurate = higher_order + 2.0 * abs(u * g3) + 0.5 * abs(g4) < 60.0 * tolerance
    if any_of(can_expand & ~is_accurate):
        full = expand(u, g2, g3, g4)
        terms = (where(is_accurate, terms[0], full[0]), full[1], full[2], full[3], full[4])
        is_accurate = is_accurate | (remainder(u, g2, growth) < tolerance)
    return terms, is_accurate & can_expand
