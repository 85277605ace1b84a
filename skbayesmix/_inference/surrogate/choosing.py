"""Chooses the open rows, so that at some states the log-likelihood's error has about a given sd.

Either the rows with the greatest divergence stay open, and the others' is dropped. Or the open rows
are a sample, by the size of their *residual*: what the quadratic part leaves of the divergence.
Its weights are then calibrated to give the sum of all residuals at each state (Deville and Särndal,
1992). Along a ridge a few patterns make up most of any state's residuals, and that removes them.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.draws import Draws
from skbayesmix._inference.surrogate.divergences import Divergences
from skbayesmix._inference.surrogate.summarised import MATRIX_COST
from skbayesmix._numerics.random import systematic_sample
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_MOST_COUPLED = 1000  # parameters of a matrix
_FEW_OPEN, _NEGLIGIBLE = 64, 1e-6  # so many rows stay open unless their divergence is negligible
_FEWEST_SAMPLED = 200
_BY_UNCERTAINTY = 0.5  # what that adds to a row's residual, which a few states may underrate
_UNEXPANDED = 0.5  # of the goal: the divergence of the rows that get no quadratic part
_BISECTIONS, _LOG_RANGE = 16, 40.0
_RIDGE = 1e-6  # keeps states with nearly the same residuals from giving wild weights
_REMAINDER_COST = 2.0  # as a factor, since a sweep may then be refused


class Choice(NamedTuple):
    """The open rows. With a remainder, also its extras and its matrix; see ``terms``."""

    rows: Array
    extras: Array = np.empty(0)
    matrix: Array = np.empty((0, 0))

    def cost(self, row_cost: float) -> float:
        """Return the rough nanoseconds of an evaluation, given those of a row."""
        return self.rows.size * row_cost + MATRIX_COST * self.matrix.size


def _most_divergent(sizes: Array, goal: float) -> Array:
    """Return the rows without which the sizes add up to at most the goal, and at least one."""
    n_open = sizes.size - int(np.searchsorted(np.cumsum(np.sort(sizes)), goal))
    n_open = max(n_open, min(int(np.count_nonzero(sizes > _NEGLIGIBLE)), _FEW_OPEN), 1)
    return np.sort(np.argpartition(sizes, -n_open)[-n_open:])


def _chances(sizes: Array, goal: float) -> Array:
    """Return the least chances of being sampled for which the estimated sum has the sd ``goal``."""
    level, reach = np.log(sizes.max()), _LOG_RANGE
    for _ in range(_BISECTIONS):
        reach /= 2
        variance = np.sum(sizes * np.maximum(np.exp(level) - sizes, 0.0))
        level += reach if variance < goal**2 else -reach
    return np.asarray(np.minimum(sizes / min(np.exp(level), sizes.sum() / _FEWEST_SAMPLED), 1.0))


def _products(residuals: Array, weights: Array) -> Array:
    products = np.einsum("sn,tn->st", residuals * weights, residuals)
    return np.asarray(products + np.diag(_RIDGE * np.diag(products) + TINY))


def _calibration_gain(residuals: Array, chances: Array) -> float:
    """Return the factor by which the other states lower the sd at one that is left out."""
    products = _products(residuals, 1 / chances - 1)
    return float(np.sqrt(np.trace(products) / np.sum(1 / np.diag(np.linalg.inv(products)))))


def _sample(
    divergences: Divergences, values: Array, states: Draws, goal: float, start: float
) -> Choice:
    counts, doubts = divergences.exact.rows.counts, np.sqrt(divergences.uncertainties())
    unsure = _most_divergent(counts * values.mean(axis=0), _UNEXPANDED * goal)
    matrix = divergences.missing_information(unsure, counts[unsure], states, values)
    values *= counts
    sizes, doubts = np.sqrt(np.einsum("sn,sn->n", values, values) / states.size), counts * doubts
    sizes = np.hypot(sizes, doubts * (_BY_UNCERTAINTY * sizes.sum() / (doubts.sum() + TINY)))
    chances = _chances(sizes, goal)
    rows = systematic_sample(chances, start)
    gain = _calibration_gain(values[:, rows] / np.sqrt(chances[rows]), chances[rows])
    chances = _chances(sizes, goal * gain)
    rows = systematic_sample(chances, start)
    residuals, factors = values[:, rows], 1 / chances[rows]
    lacking = values.sum(axis=1, dtype=float) - np.einsum("sn,n->s", residuals, factors)
    freedoms = factors * (factors - 1)
    pulls = np.linalg.solve(_products(residuals, freedoms), lacking)
    weights = counts[rows] * (factors + freedoms * np.einsum("s,sn->n", pulls, residuals))
    weights = np.maximum(weights, 0.0)
    own = np.isin(rows, unsure, kind="table")
    matrix -= divergences.missing_information(rows[own], weights[own], states)
    return Choice(rows, weights - counts[rows], matrix)


def choose(
    divergences: Divergences,
    values: Array,
    states: Draws,
    goal: float,
    row_cost: float,
    rng: np.random.Generator,
) -> Choice:
    """Return the cheaper choice. ``values``, the divergences at the states, are overwritten."""
    counts, dimension = divergences.exact.rows.counts, divergences.scales.size
    plain = Choice(_most_divergent(counts * values.mean(axis=0), goal))
    least = _FEWEST_SAMPLED * row_cost + MATRIX_COST * dimension**2
    if dimension > _MOST_COUPLED or plain.cost(row_cost) <= _REMAINDER_COST * least:
        return plain
    sample = _sample(divergences, values, states, goal, rng.random())
    return sample if _REMAINDER_COST * sample.cost(row_cost) < plain.cost(row_cost) else plain
