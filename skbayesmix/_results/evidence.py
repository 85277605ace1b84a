"""The evidence, estimated from relabelled draws.

The estimates are bridge sampling (Meng and Wong, 1996) and Laplace-Metropolis (Lewis and Raftery,
1997). Both integrate over the canonical states of ``_inference.kernels.labelling``. The K!
labellings are images of each other, so the whole is K! times that, however much the components
overlap.

Where the draws lie in several regions, the bridge's proposal is a mixture with a normal for each,
as that of ``_inference.kernels.mode_jump`` is.
"""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from skbayesmix._inference.draws import Draws, evenly_spaced, from_vectors
from skbayesmix._inference.kernels.approximation import Approximation, for_matching
from skbayesmix._inference.kernels.labelling import match
from skbayesmix._inference.kernels.regions import Regions, find_regions
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._inference.target import Target
from skbayesmix._model.model import Model
from skbayesmix._numerics.batches import batches
from skbayesmix._numerics.jit import allocating, hot, kernel
from skbayesmix._numerics.special import LOG_SQRT_2PI, TINY
from skbayesmix._results.relabel import permute
from skbayesmix._typing import Array, Array3D, IntMatrix, IntVector, Matrix, Vector

_MOST_DRAWS, _FEWEST_DRAWS = 4000, 40
_POINTS_RANGE, _ROWS_AFFORDED = (250, 1000), 2e6  # points of the bridge, and their rows in all
_DRAWS_PER_DIMENSION = 10  # with fewer, only each block's own covariance is estimated
_ENTRIES = 1_000_000  # of a batch of vectors, and of those whose moments tell the labels apart
_STRETCHES = 16  # of draws, which go to the two halves in turn


@kernel
def _match_each(
    theta: Array3D, approximation: Approximation, distances: Matrix, orders: IntMatrix
) -> None:
    for s in range(len(theta)):
        match(theta[s], approximation, distances, orders[s])


@kernel
@allocating
@hot
def _add_products(
    vectors: Matrix, index: IntVector, mean: Vector, groups: IntMatrix, sums: Array3D
) -> None:
    """Add the lower triangles of each group's outer products, without a copy of the vectors."""
    offsets = np.empty(groups.shape[1])
    for s in range(index.size):
        vector = vectors[index[s]]
        for g in range(len(groups)):
            for p in range(offsets.size):
                offset = offsets[p] = vector[groups[g, p]] - mean[groups[g, p]]
                for q in range(p + 1):
                    sums[g, p, q] += offset * offsets[q]


def _block_positions(model: Model, n_components: int) -> list[Array]:
    """Return arrays (n_blocks, block_size) of positions in a vector, which cover all of it."""
    rest = np.arange(n_components * model.n_parameters, model.dimension(n_components))
    return [*model.block_positions(n_components), rest[:, None]]


