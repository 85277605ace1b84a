"""Special functions for compiled code, where calls to SciPy's could not be cached."""

import math
from typing import Any

from skbayesmix._numerics.elementary import log, log_one_plus
from skbayesmix._numerics.jit import compiled, inlined
from skbayesmix._numerics.simd import where

LOG_SQRT_2PI = 0.5 * math.log(2.0 * math.pi)
# This is added to a value that may be exactly zero, before dividing by it or taking its log.
TINY = 1e-300
# Stirling's series are used from this argument on. A smaller argument is first raised by this much.
_STIRLING_FROM = 8.0
# The coefficients of Stirling's series for three functions, by power of 1 / x^2. Those for the
# trigamma function are the Bernoulli numbers B_2, B_4, ..., B_14.
_TRIGAMMA = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_DIGAMMA = tuple(number / (2 * n) for n, number in enumerate(_TRIGAMMA, 1))
_LOG_GAMMA = tuple(term / (2 * n - 1) for n, term in enumerate(_DIGAMMA, 1))


@compiled
def digamma(x: float) -> float:
    """Return the derivative of the log gamma function, for positive ``x``."""
    # Raise x by the recurrence until the asymptotic series in r = 1 / x^2 is accurate.
    correction = 0.0
    while 0.0 < x < 10.0:
        correction -= 1.0 / x
        x += 1.0
    r = 1.0 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return correction + math.log(x) - 0.5 / x - series


@compiled
def trigamma(x: float) -> float:
    """Return the second derivative of the log gamma function, for positive ``x``."""
    # Raise x by the recurrence until the asymptotic series in r = 1 / x^2 is accurate.
    correction = 0.0
    while 0.0 < x < 10.0:
        correction += 1.0 / (x * x)
        x += 1.0
    r = 1.0 / (x * x)
    series = 1.0 + 0.5 / x + r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r * (1 / 30 - r * 5 / 66))))
    return correction + series / x


@inlined
def _stirling(r: Any, terms: tuple[float, ...]) -> Any:
    """Return the polynomial with the seven coefficients ``terms`` at a float or SIMD vector r."""
    high = terms[4] + r * (terms[5] + r * terms[6])
    return terms[0] + r * (terms[1] + r * (terms[2] + r * (terms[3] + r * high)))


@inlined
def log_gamma_derivatives(x: Any) -> tuple[Any, Any, Any]:
    """Return log Gamma(x), digamma(x) and trigamma(x), for a positive float or SIMD vector.

    All three come from Stirling's series. An x below 8 is first raised by 8, through the identity
    Gamma(x) = Gamma(x + 8) / product, where product = x (x + 1) ... (x + 7).
    """
    is_small = x < _STIRLING_FROM
    small_x = where(is_small, x, 1.0)
    large_x = where(is_small, x + _STIRLING_FROM, x)
    # With t = x (x + 7), the eight factors of the product pair up as t, t + 6, t + 10 and t + 12.
    t = small_x * (small_x + 7.0)
    dt_dx = 2.0 * small_x + 7.0
    product = t * (t + 6.0) * ((t + 10.0) * (t + 12.0))
    inverse = 1.0 / large_x
    log_x = log(large_x)
    # The product's first and second derivatives with respect to t, each divided by the product.
    first = (((4.0 * t + 84.0) * t + 504.0) * t + 720.0) / product
    second = ((12.0 * t + 168.0) * t + 504.0) / product
    r = inverse * inverse
    value = (large_x - 0.5) * log_x - large_x + LOG_SQRT_2PI + inverse * _stirling(r, _LOG_GAMMA)
    derivative = log_x - 0.5 * inverse - r * _stirling(r, _DIGAMMA)
    curvature = inverse * (1.0 + 0.5 * inverse + r * _stirling(r, _TRIGAMMA))
    return (
        value - where(is_small, log(product), 0.0),
        derivative - where(is_small, first * dt_dx, 0.0),
        curvature + where(is_small, (first * first - second) * dt_dx * dt_dx - 2.0 * first, 0.0),
    )


@inlined
def log_rising_factorial(x: float, n: Any) -> tuple[Any, Any]:
    """Return log(Gamma(x + n) / Gamma(x) / x^n) and digamma(x + n) - digamma(x).

    ``n`` and both results are SIMD vectors. For a large x, the Stirling series at x + n and at x
    are subtracted term by term, so that no digits are lost.
    """
    if x < _STIRLING_FROM:
        value, derivative, _ = log_gamma_derivatives(x + n)
        return value - (math.lgamma(x) + n * math.log(x)), derivative - digamma(x)
    log_ratio = log_one_plus(n * (1.0 / x))
    inverse_sum = 1.0 / (x + n)
    inverse_x = 1.0 / x
    r_sum = inverse_sum * inverse_sum
    r_x = inverse_x * inverse_x
    value = inverse_sum * _stirling(r_sum, _LOG_GAMMA) - inverse_x * _stirling(r_x, _LOG_GAMMA)
    derivative = r_x * _stirling(r_x, _DIGAMMA) - r_sum * _stirling(r_sum, _DIGAMMA)
    return (
        value + ((x + n - 0.5) * log_ratio - n),
        derivative + 0.5 * n * inverse_x * inverse_sum + log_ratio,
    )


@compiled
def softplus(x: float) -> float:
    """Return log(1 + e**x) without overflow."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inlined
def score_normal(x: float, moments: tuple[float, float]) -> tuple[float, float, float]:
    """Return a normal log density at x, its derivative, and minus its second derivative.

    ``moments`` is the mean and the variance.
    """
    mean, variance = moments
    value = -0.5 * ((x - mean) * (x - mean) / variance + math.log(variance)) - LOG_SQRT_2PI
    return value, (mean - x) / variance, 1.0 / variance


@compiled
def score_log_gamma(x: float, shape: float, rate: float) -> tuple[float, float, float]:
    """Return the log density of x when e**x is Gamma(shape, rate), its derivative and a curvature.

    The density includes the Jacobian. The curvature is minus the second derivative, averaged
    between ``x`` and the mode so that it never vanishes.
    """
    scaled = rate * math.exp(x)
    value = shape * (x + math.log(rate)) - scaled - math.lgamma(shape)
    return value, shape - scaled, 0.5 * (shape + scaled)
