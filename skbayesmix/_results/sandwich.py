"""Adjust the spread of posterior draws for rows that were sampled with unequal probabilities.

Raising each row's density to its weight e centres the posterior on the population, but spreads it
as if the weights were counts. A row moves the posterior mean by e times its *influence* u, the
posterior covariance of the parameters with its log density (Giordano and Broderick, 2023). So over
samples that mean has the covariance V = sum of e^2 u u', where counts would give V0 = sum of e u
u'. Where the posterior's own covariance is I, the draws are mapped linearly to the covariance

    I + A^-1/2 (V - V0) A^-1/2,   with A the greater of V0 and I in each direction.

That is the sandwich adjustment of Williams and Savitsky (2021), except that directions which the
prior determines stay as they are, and that equal weights change nothing. Each block of parameters
has a map of its own. The two factors of u u' come from different halves of the draws, so that their
Monte Carlo noise adds no bias.

A component's *size* is its mixing weight averaged over the rows. The sizes are adjusted along with
the parameters, as the log ratios that end an *extended vector*.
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
from skbayesmix._numerics.random import subsample
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

_MAX_ROWS = 10_000  # more distinct rows are subsampled
# The influences use as many draws as this budget of draws times rows allows, within two limits.
_DRAWS_TIMES_ROWS = 2e7
_MIN_INFLUENCE_DRAWS = 1000
_MAX_INFLUENCE_DRAWS = 4000
_DRAWS_PER_DIMENSION = 10  # a block with fewer draws has a map for each parameter
_MIN_DRAWS = 40  # fewer draws are not adjusted
_DRAWS_AVERAGED = 20  # for the mixing weights at each row
_ENTRIES_PER_BATCH = 2_000_000  # of influences, log densities or vectors, which bounds the memory
_MIN_VARIANCE = 0.01  # as a share of the posterior's, since noise could make a variance negative
_MIN_EIGENVALUE = 1e-12  # of a block's covariance, relative to its trace


def _blocks(model: Model, n_components: int, n_draws: int) -> list[Array]:
    """Return arrays (n_blocks, block_size) of positions that partition an extended vector.

    The components' parameters are in the model's blocks. Each shared parameter is a block, all the
    logits are one, and so are the log ratios of the sizes. A block whose covariance ``n_draws``
    draws cannot estimate is split into single parameters.
    """
    dimension = model.dimension(n_components)
    after_components = np.arange(n_components * model.n_parameters, dimension)
    shared, logits = np.split(after_components, [model.initial_shared().size])
    log_ratios = dimension + np.arange(n_components - 1)
    blocks = [*model.block_positions(n_components), shared[:, None], logits[None], log_ratios[None]]
    max_block_size = n_draws / _DRAWS_PER_DIMENSION
    return [
        positions if positions.shape[1] <= max_block_size else positions.reshape(-1, 1)
        for positions in blocks
        if positions.size
    ]


def _matrix_power(matrices: Array, exponent: float, floor: Array | float) -> Array:
    """Return a power of symmetric matrices (n_blocks, p, p), with eigenvalues floored first."""
    values, axes = np.linalg.eigh((matrices + matrices.swapaxes(1, 2)) / 2)
    return np.einsum("bpi,bi,bqi->bpq", axes, np.maximum(values, floor) ** exponent, axes)


def _block_products(left: Array, right: Array, positions: Array) -> Array:
    """Return the diagonal blocks of ``left.T @ right``, (n_blocks, block_size, block_size).

    ``positions`` (n_blocks, block_size) indexes the columns of both matrices.
    """
    return np.asarray(left.T[positions] @ right.T[positions].swapaxes(1, 2))


def _extended_vectors(draws: Draws, sizes: Array, index: Array) -> Array:
    """Return the parameter vectors of ``draws[index]``, each extended by its components' sizes.

    ``sizes`` has shape (n_draws, n_components), and enters as log ratios to the last component.
    The result has shape (len(index), dimension + n_components - 1).
    """
    log_sizes = np.log(sizes[index] + TINY)
    return np.hstack([draws.take(index).vectors(), log_sizes[:, :-1] - log_sizes[:, -1:]])


def _sum_influences(
    model: Model, Z: Encoded, weight_sums: Array, draws: Draws, centred: Array, blocks: list[Array]
) -> list[Array]:
    """Return V0 = sum of e u u' and V = sum of e^2 u u' over the rows, for each block.

    A row's influence u is the posterior covariance of the parameters with its log density.
    ``weight_sums`` (2, n_rows) has the rows' e and e^2, and ``centred`` the draws' extended vectors
    less their mean. Each result stacks V0 and V, as (2, n_blocks, block_size, block_size).
    """
    halves = [
        (draws.take(index), centred[index] - centred[index].mean(axis=0))
        for index in np.array_split(np.arange(draws.size), 2)
    ]
    sums = [np.zeros((2, *positions.shape, positions.shape[1])) for positions in blocks]
    few_draws = draws.take(evenly_spaced(draws.size, _DRAWS_AVERAGED))
    mean_weights = model.weights.average(few_draws.logits).mean(axis=0)
    rows_per_component = weight_sums[0].sum() * mean_weights + TINY
    for batch in batches(len(Z), _ENTRIES_PER_BATCH // max(centred.shape)):
        rows = model.compile(Z[batch])
        # Two independent estimates of the influences, each of shape (n_rows, n_extended).
        first, second = (
            log_densities(rows, half).T @ deviations / half.size for half, deviations in halves
        )
        if Z.covariates.size:  # a row then also moves the sizes, as a term of their average
            log_weights = component_log_densities(rows, few_draws, with_densities=False)
            shifts = np.exp(log_weights).mean(axis=0).T / rows_per_component
            for influences in (first, second):
                influences[:, model.dimension(draws.width) :] += shifts[:, :-1] - shifts[:, -1:]
        for positions, total in zip(blocks, sums, strict=True):
            total += [
                _block_products(first * weights[batch, None], second, positions)
                for weights in weight_sums
            ]
    return sums


def _adjustment_maps(covariances: Array, of_counts: Array, of_design: Array) -> Array:
    """Return the linear maps that give centred draws the covariance of the sampling design.

    All arrays have shape (n_blocks, block_size, block_size). ``covariances`` are the posterior's.
    The others are the sampling covariances of the posterior mean: V0 if the weights were counts,
    and V under the design. Where the posterior covariance is I, it becomes
    I + A^-1/2 (V - V0) A^-1/2, with A the greater of V0 and I in each direction.
    """
    floor = _MIN_EIGENVALUE * np.einsum("bpp->b", covariances)[:, None] + TINY
    root = _matrix_power(covariances, 0.5, floor)
    whitening = _matrix_power(covariances, -0.5, floor)
    factor = _matrix_power(whitening @ of_counts @ whitening, -0.5, 1.0) @ whitening
    wanted = np.eye(root.shape[1]) + factor @ (of_design - of_counts) @ factor.swapaxes(1, 2)
    return np.asarray(root @ _matrix_power(wanted, 0.5, _MIN_VARIANCE) @ whitening)


def _distinct_rows(model: Model, Z: Encoded, weights: Array) -> tuple[Encoded, Array]:
    """Return the distinct rows, and their sums of weights and of squared weights, (2, n_rows).

    Beyond ``_MAX_ROWS`` rows, a systematic sample is returned, with sums scaled to stand for all.
    """
    keys = model.row_keys(Z)
    index, sums = merge_by(keys, np.arange(len(Z)), weights)
    _, squares = merge_by(keys, np.arange(len(Z)), weights**2)
    kept, factors = subsample(sums + squares, _MAX_ROWS)
    return Z[index[kept]], factors * np.array([sums[kept], squares[kept]])


def adjust_to_design(
    model: Model, Z: Encoded, counts: Array, draws: Draws, sizes: Array, index: Array
) -> None:
    """Apply the sandwich adjustment for sampling weights to the relabelled ``draws[index]``.

    ``counts`` (n_rows,) are the powers to which the sampler raised the densities of the rows ``Z``.
    The draws and their components' ``sizes`` (n_draws, n_components) change in place. A draw that
    would leave the support of the prior stays as it is.
    """
    if index.size < _MIN_DRAWS:
        return
    Z, weight_sums = _distinct_rows(model, Z, counts)
    n_used = int(np.clip(_DRAWS_TIMES_ROWS / len(Z), _MIN_INFLUENCE_DRAWS, _MAX_INFLUENCE_DRAWS))
    used = index[evenly_spaced(index.size, n_used)]
    blocks = _blocks(model, draws.width, used.size)
    centred = _extended_vectors(draws, sizes, used)
    centre = centred.mean(axis=0)
    centred -= centre
    sums = _sum_influences(model, Z, weight_sums, draws.take(used), centred, blocks)
    maps = []
    for positions, (of_counts, of_design) in zip(blocks, sums, strict=True):
        covariances = _block_products(centred, centred, positions) / used.size
        maps.append(_adjustment_maps(covariances, of_counts, of_design))

    # The posterior given one row is a cheap test of whether a vector is in the prior's support.
    one_row = Objective(Problem(model, Rows(Z[:1], np.ones(1))).target(), draws.width)
    for batch in batches(index.size, _ENTRIES_PER_BATCH // centre.size):
        extended = _extended_vectors(draws, sizes, index[batch]) - centre
        for positions, matrices in zip(blocks, maps, strict=True):
            extended.T[positions] = matrices @ extended.T[positions]
        vectors, log_ratios = np.split(extended + centre, [model.dimension(draws.width)], axis=1)
        is_valid = np.isfinite(one_row.log_posteriors(vectors.copy()))
        if is_valid.any():
            _store(draws, sizes, index[batch][is_valid], vectors[is_valid], log_ratios[is_valid])


def _store(draws: Draws, sizes: Array, index: Array, vectors: Array, log_ratios: Array) -> None:
    """Overwrite ``draws[index]`` and ``sizes[index]`` with adjusted values, in place.

    ``vectors`` (len(index), dimension) holds the parameters, and ``log_ratios``
    (len(index), n_components - 1) the log of each component's size over that of the last.
    """
    adjusted = from_vectors(vectors, draws.state(0))
    adjusted.logits[..., 0] = log_softmax(adjusted.logits[..., 0], axis=1)
    draws.logits[index] = adjusted.logits
    draws.theta[index] = adjusted.theta
    draws.shared[index] = adjusted.shared
    sizes[index] = softmax(np.c_[log_ratios, np.zeros(index.size)], axis=1)
