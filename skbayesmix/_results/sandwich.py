"""Gives draws the spread that their mean has over samples drawn with unequal chances.

Raising each row's density to its weight e centres the posterior on the population, but spreads it
as if the weights were counts. A row moves the posterior mean by e times its *influence* u, the
posterior covariance of the parameters with its log density (Giordano and Broderick, 2023). So over
samples that mean has the covariance V = sum of e^2 u u', where counts would give V0 = sum of e u
u'. Where the posterior's own covariance is I, the draws are mapped linearly to the covariance

    I + A^-1/2 (V - V0) A^-1/2,   with A the greater of V0 and I in each direction.

That is the sandwich adjustment of Williams and Savitsky (2021), except that what the prior holds
stays as it is, and that equal weights change nothing. Each block has a map of its own. The two
factors of u u' come from different halves of the draws, so that their noise adds no bias.
"""

import numpy as np
from scipy.special import log_softmax, softmax

from skbayesmix._inference.draws import (
    Draws,
    component_log_densities,
    evenly_spaced,
    from_vectors,
    log_densities,
)
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._model.rows import Encoded, Rows, merge_by
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.grouping import systematic_sample
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_MOST_ROWS, _DRAWS_TIMES_ROWS, _DRAWS_RANGE = 10_000, 2e7, (1000, 4000)
_DRAWS_PER_DIMENSION = 10  # a block with fewer has a map for each parameter
_FEWEST_DRAWS = 40
_DRAWS_AVERAGED = 20  # for the weights at each row
_ENTRIES = 2_000_000  # of a batch of influences, log densities or vectors
_LEAST_VARIANCE = 0.01  # as a share of the posterior's; noise could make one negative
_LEAST_SPREAD = 1e-12  # of a block's variances, relative to its largest


def _blocks(model: Model, n_components: int, n_draws: int) -> list[Array]:
    """Return positions (n_blocks, block_size) in ``_vectors``. All the logits form one block."""
    first, stop = n_components * model.n_parameters, model.dimension(n_components)
    shared, logits = np.split(np.arange(first, stop), [model.initial_shared().size])
    blocks = [*model.block_positions(n_components), shared[:, None], logits[None]]
    blocks.append(stop + np.arange(n_components - 1)[None])
    most = n_draws / _DRAWS_PER_DIMENSION
    return [own if own.shape[1] <= most else own.reshape(-1, 1) for own in blocks if own.size]


def _power(matrices: Array, exponent: float, least: Array | float) -> Array:
    """Return a power of symmetric matrices, whose eigenvalues are first raised to a least one."""
    values, axes = np.linalg.eigh((matrices + matrices.swapaxes(1, 2)) / 2)
    return np.einsum("bpi,bi,bqi->bpq", axes, np.maximum(values, least) ** exponent, axes)


def _products(left: Array, right: Array, blocks: Array) -> Array:
    """Return each block's sum of outer products over the first axis."""
    return np.asarray(left.T[blocks] @ right.T[blocks].swapaxes(1, 2))


def _vectors(draws: Draws, sizes: Array, index: Array) -> Array:
    """Return those of some draws, followed by the log ratios of their components' sizes."""
    logs = np.log(sizes[index] + TINY)
    return np.hstack([draws.take(index).vectors(), logs[:, :-1] - logs[:, -1:]])


