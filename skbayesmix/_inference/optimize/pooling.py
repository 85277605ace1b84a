"""Keeps a component on too few rows from winning a contest of likelihoods.

Such a *starved* component gains without limit as it narrows, and in every column at once, so no
fixed penalty stops it. It keeps its location, but takes the spread and shape of all rows together.
It then gains only what its rows' distance from the others is worth. A maximum with no starved
component is left as it is.
"""

import numpy as np

from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model, State
from skbayesmix._typing import Array

_RELEASING = 4.0  # a pooled component with so many times the fewest rows is set free, but only once


def degenerate(model: Model, point: Snapshot, counts: Array) -> Array:
    """Mark the components that have too few rows for a spread of their own."""
    can_degenerate = point.state.n_components > 1 and model.spreads.any()
    return (np.einsum("kn,n->k", point.memberships, counts) < model.fewest_rows) & can_degenerate


def pooled_theta(problem: Problem) -> Array:
    """Return a rough ``theta`` of one component that holds all the rows."""
    values, counts = problem.rows
    return problem.model.start(values, counts[None]).theta[0]


class Pooling:
    """Which components of one run have the pooled spread."""

    def __init__(self, model: Model, pooled: Array, n_components: int) -> None:
        self.model, self.pooled = model, pooled
        self.is_pooled, self._was_released = np.zeros((2, n_components), dtype=bool)

    def update(self, point: Snapshot, counts: Array) -> bool:
        """Pool or release components by the rows that they hold, and tell if any changed."""
        before = self.is_pooled
        self.is_pooled = before | degenerate(self.model, point, counts)
        if before.any():
            sizes = np.einsum("kn,n->k", point.memberships, counts)
            released = before & ~self._was_released & (sizes >= _RELEASING * self.model.fewest_rows)
            self.is_pooled &= ~released
            self._was_released |= released
        return bool((self.is_pooled != before).any())

    def apply(self, state: State) -> State:
        """Return the state with the pooled spreads in place."""
        if not self.is_pooled.any():
            return state
        replaced = self.is_pooled[:, None] & self.model.spreads
        return state._replace(theta=np.where(replaced, self.pooled, state.theta))
