"""Finds *nodes*: a few weighted rows with the log-likelihood of many, in one block of a component.

A block of one column is binned, as in ``compression``. For a block of several columns, the nodes
are a reweighted sample of the rows, which an ``expansion`` corrects.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skbayesmix._inference.compression import Compression
from skbayesmix._inference.draws import Draws, log_densities
from skbayesmix._inference.plan import MAX_SAMPLED_PARAMETERS, MAX_UNBINNED_VALUES
from skbayesmix._inference.surrogate.blocks import Block
from skbayesmix._inference.surrogate.divergences import secants
from skbayesmix._inference.surrogate.expansion import Expansion, differentiate_rows, to_variables
from skbayesmix._inference.target import Problem
from skbayesmix._model.rows import Encoded, Rows
from skbayesmix._numerics.random import subsample
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

# The number of bins from which the refinement of a column starts.
_FIRST_BINS = 6
# The first sample of a block of several columns has so many rows, plus some for each parameter.
_FIRST_ROWS = 32
# The rows that each parameter adds to the first sample.
_ROWS_PER_PARAMETER = 5
# The factor by which a sample grows when its error is too large.
_SAMPLE_GROWTH = 2
# The step of the finite differences, in sds of the states.
_DIFFERENCE_STEP = 0.5
# The number of Newton steps that calibrate a sample's weights.
_RAKING_STEPS = 8


class Nodes(NamedTuple):
    """The weighted rows that replace the summarised rows in one block of one component."""

    problem: Problem  # the block's own model, with the nodes as rows and their weights as counts
    expansion: Expansion = Expansion()  # the quadratic to add to the nodes' log-likelihood


def _bin_column(
    block: Block, column: Array, allocation: Array, states: Draws, goal: float
) -> Iterator[Nodes]:
    """Yield each component's nodes for a block of one ``column`` (n_rows,).

    ``allocation`` (n_components, n_rows) weights the values in each component. Equal values are
    merged. If many remain, they are binned until the error's sd over ``states`` is below ``goal``.
    """
    order = np.argsort(column)
    sorted_column = column[order]
    for k, row_weights in enumerate(allocation):
        members = np.flatnonzero((row_weights > 0)[order])
        values = sorted_column[members]
        weights = row_weights[order[members]]
        run_starts = np.flatnonzero(np.r_[values.size > 0, values[1:] != values[:-1]])
        rows = Rows(Encoded.of_column(values[run_starts]), np.add.reduceat(weights, run_starts))
        problem = Problem(block.model, rows)
        if run_starts.size > MAX_UNBINNED_VALUES:
            compression = Compression(problem, _FIRST_BINS, goal)
            compression.refine(block.of_component(states, k), 0.0)
            problem = compression.problem()
        yield Nodes(problem)


def _rake(features: Array, weights: Array) -> Array:
    """Return normalised weights (n_rows,) under which ``features`` (n_features, n_rows) average 0.

    The given ``weights`` are tilted exponentially, by Newton's method (Deville and Särndal, 1992).
    """
    log_weights = np.log(weights)
    for _ in range(_RAKING_STEPS):
        shares = softmax(log_weights)
        means = features @ shares
        covariance = (features * shares) @ features.T - np.outer(means, means)
        log_weights -= np.linalg.lstsq(covariance, means, rcond=None)[0] @ features
    return np.asarray(softmax(log_weights))


def _sample_block(block: Block, row_weights: Array, states: Draws, goal: float) -> Nodes:
    """Return one component's nodes for a block of several columns, as a sample of the rows.

    The sample is reweighted to have the mean gradient of all rows, and an expansion then gives it
    their first two derivatives. It grows until the sd of its log-likelihood's error over ``states``
    is at most ``goal``, and at worst holds all rows. ``row_weights`` (n_rows,) is the component's
    allocation, and ``states`` are those of the block's own model.
    """
    is_member = row_weights > 0
    rows = block.rows[is_member]
    weights = row_weights[is_member]
    all_rows = Problem(block.model, Rows(rows, weights))
    n_sampled = _FIRST_ROWS + _ROWS_PER_PARAMETER * block.theta.size
    if weights.size <= _SAMPLE_GROWTH * n_sampled or block.theta.size > MAX_SAMPLED_PARAMETERS:
        return Nodes(all_rows)

    theta = states.theta[:, 0]
    tails = block.model.families[0].flat_tails().astype(float)
    centre = theta.mean(axis=0)
    steps = _DIFFERENCE_STEP * theta.std(axis=0)
    central_state = states.state(0)._replace(theta=centre[None])
    exact = differentiate_rows(all_rows, centre, steps, tails)
    # The mean change of a row's log density over one step in each parameter.
    lengths = to_variables(centre + steps, tails) - to_variables(centre - steps, tails)
    mean_changes = exact.gradient * lengths / (2 * weights.sum())
    row_log_densities = log_densities(block.model.compile(rows), states)
    log_likelihoods = np.einsum("sn,n->s", row_log_densities, weights)
    influences = weights * row_log_densities.std(axis=0) + TINY
    # Half of the sample follows the weights, and half favours rows whose log density varies much.
    importances = weights / weights.sum() + influences / influences.sum()

    while weights.size > n_sampled:
        chosen, factors = subsample(importances, n_sampled)
        sample_weights = weights[chosen] * factors
        sampled_block = block._replace(rows=rows[chosen], theta=np.arange(centre.size))
        changes = secants(sampled_block, central_state, steps[None])[0] * steps[:, None]
        node_weights = weights.sum() * _rake(changes - mean_changes[:, None], sample_weights)
        sample = Problem(block.model, Rows(rows[chosen], node_weights))
        sampled = differentiate_rows(sample, centre, steps, tails)
        expansion = Expansion(
            tails=tails,
            centre=to_variables(centre, tails),
            gradient=exact.gradient - sampled.gradient,
            curvature=exact.curvature - sampled.curvature,
        )
        estimates = row_log_densities[:, chosen] @ node_weights + expansion.at(theta)
        if np.std(estimates - log_likelihoods) <= goal:
            return Nodes(sample, expansion)
        n_sampled *= _SAMPLE_GROWTH
    return Nodes(all_rows)


def find_nodes(block: Block, allocation: Array, states: Draws, goal: float) -> Iterator[Nodes]:
    """Yield each component's nodes in one block, given an allocation (n_components, n_rows).

    The error of each component's log-likelihood has at most the sd ``goal`` over ``states``.
    """
    column = block.rows.column
    if column is not None:
        yield from _bin_column(block, column, allocation, states, goal)
    else:
        for k, row_weights in enumerate(allocation):
            yield _sample_block(block, row_weights, block.of_component(states, k), goal)
