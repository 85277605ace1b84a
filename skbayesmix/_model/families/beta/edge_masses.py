"""Point masses on the edges of a beta column, which all components share.

    p(interval | k) = (1 - m_low - m_high) (P_k(interval) + odds of the edge, if it is the edge's)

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
    N_WORK_ROWS,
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

# The columns of ``EdgeData.masses``.
_EDGE_SET = 0  # the index of the set of the two edges' intervals in the mass's column
_INNER_SET = 1  # the index of the set of that column's other intervals, or -1
_SIDE = 2  # 0 for the low edge, and 1 for the high edge

# The rows of the matrix (2, n_components) that describes an edge's interval.
_COUNTS = 0  # each component's rows on the edge
_PROBABILITIES = 1  # the interval's probability under each component's beta

_BISECTIONS = 32  # in the search for a mass's conditional mode
_STEPS_PER_MASS = 3  # Metropolis steps in one update
# A step's narrowing has an exponent uniform up to this, cut off at one. So a third of the steps
# have the shortest length.
_EXPONENT_RANGE = 1.5

# What a mass's conditional posterior depends on: the matrix of its edge's interval, the odds of the
# opposite edge, the number of observed rows, and the power of the prior.
_Conditional: TypeAlias = tuple[Array, float, float, float]


class EdgeData(Struct):
    """The edges that have a point mass, in the order of the shared parameters."""

    data: BetaData
    sets: tuple[IntervalSet, ...]  # all sets of intervals of the family
    masses: IntMatrix  # (n_masses, 3): the columns are ``_EDGE_SET``, ``_INNER_SET`` and ``_SIDE``
    # (n_masses, 1 + n_components), or empty: the count of the summarised rows that are intervals in
    # the mass's column, then each component's count of summarised rows on the edge
    summarised: Matrix = np.empty((0, 0))


@allocating
def _conditional_of(edges: EdgeData, blocks: Blocks, m: int, prior_power: float) -> _Conditional:
    """Collect all that the conditional posterior of point mass m depends on.

    Returns a matrix (2, n_components) of the count and the beta probability of the edge's interval
    in each component; the opposite edge's odds; the column's observed rows; and ``prior_power``.
    """
    edge_index = edges.masses[m, _EDGE_SET]
    inner_index = edges.masses[m, _INNER_SET]
    side = edges.masses[m, _SIDE]
    edge_set = edges.sets[edge_index]
    j = edge_set.block
    edge = np.empty((2, blocks.n_components))
    work = np.empty((N_WORK_ROWS, 2))
    n_rows = 0.0
    for k in range(blocks.n_components):
        sums = blocks.interval_sums[k]
        n_exact = blocks.sums[k, j, -1]
        n_inner = sums[inner_index] if inner_index >= 0 else 0.0
        n_rows += n_exact + sums[edge_index] + n_inner
        find_shapes(edges.data, blocks.theta[k, j], work)
        edge[_COUNTS, k] = sums[edge_set.first_count + side]
        edge[_PROBABILITIES, k] = lane(edge_probabilities(edges.data, work[SHAPES], edge_set), side)
    if edges.summarised.size:
        n_rows += edges.summarised[m, 0]
        add_scaled(edge[_COUNTS], 1.0, edges.summarised[m, 1:])
    opposite_odds = edge_odds(edges.data, blocks, j)[1 - side]
    return edge, opposite_odds, n_rows, prior_power


@compiled
def _log_posterior(log_odds: float, conditional: _Conditional) -> tuple[float, float]:
    """Return the conditional log posterior of one point mass at ``log_odds``, and its derivative.

    ``conditional`` is the result of ``_conditional_of``.
    """
    edge, opposite_odds, n_rows, prior_power = conditional
    odds = math.exp(log_odds)
    log_prior, prior_derivative, _ = score_normal(log_odds, LOG_ODDS_PRIOR)
    value = prior_power * log_prior - n_rows * math.log1p(odds + opposite_odds)
    derivative = prior_power * prior_derivative - n_rows * odds / (1.0 + odds + opposite_odds)
    for k in range(edge.shape[1]):
        value += edge[_COUNTS, k] * math.log(edge[_PROBABILITIES, k] + odds)
        derivative += edge[_COUNTS, k] * odds / (edge[_PROBABILITIES, k] + odds)
    return value, derivative


@callback
@allocating
def _differentiate(edges: EdgeData, blocks: Blocks, prior_power: float) -> None:
    """Write to ``blocks.shared_gradient`` the log posterior's derivative by each mass's log odds.

    The log prior is multiplied by ``prior_power``.
    """
    for m in range(len(edges.masses)):
        conditional = _conditional_of(edges, blocks, m, prior_power)
        _, derivative = _log_posterior(blocks.shared[0, m], conditional)
        blocks.shared_gradient[0, m] = derivative


@callback
@allocating
def _maximise(edges: EdgeData, blocks: Blocks, prior_power: float) -> None:
    """Move each mass's log odds in ``blocks.shared`` to its conditional mode, found by bisection.

    The log prior is multiplied by ``prior_power``. A value stays if the mode found is no better.
    """
    for m in range(len(edges.masses)):
        conditional = _conditional_of(edges, blocks, m, prior_power)
        mode = 0.0
        step = MAX_LOG_ODDS
        for _ in range(_BISECTIONS):
            step *= 0.5
            derivative = _log_posterior(mode, conditional)[1]
            mode += math.copysign(step, derivative)
        at_mode = _log_posterior(mode, conditional)[0]
        at_current = _log_posterior(blocks.shared[0, m], conditional)[0]
        if at_mode > at_current:
            blocks.shared[0, m] = mode


@callback
@allocating
def _update(edges: EdgeData, blocks: Blocks, rng: np.random.Generator) -> None:
    """Update each mass's log odds in ``blocks.shared`` by random-walk Metropolis steps.

    The masses are visited forwards or backwards at random, which makes the update reversible. A
    step's length is random, between one that suits the prior and one that suits a mass holding all
    the rows on its edge.
    """
    n_masses = len(edges.masses)
    prior_variance = LOG_ODDS_PRIOR[1]
    is_backwards = uniform(rng) < 0.5
    for turn in range(n_masses):
        m = n_masses - 1 - turn if is_backwards else turn
        conditional = _conditional_of(edges, blocks, m, 1.0)
        edge = conditional[0]
        narrowing = 1.0 + total(edge[_COUNTS]) * prior_variance
        for _ in range(_STEPS_PER_MASS):
            exponent = min(_EXPONENT_RANGE * uniform(rng), 1.0)
            variance = prior_variance * narrowing**-exponent
            current = blocks.shared[0, m]
            proposal = current + BEST_STEP * math.sqrt(variance) * normal(rng)
            at_proposal = _log_posterior(proposal, conditional)[0]
            at_current = _log_posterior(current, conditional)[0]
            if abs(proposal) < MAX_LOG_ODDS and at_proposal - at_current > log_uniform(rng):
                blocks.shared[0, m] = proposal


def edge_moves(data: BetaData, sets: tuple[IntervalSet, ...], masses: Array) -> SharedMoves:
    """Return the callbacks with which the engine differentiates, maximises and samples the masses.

    ``masses`` (n_masses, 3) holds, for each point mass, the index in ``sets`` of its column's
    edges, the index of that column's inner intervals or -1, and its side: 0 for low, 1 for high.
    """
    return SharedMoves(
        data=EdgeData(data=data, sets=sets, masses=masses),
        is_present=True,
        differentiate=_differentiate,
        maximise=_maximise,
        update=_update,
    )
