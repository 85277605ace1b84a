"""Point masses on the edges of a beta column, which all components share.

    p(cell | k) = (1 - m_low - m_high) (P_k(cell) + odds of the edge, if the cell is its value)

An edge has a mass only if training rows lie on it. Its shared parameter is the log odds,
log(m / (1 - m_low - m_high)). Given the allocation and ``theta``, all that matters of the rows is
how many are observed, and how many of each component lie on each edge.
"""

import math
from typing import TypeAlias

import numpy as np

from skbayesmix._model.families.beta.intervals import edge_probabilities
from skbayesmix._model.families.beta.likelihood import (
    LOG_ODDS_PRIOR,
    MAX_LOG_ODDS,
    SHAPES,
    BetaData,
    edge_odds,
    find_shapes,
)
from skbayesmix._model.families.interface import Blocks, SharedMoves
from skbayesmix._model.intervals.likelihood import IntervalSet
from skbayesmix._numerics.jit import Struct, allocating, callback, compiled
from skbayesmix._numerics.linear import add_scaled, total
from skbayesmix._numerics.simd import lane
from skbayesmix._numerics.special import score_normal
from skbayesmix._numerics.variates import BEST_STEP, log_uniform, normal, uniform
from skbayesmix._typing import Array, IntMatrix, Matrix

_COUNTS, _CHANCES = range(2)  # of an edge's cell, in each component
_EDGE_SET, _OTHER_SET, _SIDE = range(3)
_BISECTIONS = 32
_STEPS_PER_MASS = 3
_LENGTH_RANGE = 1.5  # past one, which is the shortest step; so a third of the steps are that

# What a mass's conditional posterior depends on: its edge's cell (2, n_components), the other
# edge's odds, the number of rows, and the power of the prior.
_Given: TypeAlias = tuple[Array, float, float, float]


class EdgeData(Struct):
    """The edges that have a point mass."""

    data: BetaData
    sets: tuple[IntervalSet, ...]
    masses: IntMatrix  # (n_shared, 3): the set of its column's edges, any other or -1, and its side
    # (n_shared, 1 + n_components): the column's settled cells, then each one's on the edge
    summarised: Matrix = np.empty((0, 0))


@allocating
def _gather(edges: EdgeData, blocks: Blocks, m: int, prior_power: float) -> _Given:
    own, other = edges.masses[m, _EDGE_SET], edges.masses[m, _OTHER_SET]
    interval_set, side, n_rows = edges.sets[own], edges.masses[m, _SIDE], 0.0
    interval, work = np.empty((2, blocks.n_components)), np.empty((3, 2))
    for k in range(blocks.n_components):
        sums = blocks.interval_sums[k]
        n_rows += blocks.sums[k, interval_set.block, -1] + sums[own] + (other >= 0) * sums[other]
        find_shapes(edges.data, blocks.theta[k, interval_set.block], work)
        interval[_COUNTS, k] = sums[interval_set.first + side]
        interval[_CHANCES, k] = lane(
            edge_probabilities(edges.data, work[SHAPES], interval_set), side
        )
    if edges.summarised.size:
        n_rows += edges.summarised[m, 0]
        add_scaled(interval[_COUNTS], 1.0, edges.summarised[m, 1:])
    return (
        interval,
        edge_odds(edges.data, blocks, interval_set.block)[1 - side],
        n_rows,
        prior_power,
    )


@compiled
def _score(log_odds: float, given: _Given) -> tuple[float, float]:
    """Return the conditional log posterior of one mass, and its slope."""
    (interval, opposite, n_rows, prior_power), odds = given, math.exp(log_odds)
    value, slope, _ = score_normal(log_odds, LOG_ODDS_PRIOR)
    value = prior_power * value - n_rows * math.log1p(odds + opposite)
    slope = prior_power * slope - n_rows * odds / (1.0 + odds + opposite)
    for k in range(interval.shape[1]):
        value += interval[_COUNTS, k] * math.log(interval[_CHANCES, k] + odds)
        slope += interval[_COUNTS, k] * odds / (interval[_CHANCES, k] + odds)
    return value, slope


@callback
@allocating
def _differentiate(edges: EdgeData, blocks: Blocks, prior_power: float) -> None:
    for m in range(len(edges.masses)):
        given = _gather(edges, blocks, m, prior_power)
        blocks.shared_gradient[0, m] = _score(blocks.shared[0, m], given)[1]


@callback
@allocating
def _maximise(edges: EdgeData, blocks: Blocks, prior_power: float) -> None:
    for m in range(len(edges.masses)):
        given, best, reach = _gather(edges, blocks, m, prior_power), 0.0, MAX_LOG_ODDS
        for _ in range(_BISECTIONS):
            reach *= 0.5
            best += math.copysign(reach, _score(best, given)[1])
        if _score(best, given)[0] > _score(blocks.shared[0, m], given)[0]:
            blocks.shared[0, m] = best


@callback
@allocating
def _update(edges: EdgeData, blocks: Blocks, rng: np.random.Generator) -> None:
    """Take random-walk Metropolis steps on each mass, in order or, to be reversible, backwards.

    Their random lengths run from that for the prior to that for a mass with all the edge's rows.
    """
    n_masses, is_backwards = len(edges.masses), uniform(rng) < 0.5
    for turn in range(n_masses):
        m = n_masses - 1 - turn if is_backwards else turn
        given = _gather(edges, blocks, m, 1.0)
        narrowing = 1.0 + total(given[0][_COUNTS]) * LOG_ODDS_PRIOR[1]
        for _ in range(_STEPS_PER_MASS):
            variance = LOG_ODDS_PRIOR[1] * narrowing ** -min(_LENGTH_RANGE * uniform(rng), 1.0)
            old = blocks.shared[0, m]
            new = old + BEST_STEP * math.sqrt(variance) * normal(rng)
            log_ratio = _score(new, given)[0] - _score(old, given)[0]
            if abs(new) < MAX_LOG_ODDS and log_ratio > log_uniform(rng):
                blocks.shared[0, m] = new


def edge_moves(data: BetaData, sets: tuple[IntervalSet, ...], masses: Array) -> SharedMoves:
    """Return the moves of the masses; see ``EdgeData``."""
    return SharedMoves(
        data=EdgeData(data=data, sets=sets, masses=masses),
        is_present=True,
        differentiate=_differentiate,
        maximise=_maximise,
        update=_update,
    )
