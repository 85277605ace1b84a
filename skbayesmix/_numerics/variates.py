"""Random variates for compiled code.

The four basic ones, ``uniform``, ``normal``, ``gamma_variate`` and ``binomial``, are NumPy's own
(see ``jit.generator``). Compiled code cannot call the methods of ``rng``; it passes ``rng`` to
these.
"""

import math

import numpy as np

from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.jit.generator import binomial, gamma_variate, normal, uniform
from skbayesmix._numerics.special import TINY

__all__ = [
    "BEST_STEP",
    "beta_2_2",
    "binomial",
    "draw_normal",
    "gamma_variate",
    "log_gamma_variate",
    "log_uniform",
    "normal",
    "random_index",
    "uniform",
]

# The optimal step of a random walk on a one-dimensional normal target, in standard deviations.
BEST_STEP = 2.4


@compiled
def draw_normal(moments: tuple[float, float], rng: np.random.Generator) -> float:
    """Draw a normal variate whose mean and variance are ``moments``."""
    mean, variance = moments
    return mean + math.sqrt(variance) * normal(rng)


@compiled
def log_gamma_variate(shape: float, rng: np.random.Generator) -> float:
    """Draw the log of a gamma variate of unit rate, without the underflow of small shapes."""
    if shape >= 1.0:
        return math.log(gamma_variate(shape, rng) + TINY)
    # A Gamma(shape) variate is a Gamma(shape + 1) variate times a uniform to the power 1 / shape.
    return math.log(gamma_variate(shape + 1.0, rng)) + log_uniform(rng) / shape


@compiled
def log_uniform(rng: np.random.Generator) -> float:
    """Draw the log of a uniform variate on (0, 1].

    A Metropolis-Hastings step accepts its proposal if the log acceptance ratio exceeds this draw.
    """
    return math.log(1.0 - uniform(rng))


@compiled
def random_index(size: int, rng: np.random.Generator) -> int:
    """Draw an integer uniformly from ``range(size)``."""
    return min(int(uniform(rng) * size), size - 1)


@compiled
def beta_2_2(rng: np.random.Generator) -> float:
    """Draw a Beta(2, 2) variate, as the median of three uniforms."""
    first = uniform(rng)
    second = uniform(rng)
    third = uniform(rng)
    return max(min(first, second), min(max(first, second), third))
