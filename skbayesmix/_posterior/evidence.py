"""The evidence, estimated from relabelled draws.

The estimates are bridge sampling (Meng and Wong, 1996) and Laplace-Metropolis (Lewis and Raftery,
1997). Both integrate over the canonical states of ``_inference.moves.labelling``. The K! labellings
are images of each other, so the whole is K! times that, however much the components overlap.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from skbayesmix._inference.draws import Draws, evenly_spaced
from skbayesmix._inference.model import Model
from skbayesmix._inference.moves.labelling import match
from skbayesmix._inference.optimisation.objective import Objective
from skbayesmix._inference.target import Target
from skbayesmix._numerics.jit import kernel
from skbayesmix._numerics.special import LOG_SQRT_2PI, TINY
from skbayesmix._posterior.relabel import permute
from skbayesmix._typing import Array, Array3D, IntMatrix, Matrix, Vector

_MOST_DRAWS, _FEWEST_DRAWS = 4000, 40
_POINTS_RANGE, _ROWS_AFFORDED = (250, 1000), 2e6  # points of the bridge, and their rows in all
_TERMS_PER_CALL = 50_000_000  # rows times parameters, so that Ctrl-C is heard between calls
_DRAWS_PER_DIMENSION = 10  # with fewer, only each block's own covariance is estimated
_STRETCHES = 16  # of draws, which go to the two halves in turn


@kernel
def _match_each(
    theta: Array3D, centre: Vector, precision: Vector, distances: Matrix, orders: IntMatrix
) -> None:
    for s in range(len(theta)):
        match(theta[s], centre, precision, distances, orders[s])


def _orders(theta: Array, centre: Array, precision: Array) -> Array:
    """Return the order of the components that makes each draw canonical."""
    orders, width = np.empty(theta.shape[:2], dtype=np.int64), theta.shape[1]
    _match_each(np.ascontiguousarray(theta), centre, precision, np.empty((width, width)), orders)
    return orders


def _block_positions(model: Model, n_components: int) -> list[Array]:
    """Return arrays (n_blocks, block_size) of positions in a vector, which cover all of it."""
    index = np.arange(model.dimension(n_components))
    theta, rest = np.split(index, [n_components * model.n_parameters])
    groups = model.split(theta.reshape(n_components, -1), model.initial_shared())
    return [*(blocks.reshape(-1, blocks.shape[-1]) for blocks, _ in groups), rest[:, None]]


class _Normal:
    """A normal distribution fitted to vectors, with a dense or block-diagonal covariance."""

    def __init__(self, vectors: Array, blocks: list[Array]) -> None:
        size, dimension = vectors.shape
        self.mean, is_dense = vectors.mean(axis=0), size >= _DRAWS_PER_DIMENSION * dimension
        self.groups = [np.arange(dimension)[None]] if is_dense else blocks
        self.factors = []
        for group in self.groups:
            centred = np.moveaxis((vectors - self.mean)[:, group], 0, -1)
            covariance = centred @ centred.transpose(0, 2, 1) / size
            ridge = np.eye(group.shape[1]) * (1e-10 * covariance + TINY)
            self.factors.append(np.linalg.cholesky(covariance + ridge))
        log_widths = sum(np.log(np.einsum("gpp->gp", factor)).sum() for factor in self.factors)
        self.log_volume = float(log_widths + dimension * LOG_SQRT_2PI)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        vectors = np.tile(self.mean, (size, 1))
        for group, factor in zip(self.groups, self.factors, strict=True):
            vectors[:, group] += np.moveaxis(
                factor @ rng.standard_normal((*group.shape, size)), -1, 0
            )
        return vectors

    def log_density(self, vectors: Array) -> Array:
        squares = np.zeros(len(vectors))
        for group, factor in zip(self.groups, self.factors, strict=True):
            whitened = np.linalg.inv(factor) @ np.moveaxis((vectors - self.mean)[:, group], 0, -1)
            squares += np.einsum("gps,gps->s", whitened, whitened)
        return -0.5 * squares - self.log_volume


def _bridge(at_draws: Array, at_proposals: Array) -> tuple[float, float]:
    """Return Meng and Wong's optimal bridge estimate from two equal samples of log ratios.

    Its standard error treats the draws as independent.
    """

    def imbalance(level: float) -> float:
        return float(expit(at_proposals - level).sum() - expit(level - at_draws).sum())

    if not np.isfinite(at_proposals).any():
        return float(np.median(at_draws)), np.inf
    finite = np.r_[at_draws, at_proposals[np.isfinite(at_proposals)].max()]
    level = brentq(imbalance, finite.min() - 30, finite.max() + 30, xtol=1e-6, maxiter=1000)
    terms = [expit(at_proposals - level) + 1e-100, expit(level - at_draws) + 1e-100]
    return level, math.sqrt(sum(np.var(term / term.mean()) / term.size for term in terms))


def estimate_evidence(
    model: Model, target: Target, draws: Draws, rng: np.random.Generator
) -> dict[str, float]:
    """Return the log evidence of the encoded rows by each method, or nothing from too few draws."""
    if draws.size < _FEWEST_DRAWS:
        return {}
    draws = draws.take(evenly_spaced(draws.size, _MOST_DRAWS))
    vectors, n_components = draws.vectors(), draws.width
    centre, precision = vectors.mean(axis=0), 1 / (vectors.var(axis=0) + TINY)
    permute(draws, _orders(draws.theta, centre, precision))
    vectors, blocks = draws.vectors(), _block_positions(model, n_components)
    # The proposal is fitted to one half of the draws and bridged to the other, against bias.
    second = np.arange(draws.size) * _STRETCHES // draws.size % 2 == 1
    normal, n_rows = _Normal(vectors[~second], blocks), target.counts.size
    affordable = int(np.clip(_ROWS_AFFORDED / n_rows, *_POINTS_RANGE))
    kept = np.flatnonzero(second)[evenly_spaced(int(second.sum()), affordable)]
    proposals, objective = normal.sample(kept.size, rng), Objective(target, n_components)
    batches = np.array_split(proposals, 1 + proposals.size * n_rows // _TERMS_PER_CALL)
    values = np.concatenate([objective.log_posteriors(batch) for batch in batches if batch.size])
    theta = proposals[:, : draws.theta[0].size].reshape(kept.size, n_components, -1)
    values[(_orders(theta, centre, precision) != np.arange(n_components)).any(axis=1)] = -np.inf
    bridge, error = _bridge(
        draws.log_posterior[kept] - normal.log_density(vectors[kept]),
        values - normal.log_density(proposals),
    )
    height = draws.log_posterior[draws.log_likelihood.argmax()]
    laplace = height + _Normal(vectors, blocks).log_volume
    per_component = sum(family.log_prior_constant() for family in model.families)
    constant = math.lgamma(n_components + 1) + n_components * per_component
    return {
        "bridge": float(bridge + constant),
        "laplace": float(laplace + constant),
        "error": error,
    }
