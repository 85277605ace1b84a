"""A few weighted rows that give one block of one component its settled log-likelihood."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skbayesmix._inference.compression import Compression
from skbayesmix._inference.draws import Draws, log_densities
from skbayesmix._inference.surrogate.blocks import Block
from skbayesmix._inference.surrogate.divergences import secants
from skbayesmix._inference.surrogate.expansion import Expansion, differentiate_rows, to_variables
from skbayesmix._inference.target import Problem
from skbayesmix._model.rows import Encoded, Rows
from skbayesmix._numerics.random import systematic_sample
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_FEW_VALUES, _FIRST_BINS = 32, 6
_FIRST_ROWS, _ROWS_PER_PARAMETER, _GROWTH = 32, 5, 2  # of a sample
_MOST_PARAMETERS = 1000  # of a block that is sampled
_NUDGE = 0.5  # in sds of the states
_RAKING_STEPS = 8


class Nodes(NamedTuple):
    """Weighted rows, and what to add to their log-likelihood."""

    problem: Problem
    expansion: Expansion = Expansion()


def _column(
    block: Block, column: Array, allocation: Array, states: Draws, goal: float
) -> Iterator[Problem]:
    order = np.argsort(column)
    column = column[order]
    for k, weights in enumerate(allocation):
        own = np.flatnonzero((weights > 0)[order])
        values, weights = column[own], weights[order[own]]
        firsts = np.flatnonzero(np.r_[values.size > 0, values[1:] != values[:-1]])
        rows = Rows(Encoded.of_column(values[firsts]), np.add.reduceat(weights, firsts))
        problem = Problem(block.model, rows)
        if firsts.size > _FEW_VALUES:
            compression = Compression(problem, _FIRST_BINS, goal)
            compression.refine(block.of_component(states, k), 0.0)
            problem = compression.problem()
        yield problem


def _raked(features: Array, shares: Array) -> Array:
    """Tilt shares until the features' means are zero (Deville and Särndal, 1992)."""
    logs = np.log(shares)
    for _ in range(_RAKING_STEPS):
        shares = softmax(logs)
        means = features @ shares
        covariance = (features * shares) @ features.T - np.outer(means, means)
        logs -= np.linalg.lstsq(covariance, means, rcond=None)[0] @ features
    return np.asarray(softmax(logs))


def _sample(block: Block, weights: Array, states: Draws, goal: float) -> Nodes:
    """Stand a sample in for rows of several columns, with weights that keep their mean scores.

    An expansion then gives it their first two derivatives.
    """
    whole = Problem(block.model, Rows(block.rows[weights > 0], weights[weights > 0]))
    (rows, weights), size = whole.rows, _FIRST_ROWS + _ROWS_PER_PARAMETER * block.theta.size
    if weights.size <= _GROWTH * size or block.theta.size > _MOST_PARAMETERS:
        return Nodes(whole)
    theta, tails = states.theta[:, 0], block.model.families[0].flat_tails().astype(float)
    centre, steps = theta.mean(axis=0), _NUDGE * theta.std(axis=0)
    exact = differentiate_rows(whole, centre, steps, tails)
    lengths = to_variables(centre + steps, tails) - to_variables(centre - steps, tails)
    means = exact.slopes * lengths / (2 * weights.sum())
    values = log_densities(block.model.compile(rows), states)
    totals, reach = np.einsum("sn,n->s", values, weights), weights * values.std(axis=0) + TINY
    alone = block._replace(theta=np.arange(centre.size))
    while weights.size > size:
        chances = np.minimum(size * (weights / weights.sum() + reach / reach.sum()) / 2, 1.0)
        chosen = systematic_sample(chances, 0.5)
        state = states.state(0)._replace(theta=centre[None])
        scores = secants(alone._replace(rows=rows[chosen]), state, steps[None])[0] * steps[:, None]
        own = weights.sum() * _raked(scores - means[:, None], weights[chosen] / chances[chosen])
        sample = Problem(block.model, Rows(rows[chosen], own))
        slopes, curvature = map(
            np.subtract, exact, differentiate_rows(sample, centre, steps, tails)
        )
        variables = to_variables(centre, tails)
        expansion = Expansion(tails=tails, centre=variables, slopes=slopes, curvature=curvature)
        if np.std(values[:, chosen] @ own + expansion.at(theta) - totals) <= goal:
            return Nodes(sample, expansion)
        size *= _GROWTH
    return Nodes(whole)


def find_nodes(block: Block, allocation: Array, states: Draws, goal: float) -> Iterator[Nodes]:
    """Yield each component's, whose error has at most the sd ``goal`` over the states."""
    if (column := block.rows.column) is not None:
        return map(Nodes, _column(block, column, allocation, states, goal))
    return (
        _sample(block, weights, block.of_component(states, k), goal)
        for k, weights in enumerate(allocation)
    )
