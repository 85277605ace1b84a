"""Local optima of the posterior, and the comparison of two optima whose labels may differ.

Optima are ranked by a rough posterior mass, and not by their log posterior. A component on a row or
two raises the log posterior in proportion to the number of columns, but holds almost no mass.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from skbayesmix._inference.optimize.modes import rough_log_mass
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.optimize.pooling import find_degenerate
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.target import Target
from skbayesmix._model.model import Model, State, to_vectors
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

# The most EM steps in one of the search's short runs.
EM_STEPS = 20
# The log posterior may still rise after a short run, by this constant plus an amount for each row.
BASE_RIVAL_MARGIN = 15.0
_RIVAL_MARGIN_PER_ROW = 0.01
# The least rise in the log posterior that counts as an improvement.
MIN_IMPROVEMENT = 0.5
# Two optima are different modes if the memberships of some matched pair of components have at most
# this cosine.
_DIFFERENT_ROWS_COSINE = 0.9
# Two optima are the same mode if all matched pairs have at least this cosine.
_SAME_ROWS_COSINE = 0.999
# Between those cosines, a valley of this depth in the log posterior separates two modes.
_VALLEY_DEPTH = 1.0
# The positions that are evaluated on the line through two optima, which lie at 0 and 1.
_LINE_POSITIONS = np.arange(-13, 26) / 12
# The most peaks on such a line from which the search goes on.
_MAX_LINE_PEAKS = 4


def rival_margin(target: Target) -> float:
    """Return how far the log posterior after a short EM run may lie below the mode it leads to.

    An optimum that is within this margin of the best optimum is a *rival* of the best.
    """
    return float(BASE_RIVAL_MARGIN + _RIVAL_MARGIN_PER_ROW * target.total_exponent)


@dataclass(eq=False)
class LocalOptimum:
    """The point at which an optimiser stopped. Instances are compared and hashed by identity."""

    point: Snapshot
    log_mass: float  # the posterior mass around the point, by ``rough_log_mass``
    is_regular: bool  # whether every component has enough rows for a spread of its own
    counts: Array  # (n_rows,): the counts of the rows on which the point was evaluated

    @classmethod
    def at(cls, model: Model, objective: Objective, point: Snapshot) -> "LocalOptimum":
        """Return the optimum at a point that ``objective`` has evaluated, with its rough mass."""
        counts = objective.target.counts
        is_regular = not find_degenerate(model, point, counts).any()
        log_mass = rough_log_mass(model, objective, point)
        return cls(point, log_mass, is_regular, counts)

    @property
    def n_components(self) -> int:
        """The number of components of the optimum."""
        return self.point.state.n_components

    @property
    def regular_log_posterior(self) -> float:
        """The log posterior, or minus infinity if any component is degenerate."""
        return self.point.log_posterior if self.is_regular else -np.inf

    @functools.cached_property
    def unit_memberships(self) -> Array:
        """The memberships (n_components, n_rows), weighted by the counts and scaled to length one.

        The product of two such vectors is a cosine that is near one if two components hold the
        same rows.
        """
        memberships = self.point.memberships
        # Dividing by the largest entry first keeps the squares of an empty component above zero.
        scaled = memberships / memberships.max(axis=1, keepdims=True).clip(TINY)
        scaled *= np.sqrt(self.counts)
        scaled /= np.sqrt(np.einsum("kn,kn->k", scaled, scaled) + TINY)[:, None]
        return scaled

    def is_clearly_above(self, other: "LocalOptimum") -> bool:
        """Return whether the log posterior exceeds that of ``other`` by the search's tolerance."""
        return bool(self.point.log_posterior > other.point.log_posterior + MIN_IMPROVEMENT)

    def align(self, other: "LocalOptimum") -> tuple[Array, float]:
        """Match the components of ``other`` with this optimum's, by the rows that they hold.

        Returns
        -------
        vector : array of shape (dimension,)
            The parameters of ``other``, with its components in the order of this optimum.
        least_cosine : float
            The cosine between the memberships of the pair of components that match worst.
        """
        cosines = np.einsum("kn,ln->kl", self.unit_memberships, other.unit_memberships)
        order = linear_sum_assignment(cosines, maximize=True)[1]
        least_cosine = cosines[np.arange(order.size), order].min()
        logits, theta, shared = other.point.state
        return to_vectors(logits[order], theta[order], shared), float(least_cosine)

    def shares_mode(self, other: "LocalOptimum", objective: Objective) -> bool:
        """Return whether this optimum and ``other`` belong to one mode of the posterior.

        They do if their components hold the same rows, or if the components hold similar rows and
        the log posterior has no valley halfway between the two optima.
        """
        if self.point.memberships.shape != other.point.memberships.shape:
            return False
        other_vector, least_cosine = self.align(other)
        if least_cosine >= _SAME_ROWS_COSINE:
            return True
        if not least_cosine > _DIFFERENT_ROWS_COSINE:
            return False
        midpoint = (self.point.state.vector() + other_vector) / 2
        lower_optimum = min(self.point.log_posterior, other.point.log_posterior)
        return bool(objective.log_posteriors(midpoint[None])[0] > lower_optimum - _VALLEY_DEPTH)


def peaks_on_line(first: LocalOptimum, second: LocalOptimum, objective: Objective) -> list[State]:
    """Return the highest peaks of the posterior on the line through two optima, other than those.

    The line is scanned between the optima, and for about their distance beyond each of them.
    """
    origin = first.point.state.vector()
    direction = first.align(second)[0] - origin
    vectors = origin + np.outer(_LINE_POSITIONS, direction)
    log_posteriors = objective.log_posteriors(vectors)
    is_peak = log_posteriors[1:-1] > np.maximum(log_posteriors[:-2], log_posteriors[2:])
    peaks = 1 + np.flatnonzero(is_peak)
    peaks = peaks[~np.isin(_LINE_POSITIONS[peaks], (0, 1))]
    highest = peaks[np.argsort(-log_posteriors[peaks])][:_MAX_LINE_PEAKS]
    return [objective.evaluate_vector(vectors[peak]).state for peak in highest]
