"""Scalar special functions for compiled code, where SciPy's cannot be cached."""

import math

from skbayesmix._numerics.jit import jitable

LOG_SQRT_2PI = 0.5 * math.log(2.0 * math.pi)


@jitable
def digamma(x: float) -> float:
    """Return the derivative of the log gamma function, for positive ``x``."""
    shift = 0.0
    while 0.0 < x < 10.0:
        shift -= 1.0 / x
        x += 1.0
    r = 1.0 / (x * x)
    series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
    return shift + math.log(x) - 0.5 / x - series


@jitable
def trigamma(x: float) -> float:
    """Return the second derivative of the log gamma function, for positive ``x``."""
    shift = 0.0
    while 0.0 < x < 10.0:
        shift += 1.0 / (x * x)
        x += 1.0
    r = 1.0 / (x * x)
    series = 1.0 + 0.5 / x + r * (1 / 6 - r * (1 / 30 - r * (1 / 42 - r * (1 / 30 - r * 5 / 66))))
    return shift + series / x


@jitable
def softplus(x: float) -> float:
    """Return log(1 + e**x) without overflow."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@jitable
def normal_log_density(x: float, mean: float, variance: float) -> float:
    """Return the log density of a normal distribution."""
    return -0.5 * ((x - mean) * (x - mean) / variance + math.log(variance)) - LOG_SQRT_2PI


@jitable
def log_gamma_log_density(x: float, shape: float, rate: float) -> float:
    """Return the log density of ``x`` when e**x has a gamma distribution, Jacobian included."""
    return shape * (x + math.log(rate)) - rate * math.exp(x) - math.lgamma(shape)
