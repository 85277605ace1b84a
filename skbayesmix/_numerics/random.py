"""Random generators, and samples."""

from numbers import Integral

import numpy as np
from sklearn.utils import check_random_state

from skbayesmix._typing import Array, Seed


def as_generator(random_state: Seed) -> np.random.Generator:
    """Return a generator that can spawn.

    A generator that is passed in supplies the seed and so advances, and None stands for NumPy's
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
    """Return a ``random_state`` for an estimator."""
    return int(rng.integers(2**32))


def systematic_sample(chances: Array, start: float) -> Array:
    """Return an evenly spread sample with these chances, if ``start`` is uniform from 0 to 1."""
    is_sure = chances >= 1
    passed = np.floor(np.cumsum(np.where(is_sure, 0.0, chances)) + start)
    return np.flatnonzero(is_sure | (np.diff(passed, prepend=0.0) > 0))