def _sum_influences(
    model: Model, Z: Encoded, powers: Array, draws: Draws, offsets: Array, blocks: list[Array]
) -> list[Array]:
    """Return each block's V0 and V, given the rows' e and e^2, and the draws' centred vectors."""
    parts = np.array_split(np.arange(draws.size), 2)
    halves = [(draws.take(own), offsets[own] - offsets[own].mean(axis=0)) for own in parts]
    sums = [np.zeros((2, *own.shape, own.shape[1])) for own in blocks]
    some = draws.take(evenly_spaced(draws.size, _DRAWS_AVERAGED))
    sizes = powers[0].sum() * model.weights.average(some.logits).mean(axis=0) + TINY
    for batch in batches(len(Z), _ENTRIES // max(offsets.shape)):
        rows = model.compile(Z[batch])
        first, second = (log_densities(rows, half).T @ own / half.size for half, own in halves)
        if Z.covariates.size:  # a row then also moves the sizes by being averaged over
            log_weights = component_log_densities(rows, some, with_densities=False)
            shifts = np.exp(log_weights).mean(axis=0).T / sizes
            for influences in (first, second):
                influences[:, model.dimension(draws.width) :] += shifts[:, :-1] - shifts[:, -1:]
        for own, result in zip(blocks, sums, strict=True):
            result += [_products(first * each[batch, None], second, own) for each in powers]
    return sums


def _maps(covariances: Array, of_counts: Array, of_design: Array) -> Array:
    least = _LEAST_SPREAD * np.einsum("bpp->b", covariances)[:, None] + TINY
    root, inverse = (_power(covariances, exponent, least) for exponent in (0.5, -0.5))
    factor = _power(inverse @ of_counts @ inverse, -0.5, 1.0) @ inverse
    wanted = np.eye(root.shape[1]) + factor @ (of_design - of_counts) @ factor.swapaxes(1, 2)
    return np.asarray(root @ _power(wanted, 0.5, _LEAST_VARIANCE) @ inverse)


def _distinct_rows(model: Model, Z: Encoded, weights: Array) -> tuple[Encoded, Array]:
    """Return rows that stand for all, with their sums of e and of e^2."""
    keys = model.row_keys(Z)
    (index, counts), squares = (merge_by(keys, np.arange(len(Z)), weights**p) for p in (1, 2))
    kept, factors = systematic_sample(counts + squares.counts, _MOST_ROWS)
    return Z[index[kept]], factors * np.array([counts[kept], squares.counts[kept]])


def adjust_to_design(
    model: Model, Z: Encoded, counts: Array, draws: Draws, sizes: Array, index: Array
) -> None:
    """Change some relabelled draws in place, and their components' sizes (n_draws, n_components).

    ``counts`` are the powers that the rows had when they were sampled.
    """
    if index.size < _FEWEST_DRAWS:
        return
    (Z, powers), dimension = _distinct_rows(model, Z, counts), model.dimension(draws.width)
    some = index[evenly_spaced(index.size, int(np.clip(_DRAWS_TIMES_ROWS / len(Z), *_DRAWS_RANGE)))]
    blocks, offsets = _blocks(model, draws.width, some.size), _vectors(draws, sizes, some)
    offsets -= (centre := offsets.mean(axis=0))
    sums = _sum_influences(model, Z, powers, draws.take(some), offsets, blocks)
    maps = [
        _maps(_products(offsets, offsets, own) / some.size, *each)
        for own, each in zip(blocks, sums, strict=True)
    ]
    prior = Objective(Problem(model, Rows(Z[:1], np.ones(1))).target(), draws.width)
    for batch in batches(index.size, _ENTRIES // centre.size):
        vectors = _vectors(draws, sizes, index[batch]) - centre
        for own, matrices in zip(blocks, maps, strict=True):
            vectors.T[own] = matrices @ vectors.T[own]
        vectors, ratios = np.split(vectors + centre, [dimension], axis=1)
        is_possible = np.isfinite(prior.log_posteriors(vectors.copy()))  # the others stay put
        if is_possible.any():
            _put(draws, sizes, index[batch][is_possible], vectors[is_possible], ratios[is_possible])


def _put(draws: Draws, sizes: Array, index: Array, vectors: Array, ratios: Array) -> None:
    moved = from_vectors(vectors, draws.state(0))
    moved.logits[..., 0] = log_softmax(moved.logits[..., 0], axis=1)
    draws.logits[index], draws.theta[index] = moved.logits, moved.theta
    draws.shared[index] = moved.shared
    sizes[index] = softmax(np.c_[ratios, np.zeros(index.size)], axis=1)
