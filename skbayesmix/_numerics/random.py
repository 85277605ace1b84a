"""Random generators, and the variates that numba lacks."""

import math
from numbers import Integral

import numpy as np

from skbayesmix._numerics.jit import jitable
from skbayesmix._typing import Array, Seed


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator that can spawn, without touching NumPy's global state.

    A generator that is passed in supplies the seed and so advances, as in scikit-learn.
    """
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return np.random.default_rng(np.frombuffer(random_state.bytes(16), dtype="<u4"))
    if random_state is None or (isinstance(random_state, Integral) and random_state >= 0):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer, a Generator or a RandomState; "
        f"got {random_state!r}."
    )


@jitable
def log_gamma_variate(shape: float, rng: np.random.Generator) -> float:
    """Draw the log of a gamma variate, without the underflow that small shapes cause."""
    if shape >= 1.0:
        return math.log(rng.standard_gamma(shape) + 1e-300)
    return math.log(rng.standard_gamma(shape + 1.0)) + log_uniform(rng) / shape


@jitable
def log_uniform(rng: np.random.Generator) -> float:
    """Draw the threshold of a Metropolis-Hastings step: accept when the log ratio exceeds it."""
    return math.log(1.0 - rng.random())


@jitable
def random_index(size: int, rng: np.random.Generator) -> int:
    """Draw from ``range(size)``; this compiles much faster than ``rng.integers``."""
    return min(int(rng.random() * size), size - 1)


@jitable
def normal_vector(size: int, rng: np.random.Generator) -> Array:
    """Draw independent standard normal variates."""
    values = np.empty(size)
    for i in range(size):
        values[i] = rng.standard_normal()
    return values
