"""Scalar special functions for compiled code, where SciPy's cannot be cached."""

import math
from typing import Any

from skbayesmix._numerics.elementary import log, log_one_plus
from skbayesmix._numerics.jit import compiled, inlined
from skbayesmix._numerics.simd import where

LOG_SQRT_2PI = 0.5 * math.log(2.0 * math.pi)
TINY = 1e-300  # added to what may be exactly zero, before it is divided by or its log is taken
_SHIFT = 8.0
# The even Bernoulli numbers from the second on, and the terms of two Stirling series.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)
_DIGAMMA = tuple(number / (2 * n) for n, number in enumerate(_BERNOULLI, 1))
_LOG_GAMMA = tuple(term / (2 * n - 1) for n, term in enumerate(_DIGAMMA, 1))


@compiled
def digamma(x: float) -> float:
    """Return the derivative of the log gamma function, for positive ``x``."""
    shift = 0.0
    while 0.0 < x < 10.0:
        shift -= 1.0 / x
        x += 1.0
    r = 1.0 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return shift + math.log(x) - 0.5 / x - series


@compiled
def trigamma(x: float) -> float:
    """Return the second derivative of the log gamma function, for positive ``x``."""
    shift = 0.0
    while 0.0 < x < 10.0:
        shift += 1.0 / (x * x)
        x += 1.0
    r = 1.0 / (x * x)
    series = 1.0 + 0.5 / x + r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r * (1 / 30 - r * 5 / 66))))
    return shift + series / x


@inlined
def _stirling(r: Any, terms: tuple[float, ...]) -> Any:
    high = terms[4] + r * (terms[5] + r * terms[6])
    return terms[0] + r * (terms[1] + r * (terms[2] + r * (terms[3] + r * high)))


@inlined
def log_gamma_derivatives(x: Any) -> tuple[Any, Any, Any]:
    """Return the log gamma function and its first two derivatives, for a number or lanes.

    A small positive ``x`` is shifted up by eight, through the product of the numbers between.
    """
    is_small = x < _SHIFT
    low, y = where(is_small, x, 1.0), where(is_small, x + _SHIFT, x)
    t, slope = low * (low + 7.0), 2.0 * low + 7.0  # the factors pair up as t, t + 6, t + 10, t + 12
    product = t * (t + 6.0) * ((t + 10.0) * (t + 12.0))
    inverse, log_y = 1.0 / y, log(y)
    first = (((4.0 * t + 84.0) * t + 504.0) * t + 720.0) / product  # by t, over the product
    second = ((12.0 * t + 168.0) * t + 504.0) / product
    r = inverse * inverse
    value = (y - 0.5) * log_y - y + LOG_SQRT_2PI + inverse * _stirling(r, _LOG_GAMMA)
    psi = log_y - 0.5 * inverse - r * _stirling(r, _DIGAMMA)
    bend = inverse * (1.0 + 0.5 * inverse + r * _stirling(r, _BERNOULLI))
    return (
        value - where(is_small, log(product), 0.0),
        psi - where(is_small, first * slope, 0.0),
        bend + where(is_small, (first * first - second) * slope * slope - 2.0 * first, 0.0),
    )


@inlined
def log_rising_factorial(x: float, n: Any) -> tuple[Any, Any]:
    """Return log(Gamma(x + n) / Gamma(x) / x^n) and digamma(x + n) - digamma(x), for lanes n.

    For a large x, Stirling's series are subtracted term by term, so that no digits are lost.
    """
    if x < _SHIFT:
        value, psi, _ = log_gamma_derivatives(x + n)
        return value - (math.lgamma(x) + n * math.log(x)), psi - digamma(x)
    growth, far, near = log_one_plus(n * (1.0 / x)), 1.0 / (x + n), 1.0 / x
    value = far * _stirling(far * far, _LOG_GAMMA) - near * _stirling(near * near, _LOG_GAMMA)
    psi = near * near * _stirling(near * near, _DIGAMMA) - far * far * _stirling(
        far * far, _DIGAMMA
    )
    return value + ((x + n - 0.5) * growth - n), psi + 0.5 * n * near * far + growth


@compiled
def softplus(x: float) -> float:
    """Return log(1 + e**x) without overflow."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@inlined
def score_normal(x: float, moments: tuple[float, float]) -> tuple[float, float, float]:
    """Return a normal's log density, slope and curvature, given its mean and variance."""
    mean, variance = moments
    value = -0.5 * ((x - mean) * (x - mean) / variance + math.log(variance)) - LOG_SQRT_2PI
    return value, (mean - x) / variance, 1.0 / variance


@compiled
def score_log_gamma(x: float, shape: float, rate: float) -> tuple[float, float, float]:
    """Return the same when e**x has a gamma distribution, Jacobian included.

    The curvature is the mean of that at ``x`` and that at the mode, so it never vanishes.
    """
    scaled = rate * math.exp(x)
    value = shape * (x + math.log(rate)) - scaled - math.lgamma(shape)
    return value, shape - scaled, 0.5 * (shape + scaled)
