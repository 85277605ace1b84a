"""The evidence, estimated from relabelled draws.

Both estimates integrate over one *cell* of labellings (see ``_inference.marginal``). The K! cells
are images of each other, so the whole is K! times that, however much the components overlap.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from skbayesmix._inference.draws import Draws, evenly_spaced, get_state
from skbayesmix._inference.marginal import match
from skbayesmix._inference.optimise import log_posteriors
from skbayesmix._inference.target import Problem
from skbayesmix._numerics.jit import kernel
from skbayesmix._numerics.linear import assign
from skbayesmix._numerics.special import LOG_SQRT_2PI
from skbayesmix._posterior.relabel import permute
from skbayesmix._typing import Array

_MOST_POINTS = 1000
_FEWEST_DRAWS = 40
_DRAWS_PER_DIMENSION = 10  # with fewer, only each block's own covariance is estimated


@kernel
def _orders(theta: Array, centre: Array, precision: Array) -> Array:
    orders = np.zeros(theta.shape[:2], dtype=np.int64)
    for s in range(theta.shape[0]):
        assign(orders[s], match(theta[s], centre, precision))
    return orders


class _Normal:
    """A normal distribution fitted to vectors, with a dense or block-diagonal covariance."""

    def __init__(self, vectors: Array, theta_shape: tuple[int, ...]) -> None:
        size, dimension = vectors.shape
        self.mean, index = vectors.mean(axis=0), np.arange(dimension)
        self.groups = [index[None]]  # arrays (n_blocks, block_size) of positions in the vector
        if size < _DRAWS_PER_DIMENSION * dimension:
            blocks, rest = np.split(index, [math.prod(theta_shape)])
            self.groups = [blocks.reshape(-1, theta_shape[-1]), rest[:, None]]
        self.factors = []
        for group in self.groups:
            centred = np.moveaxis((vectors - self.mean)[:, group], 0, -1)
            covariance = centred @ centred.transpose(0, 2, 1) / size
            ridge = np.eye(group.shape[1]) * (1e-10 * covariance + 1e-300)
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


def estimate_evidence(problem: Problem, draws: Draws, rng: np.random.Generator) -> dict[str, float]:
    """Return the log evidence of the encoded rows by each method, or nothing from too few draws."""
    if draws.size < _FEWEST_DRAWS:
        return {}
    draws = draws.take(evenly_spaced(draws.size, 4 * _MOST_POINTS))
    target, vectors, layout = problem.target(), draws.vectors(), draws.theta.shape[1:]
    centre, precision = vectors.mean(axis=0), 1 / (vectors.var(axis=0) + 1e-300)
    permute(draws, _orders(draws.theta, centre, precision))
    vectors = draws.vectors()
    # The proposal is fitted to one half of the draws and bridged to the other, against bias.
    second = np.arange(draws.size) * 16 // draws.size % 2 == 1
    normal = _Normal(vectors[~second], layout)
    affordable = int(np.clip(2e6 / len(target.counts), _MOST_POINTS // 4, _MOST_POINTS))
    kept = np.flatnonzero(second)[evenly_spaced(int(second.sum()), affordable)]
    proposals, like = normal.sample(kept.size, rng), get_state(target.model, draws, 0)
    batches = np.array_split(proposals, 1 + proposals.size * len(target.counts) // 50_000_000)
    values = np.concatenate([log_posteriors(target, like, b) for b in batches if b.size])
    theta = np.ascontiguousarray(proposals[:, : math.prod(layout)]).reshape(-1, *layout)
    values[(_orders(theta, centre, precision) != np.arange(layout[0])).any(axis=1)] = -np.inf
    bridge, error = _bridge(
        draws.log_posterior[kept] - normal.log_density(vectors[kept]),
        values - normal.log_density(proposals),
    )
    height = draws.log_posterior[draws.log_likelihood.argmax()]
    laplace = height + _Normal(vectors, layout).log_volume
    constant = math.lgamma(layout[0] + 1) + layout[0] * problem.family.log_prior_constant()
    return {
        "bridge": float(bridge + constant),
        "laplace": float(laplace + constant),
        "error": error,
    }
