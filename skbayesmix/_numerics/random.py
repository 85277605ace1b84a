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


def systematic_sample(probabilities: Array, start: float) -> Array:
    """Return the ascending indices of a systematic sample, given each row's probability (n_rows,).

    The probabilities below one are laid end to end, and a row is taken wherever their sum plus
    ``start`` passes a whole number. Rows of probability one are always taken. If ``start`` is
    uniform from 0 to 1, every row has its given probability of being in the sample.
    """
    is_certain = probabilities >= 1
    n_taken = np.floor(np.cumsum(np.where(is_certain, 0.0, probabilities)) + start)
    return np.flatnonzero(is_certain | (np.diff(n_taken, prepend=0.0) > 0))
