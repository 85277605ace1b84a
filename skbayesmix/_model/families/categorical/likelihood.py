"""The compiled likelihood and prior of independent categorical columns.

A block's ``theta`` is the log odds of each level against the last, and its sums are the weights of
its levels. Rows are looked up in *packs* of a few consecutive columns. A pack has a *slot* for each
combination of its columns' values, missing ones included.

``Blocks.scratch`` has a column for each component, and three parts: a row for the log probability
of each level of each column, a row for the probability of each, and the lookup table of the slots.
"""

import math

import numpy as np

from skbayesmix._model.families.common.lookup import (
    BASE,
    SlotRows,
    add_up_rows,
    count_slots,
)
from skbayesmix._model.families.interface import Blocks
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import Struct, callback, compiled, hot
from skbayesmix._numerics.linear import fill, flat, total
from skbayesmix._numerics.simd import WIDTH, larger, load, splat, store
from skbayesmix._numerics.variates import log_gamma_variate
from skbayesmix._typing import Array, Matrix, Vector


class CategoricalData(Struct):
    """The rows and the prior, with each column's reference level last."""

    rows: SlotRows  # for each row, its slot in each pack
    packs: SlotRows  # for each slot, its observed levels, numbered as column * n_levels + level
    prior: Matrix  # (n_features, n_levels): the Dirichlet concentrations
    log_normalisers: Vector  # (n_features,): the log normalising constant of each Dirichlet


@hot
def _write_probabilities(data: CategoricalData, blocks: Blocks) -> None:
    """Write the softmax of ``theta`` to ``blocks.scratch``, for all components and columns.

    Level l of column j has its log probability in row j * n_levels + l, and its probability
    ``data.prior.size`` rows further on. Each component has a column of the scratch.
    """
    n_features, n_levels = data.prior.shape
    theta = blocks.theta
    logs = blocks.scratch
    probabilities = logs[data.prior.size :]
    stride = logs.shape[1]
    for j in range(n_features):
        for level in range(n_levels):
            for k in range(blocks.n_components):
                logs[j * n_levels + level, k] = theta[k, j, level] if level < n_levels - 1 else 0.0
    for j in range(n_features):
        for first in range(0, blocks.n_components, WIDTH):
            offsets = range(j * n_levels * stride + first, (j + 1) * n_levels * stride, stride)
            largest = splat(0.0)
            for at in offsets:
                largest = larger(load(logs, at), largest)
            normaliser = splat(0.0)
            for at in offsets:
                store(probabilities, at, exp(load(logs, at) - largest))
                normaliser += load(probabilities, at)
            log_normaliser = largest + log(normaliser)
            inverse = 1.0 / normaliser
            for at in offsets:
                store(logs, at, load(logs, at) - log_normaliser)
                store(probabilities, at, load(probabilities, at) * inverse)


@callback
@hot
def add_log_densities(data: CategoricalData, blocks: Blocks, result: Matrix) -> None:
    """Add each row's log probability in each component to ``result`` (n_components, n_rows).

    The log probabilities of the levels are first summed for each slot, which is a combination of
    levels in a pack of columns. A row then costs one lookup for each pack.
    """
    logs = blocks.scratch
    starts = data.packs.starts
    levels = data.packs.slots
    table = logs[2 * data.prior.size :]
    stride = logs.shape[1]
    _write_probabilities(data, blocks)
    for first in range(0, blocks.n_components, WIDTH):
        for slot in range(starts.size - 1):
            sums = splat(0.0)
            for position in range(starts[slot], starts[slot + 1]):
                sums += load(logs, levels[np.uint64(position)] * stride + first)
            store(table, slot * stride + first, sums)
    fill(table[BASE], 0.0)
    add_up_rows(data.rows, table, result[: blocks.n_components])


@callback
@hot
def sum_rows(data: CategoricalData, blocks: Blocks, allocation: Matrix) -> None:
    """Write ``blocks.sums[k, j, level]``, the weight of each level of column j in component k.

    The ``allocation`` (n_components, n_rows) is first summed for each slot, which is a combination
    of levels in a pack of columns. Each slot then passes its weight on to its levels.
    """
    counts = blocks.scratch
    starts = data.packs.starts
    levels = data.packs.slots
    table = counts[2 * data.prior.size :]
    stride = counts.shape[1]
    count_slots(data.rows, allocation[: blocks.n_components], table)
    fill(flat(counts[: data.prior.size]), 0.0)
    for first in range(0, blocks.n_components, WIDTH):
        for slot in range(starts.size - 1):
            slot_weights = load(table, slot * stride + first)
            for position in range(starts[slot], starts[slot + 1]):
                at = levels[np.uint64(position)] * stride + first
                store(counts, at, load(counts, at) + slot_weights)
    for k in range(blocks.n_components):
        sums = flat(blocks.sums[k])
        for level in range(sums.size):
            sums[level] = counts[level, k]


