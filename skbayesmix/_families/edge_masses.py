"""Point masses on the edges of a beta column, which all components share.

    p(cell | k) = (1 - m_low - m_high) (P_k(cell) + odds of the edge, if the cell is its value)

An edge has a mass only if training rows lie on it. Its shared parameter is the log odds,
log(m / (1 - m_low - m_high)). Given the allocation and ``theta``, all that matters of the rows is
how many are observed, and how many of each component lie on each edge.
"""

import math

import numpy as np

from skbayesmix._families.beta_cells import edge_probabilities
from skbayesmix._families.beta_likelihood import (
    LOG_ODDS_PRIOR,
    MAX_LOG_ODDS,
    SHAPES,
    BetaData,
    edge_odds,
    find_shapes,
)
from skbayesmix._families.cells import CellSet
from skbayesmix._families.interface import Blocks, SharedMoves
from skbayesmix._numerics.jit import Struct, allocating, callback, compiled
from skbayesmix._numerics.lanes import lane
from skbayesmix._numerics.special import score_normal
from skbayesmix._numerics.variates import log_uniform, normal, random_index, uniform
from skbayesmix._typing import Array, IntMatrix

_COUNTS, _CHANCES = range(2)  # of an edge's cell, in each component
_EDGE_SET, _OTHER_SET = range(2)
_BISECTIONS = 32
_STEPS_PER_MASS = 3
_BEST_STEP = 2.4  # of a random walk, in sds


class EdgeData(Struct):
    """The columns that have a point mass."""

    data: BetaData
    sets: tuple[CellSet, ...]
    columns: IntMatrix  # (n_columns, 2): the set of each one's two edges, and any other or -1


@allocating
def _gather(edges: EdgeData, blocks: Blocks, column: int, cells: Array) -> tuple[int, float]:
    """Write ``cells`` (2 edges, 2, n_components); return the block and its number of rows."""
    own, other = edges.columns[column, _EDGE_SET], edges.columns[column, _OTHER_SET]
    cell_set, work, n_rows = edges.sets[own], np.empty((3, 2)), 0.0
    for k in range(blocks.n_components):
        sums = blocks.cell_sums[k]
        n_rows += blocks.sums[k, cell_set.block, -1] + sums[own] + (other >= 0) * sums[other]
        find_shapes(edges.data, blocks.theta[k, cell_set.block], work)
        chances = edge_probabilities(edges.data, work[SHAPES], cell_set)
        for side in range(2):
            cells[side, _COUNTS, k] = sums[cell_set.first + side]
            cells[side, _CHANCES, k] = lane(chances, side)
    return cell_set.block, n_rows


@compiled
def _score(log_odds: float, given: tuple[Array, float, float, float]) -> tuple[float, float]:
    """Return the conditional log posterior of one edge, and its slope.

    Given are its cell, the other edge's odds, the number of rows, and the power of the prior.
    """
    (cell, opposite, n_rows, prior_power), odds = given, math.exp(log_odds)
    value, slope, _ = score_normal(log_odds, LOG_ODDS_PRIOR)
    value = prior_power * value - n_rows * math.log1p(odds + opposite)
    slope = prior_power * slope - n_rows * odds / (1.0 + odds + opposite)
    for k in range(cell.shape[1]):
        value += cell[_COUNTS, k] * math.log(cell[_CHANCES, k] + odds)
        slope += cell[_COUNTS, k] * odds / (cell[_CHANCES, k] + odds)
    return value, slope


@compiled
def _opposite(edges: EdgeData, blocks: Blocks, j: int, side: int) -> float:
    return edge_odds(edges.data, blocks, j)[1 - side]


@callback
@allocating
def _differentiate(edges: EdgeData, blocks: Blocks, prior_power: float) -> None:
    cells = np.empty((2, 2, blocks.n_components))
    for column in range(len(edges.columns)):
        j, n_rows = _gather(edges, blocks, column, cells)
        for side in range(2):
            m = edges.data.masses[j, side]
            if m >= 0:
                given = (cells[side], _opposite(edges, blocks, j, side), n_rows, prior_power)
                blocks.shared_gradient[0, m] = _score(blocks.shared[0, m], given)[1]


@callback
@allocating
def _maximise(edges: EdgeData, blocks: Blocks, prior_power: float) -> None:
    cells = np.empty((2, 2, blocks.n_components))
    for column in range(len(edges.columns)):
        j, n_rows = _gather(edges, blocks, column, cells)
        for side in range(2):
            m = edges.data.masses[j, side]
            if m < 0:
                continue
            given = (cells[side], _opposite(edges, blocks, j, side), n_rows, prior_power)
            best, reach = 0.0, MAX_LOG_ODDS
            for _ in range(_BISECTIONS):
                reach *= 0.5
                best += math.copysign(reach, _score(best, given)[1])
            if _score(best, given)[0] > _score(blocks.shared[0, m], given)[0]:
                blocks.shared[0, m] = best


@callback
@allocating
def _update(edges: EdgeData, blocks: Blocks, rng: np.random.Generator) -> None:
    """Take random-walk Metropolis steps, each on a random edge and of a random length.

    The lengths run from that for a mass which all the edge's rows pin down to that for the prior.
    """
    cells = np.empty((2, 2, blocks.n_components))
    for column in range(len(edges.columns)):
        j, n_rows = _gather(edges, blocks, column, cells)
        for _ in range(2 * _STEPS_PER_MASS):
            side = random_index(2, rng)
            m = edges.data.masses[j, side]
            if m < 0:
                continue
            given, most = (cells[side], _opposite(edges, blocks, j, side), n_rows, 1.0), 1.0
            for k in range(blocks.n_components):
                most += cells[side, _COUNTS, k] * LOG_ODDS_PRIOR[1]
            variance = LOG_ODDS_PRIOR[1] * most ** -min(1.5 * uniform(rng), 1.0)
            old = blocks.shared[0, m]
            new = old + _BEST_STEP * math.sqrt(variance) * normal(rng)
            log_ratio = _score(new, given)[0] - _score(old, given)[0]
            if abs(new) < MAX_LOG_ODDS and log_ratio > log_uniform(rng):
                blocks.shared[0, m] = new


def edge_moves(data: BetaData, sets: tuple[CellSet, ...], columns: Array) -> SharedMoves:
    """Return the moves of the masses; see ``EdgeData``."""
    return SharedMoves(
        data=EdgeData(data=data, sets=sets, columns=columns),
        is_present=True,
        differentiate=_differentiate,
        maximise=_maximise,
        update=_update,
    )
