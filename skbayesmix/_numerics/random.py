"""Random generators, and samples of rows with unequal probabilities."""

from numbers import Integral

import numpy as np
from sklearn.utils import check_random_state

from skbayesmix._typing import Array, Seed


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a new generator, which can spawn others, for a scikit-learn ``random_state``.

    A generator that is n_taken in supplies the seed and so advances, and None stands for NumPy's
    global one, as in scikit-learn.
    """
    if random_state is None:
        random_state = check_random_state(None)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return np.random.default_rng(np.frombuffer(random_state.bytes(16), dtype="<u4"))
    if isinstance(random_state, Integral) and int(random_state) >= 0:
        return np.random.default_rng(int(random_state))
    raise ValueError(
        "random_state must be None, a non-negative integer, a Generator or a RandomState; "
        f"got {random_state!r}."
    )


def draw_seed(rng: np.random.Generator) -> int:
    """Draw an integer that can serve as another estimator's ``random_state``."""
    return int(rng.integers(2**32))


def subsample(importances: Array, n_sampled: float, start: float = 0.5) -> tuple[Array, Array]:
    """Return a systematic sample of rows, with probabilities proportional to their importances.

    A row whose probability would exceed one is always taken, and the others share the rest of the
    sample. Their probabilities are laid end to end, and a row is taken wherever the running sum
    plus ``start`` passes a whole number.

    Parameters
    ----------
    importances : array of shape (n_rows,)
        Non-negative numbers on any scale. A row of importance zero is never taken.
    n_sampled : float
        The size of the sample, which is rounded up or down if it is not whole. If no more rows than
        this have any importance, all of those are taken.
    start : float, default=0.5
        A number from 0 to 1. If it is uniformly random, the weighted sums are unbiased.

    Returns
    -------
    indices : array of shape (n_taken,)
        The sampled rows, ascending and without repeats.
    weights : array of shape (n_taken,)
        The inverse of each sampled row's probability. A sum over the sample with these weights
        estimates the sum over all rows.
    """
    if np.count_nonzero(importances) <= n_sampled:
        indices = np.flatnonzero(importances)
        return indices, np.ones(indices.size)
    is_certain = np.zeros(importances.size, dtype=bool)
    while True:
        others = np.where(is_certain, 0.0, importances)
        probabilities = others / others.sum() * (n_sampled - np.count_nonzero(is_certain))
        exceeds_one = probabilities > 1
        if not exceeds_one.any():
            break
        is_certain |= exceeds_one
    n_taken = np.floor(np.cumsum(probabilities) + start)
    indices = np.flatnonzero(is_certain | (np.diff(n_taken, prepend=0.0) > 0))
    probabilities[is_certain] = 1.0
    return indices, 1 / probabilities[indices]
