"""Keeps a component on too few rows from winning a contest of likelihoods.

Such a *degenerate* component gains without limit as it narrows, and in every column at once, so no
fixed penalty stops it. It is therefore *pooled*: it keeps its location, but takes the spread and
shape of all rows together. It then gains only what its rows' distance from the others is worth. A
maximum with no degenerate component is left as it is.
"""

import numpy as np

from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model, State
from skbayesmix._typing import Array

# A pooled component gets its own spread back once it holds so many times
# ``Model.min_component_rows``.
_RELEASE_FACTOR = 4.0


def _expected_rows(point: Snapshot, counts: Array) -> Array:
    """Return the expected number of rows (n_components,) in each component of a point."""
    return np.einsum("kn,n->k", point.memberships, counts)


def find_degenerate(model: Model, point: Snapshot, counts: Array) -> Array:
    """Return a mask (n_components,) of the components with too few rows for a spread of their own.

    ``counts`` (n_rows,) are those of the rows on which the point was evaluated. No component is
    degenerate if there is only one, or if the model has no parameters of spread.
    """
    can_degenerate = point.state.n_components > 1 and model.spreads.any()
    return (_expected_rows(point, counts) < model.min_component_rows) & can_degenerate


def pooled_theta(problem: Problem) -> Array:
    """Return a rough ``theta`` (n_parameters,) of one component that holds all the rows."""
    values, counts = problem.rows
    return problem.model.start(values, counts[None]).theta[0]


class Pooling:
    """The components of one EM run whose spread and shape are replaced by those of all rows.

    Attributes
    ----------
    is_pooled : array of shape (n_components,)
        Marks the components that are pooled at present.
    """

    def __init__(self, model: Model, pooled_theta: Array, n_components: int) -> None:
        """Begin with no component pooled. ``pooled_theta`` (n_parameters,) describes all rows."""
        self.model = model
        self.pooled_theta = pooled_theta
        self.is_pooled = np.zeros(n_components, dtype=bool)
        self._was_released = np.zeros(n_components, dtype=bool)

    def update(self, point: Snapshot, counts: Array) -> bool:
        """Pool the degenerate components of a point, and release those that have gained many rows.

        Return whether any component changed. A component is released only once, so that it cannot
        go back and forth for ever.
        """
        was_pooled = self.is_pooled
        self.is_pooled = was_pooled | find_degenerate(self.model, point, counts)
        if was_pooled.any():
            has_many_rows = (
                _expected_rows(point, counts) >= _RELEASE_FACTOR * self.model.min_component_rows
            )
            is_released = was_pooled & ~self._was_released & has_many_rows
            self.is_pooled &= ~is_released
            self._was_released |= is_released
        return bool((self.is_pooled != was_pooled).any())

    def apply(self, state: State) -> State:
        """Return a state in which the pooled components have the spread and shape of all rows."""
        if not self.is_pooled.any():
            return state
        is_replaced = self.is_pooled[:, None] & self.model.spreads
        return state._replace(theta=np.where(is_replaced, self.pooled_theta, state.theta))