@hot
def _score_counts(data: CategoricalData, blocks: Blocks, k: int, j: int, counts: Array) -> float:
    """Return the sum of count * log probability over the levels of column j in component k.

    ``counts`` has the shape (n_levels,). The gradient of the sum is added to ``blocks.gradient[k,
    j]``. ``_write_probabilities`` must have filled the scratch.
    """
    logs = blocks.scratch[j * counts.size :]
    n_rows = 0.0
    value = 0.0
    for level in range(counts.size):
        n_rows += counts[level]
        value += counts[level] * logs[level, k]
    for level in range(counts.size - 1):
        probability = logs[data.prior.size + level, k]
        blocks.gradient[k, j, level] += counts[level] - n_rows * probability
    return value


@callback
@hot
def score_sums(data: CategoricalData, blocks: Blocks, with_information: bool) -> None:
    """Write each block's log-likelihood from the counts of its levels, and add its gradient.

    If ``with_information``, also add the multinomial information n (diag(p) - p p').
    """
    n_features, n_levels = data.prior.shape
    _write_probabilities(data, blocks)
    for k in range(blocks.n_components):
        for j in range(n_features):
            blocks.log_likelihood[k, j] = _score_counts(data, blocks, k, j, blocks.sums[k, j])
            if with_information:
                probabilities = blocks.scratch[data.prior.size + j * n_levels :]
                n_rows = total(blocks.sums[k, j])
                information = blocks.information[k, j]
                for p in range(n_levels - 1):
                    for q in range(p + 1):
                        identity = 1.0 if p == q else 0.0
                        expected = n_rows * probabilities[p, k]
                        information[p, q] += expected * (identity - probabilities[q, k])


@callback
@hot
def score_prior(data: CategoricalData, blocks: Blocks) -> None:
    """Write each block's Dirichlet log prior, with its gradient and a guess at its curvature.

    In log odds, the Dirichlet density is the likelihood of counts equal to its concentrations.
    """
    n_features, n_levels = data.prior.shape
    _write_probabilities(data, blocks)
    for j in range(n_features):
        prior = data.prior[j]
        for k in range(blocks.n_components):
            for p in range(n_levels - 1):
                blocks.gradient[k, j, p] = 0.0
                blocks.prior_curvature[k, j, p] = (
                    0.5 * prior[p] * prior[-1] / (prior[p] + prior[-1])
                )
            blocks.log_prior[k, j] = (
                _score_counts(data, blocks, k, j, prior) - data.log_normalisers[j]
            )


@compiled
def _draw_component(
    data: CategoricalData, blocks: Blocks, k: int, rng: np.random.Generator
) -> None:
    """Overwrite ``theta[k]`` with a draw from its Dirichlet posterior given ``blocks.sums[k]``.

    The log odds of a Dirichlet variate are the log ratios of independent gamma variates.
    """
    for j in range(len(data.prior)):
        prior = data.prior[j]
        sums = blocks.sums[k, j]
        last = log_gamma_variate(prior[-1] + sums[-1], rng)
        for p in range(prior.size - 1):
            blocks.theta[k, j, p] = log_gamma_variate(prior[p] + sums[p], rng) - last


@callback
def draw_posterior(data: CategoricalData, blocks: Blocks, rng: np.random.Generator) -> None:
    """Overwrite every component's ``theta`` with a draw from its posterior given the sums."""
    for k in range(blocks.n_components):
        _draw_component(data, blocks, k, rng)


@callback
def draw_prior(data: CategoricalData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Overwrite ``theta[k]`` with a draw from the prior. This sets ``blocks.sums[k]`` to zero."""
    fill(flat(blocks.sums[k]), 0.0)
    _draw_component(data, blocks, k, rng)


@callback
def maximise(data: CategoricalData, blocks: Blocks, prior_power: float) -> None:
    """Set ``theta`` to the maximum of log-likelihood + prior_power * log prior, given the sums."""
    for k in range(blocks.n_components):
        for j in range(len(data.prior)):
            prior = data.prior[j]
            sums = blocks.sums[k, j]
            last = sums[-1] + prior_power * prior[-1]
            for p in range(prior.size - 1):
                blocks.theta[k, j, p] = math.log((sums[p] + prior_power * prior[p]) / last)