class _Normal:
    """A normal distribution fitted to vectors, with a dense or block-diagonal covariance."""

    def __init__(self, vectors: Array, is_used: Array, blocks: list[Array]) -> None:
        index, dimension = np.flatnonzero(is_used), vectors.shape[1]
        self.mean = np.einsum("s,sp->p", is_used / index.size, vectors)
        is_dense = index.size >= _DRAWS_PER_DIMENSION * dimension
        self.groups = [np.arange(dimension)[None]] if is_dense else blocks
        self.factors = []
        for group in self.groups:
            covariance = np.zeros((*group.shape, group.shape[1]))
            _add_products(vectors, index, self.mean, np.ascontiguousarray(group), covariance)
            covariance /= index.size
            ridge = np.eye(group.shape[1]) * (1e-10 * covariance + TINY)
            self.factors.append(np.linalg.cholesky(covariance + ridge))
        log_widths = sum(np.log(np.einsum("gpp->gp", factor)).sum() for factor in self.factors)
        self.log_volume = float(log_widths + dimension * LOG_SQRT_2PI)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        vectors = np.tile(self.mean, (size, 1))
        for batch in batches(size, _ENTRIES // self.mean.size):
            own = vectors[batch]
            for group, factor in zip(self.groups, self.factors, strict=True):
                noise = rng.standard_normal((*group.shape, len(own)))
                own[:, group] += np.moveaxis(factor @ noise, -1, 0)
        return vectors

    def log_density(self, vectors: Array) -> Array:
        squares = np.zeros(len(vectors))
        for group, factor in zip(self.groups, self.factors, strict=True):
            whitened = np.linalg.inv(factor) @ np.moveaxis((vectors - self.mean)[:, group], 0, -1)
            squares += np.einsum("gps,gps->s", whitened, whitened)
        return -0.5 * squares - self.log_volume


class _Part:
    """The draws of one region, made canonical, and a normal that is fitted to some of them."""

    def __init__(self, draws: Draws, is_fitted: Array, blocks: list[Array]) -> None:
        vectors, self.shape = draws.vectors(), draws.theta.shape[1:]
        some = vectors[evenly_spaced(draws.size, max(_FEWEST_DRAWS, _ENTRIES // vectors.shape[1]))]
        self.labels = for_matching(some.mean(axis=0), some.var(axis=0) + TINY, *self.shape)
        self.vectors = self.canonical(draws, vectors)
        self.normal, self.size = _Normal(self.vectors, is_fitted, blocks), int(is_fitted.sum())

    def _orders(self, theta: Array) -> Array:
        orders, distances = np.empty(theta.shape[:2], dtype=np.int64), np.empty(self.shape[:1] * 2)
        _match_each(np.ascontiguousarray(theta), self.labels, distances, orders)
        return orders

    def canonical(self, draws: Draws, vectors: Array) -> Array:
        """Make the draws' vectors canonical here, in place, and return them."""
        orders = self._orders(draws.theta)
        if (moved := np.flatnonzero((orders != np.arange(draws.width)).any(axis=1))).size:
            draws = draws.take(moved)
            permute(draws, orders[moved])
            vectors[moved] = draws.vectors()
        return vectors

    def are_canonical(self, draws: Draws) -> Array:
        """Mark the draws that need no relabelling."""
        return np.asarray((self._orders(draws.theta) == np.arange(draws.width)).all(axis=1))


def _log_proposal(parts: list[_Part], draws: Draws) -> Array:
    shares = np.array([[part.size] for part in parts]) / sum(part.size for part in parts)
    each = [part.normal.log_density(part.canonical(draws, draws.vectors())) for part in parts]
    return np.asarray(logsumexp(each, axis=0, b=shares))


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
    model: Model,
    target: Target,
    draws: Draws,
    index: Array,
    regions: Regions | None,
    rng: np.random.Generator,
) -> dict[str, float]:
    """Return the encoded rows' log evidence by each method, or nothing if the index is short."""
    if index.size < _FEWEST_DRAWS:
        return {}
    has_regions = regions is not None and len(regions.members) > 1
    if has_regions or not index.size == draws.size <= _MOST_DRAWS:  # regions relabel in place
        draws = draws.take(index[evenly_spaced(index.size, _MOST_DRAWS)])
    n_components, n_rows = draws.width, target.counts.size
    blocks, found = _block_positions(model, n_components), np.zeros(draws.size, dtype=np.int64)
    # The proposal is fitted to one half of the draws and bridged to the other, against bias.
    first = np.arange(draws.size) * _STRETCHES // draws.size % 2 == 0
    if regions is not None and has_regions:
        found = find_regions(target.model, regions, draws) + 1
    visits = np.bincount(found[first])
    used = np.flatnonzero(visits >= min(_FEWEST_DRAWS, visits.max()))
    parts = [
        _Part(draws.take(found == r) if has_regions else draws, first[found == r], blocks)
        for r in used
    ]
    affordable = int(np.clip(_ROWS_AFFORDED / n_rows, *_POINTS_RANGE))
    kept = draws.take(np.flatnonzero(~first)[evenly_spaced(int(np.sum(~first)), affordable)])
    objective, ratios = Objective(target, n_components), []
    for part, size in zip(
        parts, rng.multinomial(kept.size, visits[used] / visits[used].sum()), strict=True
    ):
        if size:
            vectors = part.normal.sample(size, rng)
            values = objective.log_posteriors(vectors)
            proposals = from_vectors(vectors, draws.state(0))
            values[~part.are_canonical(proposals)] = -np.inf
            ratios.append(values - _log_proposal(parts, proposals))
    bridge, error = _bridge(kept.log_posterior - _log_proposal(parts, kept), np.concatenate(ratios))
    main = used[visits[used].argmax()]
    own, vectors = np.flatnonzero(found == main), parts[visits[used].argmax()].vectors
    volume = _Normal(vectors, np.ones(own.size, dtype=bool), blocks).log_volume
    highest = draws.log_posterior[own[draws.log_likelihood[own].argmax()]]
    laplace = highest + volume - np.log(own.size / draws.size)
    constant = math.lgamma(n_components + 1) + n_components * model.log_prior_constant()
    return {
        "bridge": float(bridge + constant),
        "laplace": float(laplace + constant),
        "error": error,
    }
