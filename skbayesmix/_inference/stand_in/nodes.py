"""A few weighted rows that give one block of one component its settled log-likelihood."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from skbayesmix._inference.compression import Compression
from skbayesmix._inference.draws import Draws, log_densities
from skbayesmix._inference.rows import Encoded, Rows
from skbayesmix._inference.stand_in.blocks import Block
from skbayesmix._inference.stand_in.divergences import secants
from skbayesmix._inference.target import Problem
from skbayesmix._numerics.random import systematic_sample
from skbayesmix._typing import Array

_FEW_VALUES, _FIRST_BINS = 32, 6
_FIRST_ROWS_PER_PARAMETER, _GROWTH = 16, 2
_RAKING_STEPS = 8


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


def _sample(block: Block, weights: Array, states: Draws, goal: float) -> Problem:
    """Stand a sample in for rows of several columns, with weights that keep their mean scores."""
    rows, weights = block.rows[weights > 0], weights[weights > 0]
    size = _FIRST_ROWS_PER_PARAMETER * block.theta.size
    if weights.size > size:
        alone = block._replace(
            rows=rows, theta=np.arange(block.theta.size), shared=np.arange(block.shared.size)
        )
        steps = np.r_[states.theta[:, 0].std(axis=0), states.shared.std(axis=0)][None]
        scores = secants(alone, states.state(0), steps)[0] * steps.T
        scores -= np.average(scores, axis=1, weights=weights)[:, None]
        values = log_densities(block.model.compile(rows), states)
        reach = weights * np.sqrt(np.einsum("pn,pn->n", scores, scores))
    while weights.size > size:
        chances = np.minimum(size * (weights / weights.sum() + reach / reach.sum()) / 2, 1.0)
        chosen = systematic_sample(chances, 0.5)
        own = weights.sum() * _raked(scores[:, chosen], weights[chosen] / chances[chosen])
        if np.std(values[:, chosen] @ own - values @ weights) <= goal:
            return Problem(block.model, Rows(rows[chosen], own))
        size *= _GROWTH
    return Problem(block.model, Rows(rows, weights))


def find_nodes(block: Block, allocation: Array, states: Draws, goal: float) -> Iterator[Problem]:
    """Yield each component's, whose error has at most the sd ``goal`` over the states."""
    if (column := block.rows.column) is not None:
        return _column(block, column, allocation, states, goal)
    return (
        _sample(block, weights, block.of_component(states, k), goal)
        for k, weights in enumerate(allocation)
    )
