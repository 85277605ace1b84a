"""The evidence (marginal likelihood), estimated from relabelled draws.

The estimates are bridge sampling (Meng and Wong, 1996) and Laplace-Metropolis (Lewis and Raftery,
1997). Both integrate over the canonical states of ``_inference.kernels.labelling``: the states
whose components already match those of a reference in order. The K! labellings are images of each
other, so the whole integral is K! times that one, however much the components overlap.

Where the draws lie in several regions, the bridge's proposal is a mixture with a normal for each
region, like the proposal of ``_inference.kernels.mode_jump``.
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

_MAX_DRAWS = 4000  # more draws are thinned evenly to this many
_MIN_DRAWS = 40  # for any estimate, and for a region to get a normal of its own
# Each point of the bridge costs one pass over the rows. Their number is the budget of row
# evaluations divided by the number of rows, kept within these limits.
_ROW_EVALUATIONS = 2e6
_MIN_BRIDGE_POINTS = 250
_MAX_BRIDGE_POINTS = 1000
_DRAWS_PER_DIMENSION = 10  # with fewer, a normal's covariance is block-diagonal
_ENTRIES_PER_BATCH = 1_000_000  # of parameter vectors, which bounds the temporary arrays
_N_STRETCHES = 16  # consecutive stretches of the draws, which go to the two halves in turn


@kernel
def _match_each(
    theta: Array3D, approximation: Approximation, distances: Matrix, orders: IntMatrix
) -> None:
    """Match the components of each draw to the reference components of ``approximation``.

    ``theta`` has shape (n_draws, n_components, n_parameters). Each draw's permutation is written
    to ``orders`` (n_draws, n_components). ``distances`` (n_components, n_components) is workspace.
    """
    for s in range(len(theta)):
        match(theta[s], approximation, distances, orders[s])


@kernel
@allocating
@hot
def _add_outer_products(
    vectors: Matrix, index: IntVector, mean: Vector, blocks: IntMatrix, sums: Array3D
) -> None:
    """Add the outer products of ``vectors[index] - mean`` to ``sums``, block by block, in place.

    ``blocks`` (n_blocks, block_size) holds positions in a vector. Only the lower triangles of
    ``sums`` (n_blocks, block_size, block_size) are written. The vectors are not copied.
    """
    deviations = np.empty(blocks.shape[1])
    for s in range(index.size):
        vector = vectors[index[s]]
        for b in range(len(blocks)):
            for p in range(deviations.size):
                deviation = vector[blocks[b, p]] - mean[blocks[b, p]]
                deviations[p] = deviation
                for q in range(p + 1):
                    sums[b, p, q] += deviation * deviations[q]


def _block_positions(model: Model, n_components: int) -> list[Array]:
    """Return arrays (n_blocks, block_size) of positions that partition a parameter vector.

    The components' parameters are in the model's blocks. Each shared parameter and each logit of
    the weights is a block of its own.
    """
    rest = np.arange(n_components * model.n_parameters, model.dimension(n_components))
    return [*model.block_positions(n_components), rest[:, None]]


class _Normal:
    """A normal distribution fitted to parameter vectors, with a dense or block-diagonal covariance.

    Attributes
    ----------
    mean : ndarray of shape (dimension,)
    blocks : list of ndarray of shape (n_blocks, block_size)
        The positions of the covariance's blocks. A dense covariance is one block.
    factors : list of ndarray of shape (n_blocks, block_size, block_size)
        The Cholesky factors of the blocks.
    log_volume : float
        The log of the normalising constant: minus the log density at the mean.
    """

    def __init__(self, vectors: Array, is_used: Array, blocks: list[Array]) -> None:
        """Fit the rows of ``vectors`` (n_draws, dimension) that ``is_used`` (n_draws,) marks.

        The covariance is dense if there are enough rows, and otherwise has the given ``blocks``.
        """
        index = np.flatnonzero(is_used)
        dimension = vectors.shape[1]
        self.mean = np.einsum("s,sp->p", is_used / index.size, vectors)
        is_dense = index.size >= _DRAWS_PER_DIMENSION * dimension
        self.blocks = [np.arange(dimension)[None]] if is_dense else blocks
        self.factors = []
        for positions in self.blocks:
            n_blocks, block_size = positions.shape
            covariance = np.zeros((n_blocks, block_size, block_size))
            contiguous = np.ascontiguousarray(positions)
            _add_outer_products(vectors, index, self.mean, contiguous, covariance)
            covariance /= index.size
            ridge = np.eye(block_size) * (1e-10 * covariance + TINY)
            self.factors.append(np.linalg.cholesky(covariance + ridge))
        log_root_det = sum(np.log(np.einsum("bpp->bp", factor)).sum() for factor in self.factors)
        self.log_volume = float(log_root_det + dimension * LOG_SQRT_2PI)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Return random vectors from the normal distribution, (size, dimension)."""
        vectors = np.tile(self.mean, (size, 1))
        for batch in batches(size, _ENTRIES_PER_BATCH // self.mean.size):
            view = vectors[batch]
            for positions, factor in zip(self.blocks, self.factors, strict=True):
                noise = rng.standard_normal((*positions.shape, len(view)))
                view[:, positions] += np.moveaxis(factor @ noise, -1, 0)
        return vectors

    def log_density(self, vectors: Array) -> Array:
        """Return the normal log density at each row of ``vectors`` (n_vectors, dimension)."""
        squared_distances = np.zeros(len(vectors))
        for positions, factor in zip(self.blocks, self.factors, strict=True):
            deviations = np.moveaxis((vectors - self.mean)[:, positions], 0, -1)
            whitened = np.linalg.inv(factor) @ deviations
            squared_distances += np.einsum("bps,bps->s", whitened, whitened)
        return -0.5 * squared_distances - self.log_volume


class _RegionProposal:
    """The term of the bridge's mixture proposal that covers one region of the posterior.

    Attributes
    ----------
    reference : Approximation
        The means and variances of the region's draws, which define its canonical labelling.
    vectors : ndarray of shape (n_draws, dimension)
        The region's draws in that labelling.
    normal : _Normal
        The proposal distribution.
    n_fitted : int
        The number of draws that ``normal`` was fitted to.
    """

    def __init__(self, draws: Draws, is_fitted: Array, blocks: list[Array]) -> None:
        """Make a region's draws canonical, and fit a normal to those that ``is_fitted`` marks."""
        vectors = draws.vectors()
        _, n_components, n_parameters = draws.theta.shape
        n_for_moments = max(_MIN_DRAWS, _ENTRIES_PER_BATCH // vectors.shape[1])
        subset = vectors[evenly_spaced(draws.size, n_for_moments)]
        variances = subset.var(axis=0) + TINY
        self.reference = for_matching(subset.mean(axis=0), variances, n_components, n_parameters)
        self.vectors = self.make_canonical(draws, vectors)
        self.normal = _Normal(self.vectors, is_fitted, blocks)
        self.n_fitted = int(is_fitted.sum())

    def _canonical_orders(self, theta: Array) -> Array:
        """Return the permutations (n_draws, n_components) that match draws to the reference."""
        n_draws, n_components, _ = theta.shape
        orders = np.empty((n_draws, n_components), dtype=np.int64)
        distances = np.empty((n_components, n_components))
        _match_each(np.ascontiguousarray(theta), self.reference, distances, orders)
        return orders

    def make_canonical(self, draws: Draws, vectors: Array) -> Array:
        """Give ``vectors`` this region's canonical labelling, in place, and return them.

        ``vectors`` (n_draws, dimension) must be ``draws.vectors()``. The draws do not change.
        """
        orders = self._canonical_orders(draws.theta)
        switched = np.flatnonzero((orders != np.arange(draws.width)).any(axis=1))
        if switched.size:
            copies = draws.take(switched)
            permute(copies, orders[switched])
            vectors[switched] = copies.vectors()
        return vectors

    def are_canonical(self, draws: Draws) -> Array:
        """Return whether each draw already has this region's canonical labelling, (n_draws,)."""
        orders = self._canonical_orders(draws.theta)
        return np.asarray((orders == np.arange(draws.width)).all(axis=1))


def _log_proposal_density(proposals: list[_RegionProposal], draws: Draws) -> Array:
    """Return the log density of the mixture of the regions' normals at each draw, (n_draws,).

    A region's weight is its share of the fitted draws, and its normal is evaluated in its own
    canonical labelling.
    """
    n_fitted = np.array([[proposal.n_fitted] for proposal in proposals])
    log_densities = [
        proposal.normal.log_density(proposal.make_canonical(draws, draws.vectors()))
        for proposal in proposals
    ]
    return np.asarray(logsumexp(log_densities, axis=0, b=n_fitted / n_fitted.sum()))


def _bridge(at_draws: Array, at_proposals: Array) -> tuple[float, float]:
    """Return Meng and Wong's optimal bridge estimate of a log evidence, and its standard error.

    Both arguments, (n_points,), hold the unnormalised log posterior minus the log proposal density:
    at posterior draws, and at equally many draws from the proposal. The error treats the draws as
    independent, and is infinite if no proposal has a positive posterior density.
    """

    def imbalance(log_evidence: float) -> float:
        """Return the difference of the two sides of the bridge equation, zero at the estimate."""
        from_proposals = expit(at_proposals - log_evidence).sum()
        return float(from_proposals - expit(log_evidence - at_draws).sum())

    if not np.isfinite(at_proposals).any():
        return float(np.median(at_draws)), np.inf
    finite = np.r_[at_draws, at_proposals[np.isfinite(at_proposals)].max()]
    estimate = brentq(imbalance, finite.min() - 30, finite.max() + 30, xtol=1e-6, maxiter=1000)
    terms = [expit(at_proposals - estimate) + 1e-100, expit(estimate - at_draws) + 1e-100]
    return estimate, math.sqrt(sum(np.var(term / term.mean()) / term.size for term in terms))


def _log_ratios_at_proposals(
    proposals: list[_RegionProposal],
    sample_sizes: Array,
    target: Target,
    like: Draws,
    rng: np.random.Generator,
) -> Array:
    """Sample the mixture proposal, and return the log posterior minus the log proposal density.

    ``sample_sizes`` (n_regions,) has the number of points from each region, and ``like`` gives the
    shapes of a state. The posterior is restricted to canonical states, so others get -inf.
    """
    objective = Objective(target, like.width)
    log_ratios = []
    for proposal, size in zip(proposals, sample_sizes, strict=True):
        if size:
            vectors = proposal.normal.sample(size, rng)
            log_posteriors = objective.log_posteriors(vectors)
            points = from_vectors(vectors, like.state(0))
            log_posteriors[~proposal.are_canonical(points)] = -np.inf
            log_ratios.append(log_posteriors - _log_proposal_density(proposals, points))
    return np.concatenate(log_ratios)


def _laplace_metropolis(draws: Draws, members: Array, vectors: Array, blocks: list[Array]) -> float:
    """Return the Laplace-Metropolis estimate of the log evidence, from the draws of one region.

    ``members`` indexes the region's draws, and ``vectors`` (n_members, dimension) holds them in the
    canonical labelling. The region's mass is the posterior density at its draw of highest
    likelihood times a normal's volume. That mass is divided by the region's share of all draws.
    """
    log_volume = _Normal(vectors, np.ones(members.size, dtype=bool), blocks).log_volume
    log_peak = draws.log_posterior[members[draws.log_likelihood[members].argmax()]]
    return float(log_peak + log_volume - np.log(members.size / draws.size))


def estimate_evidence(
    model: Model,
    target: Target,
    draws: Draws,
    index: Array,
    regions: Regions | None,
    rng: np.random.Generator,
) -> dict[str, float]:
    """Estimate the log evidence of the encoded rows from the posterior draws ``draws[index]``.

    ``regions`` describes the posterior's separate modes, if the sampler knew of any. The result has
    the keys "bridge", "laplace" and "error", the standard error of the bridge estimate. It is empty
    if there are too few draws.
    """
    if index.size < _MIN_DRAWS:
        return {}
    has_regions = regions is not None and len(regions.members) > 1
    # ``find_regions`` relabels in place, so it needs a copy even of all the draws.
    if has_regions or not index.size == draws.size <= _MAX_DRAWS:
        draws = draws.take(index[evenly_spaced(index.size, _MAX_DRAWS)])
    n_components = draws.width
    blocks = _block_positions(model, n_components)
    region_of_draw = np.zeros(draws.size, dtype=np.int64)
    if regions is not None and has_regions:
        region_of_draw = find_regions(target.model, regions, draws) + 1

    # The proposal is fitted to one half of the draws and bridged to the other, which avoids bias.
    is_fitted = np.arange(draws.size) * _N_STRETCHES // draws.size % 2 == 0
    visits = np.bincount(region_of_draw[is_fitted])
    used_regions = np.flatnonzero(visits >= min(_MIN_DRAWS, visits.max()))
    visits = visits[used_regions]
    proposals = []
    for region in used_regions:
        is_member = region_of_draw == region
        region_draws = draws.take(is_member) if has_regions else draws
        proposals.append(_RegionProposal(region_draws, is_fitted[is_member], blocks))

    affordable = _ROW_EVALUATIONS / target.counts.size
    n_points = int(np.clip(affordable, _MIN_BRIDGE_POINTS, _MAX_BRIDGE_POINTS))
    other_half = np.flatnonzero(~is_fitted)
    held_out = draws.take(other_half[evenly_spaced(other_half.size, n_points)])
    sample_sizes = rng.multinomial(held_out.size, visits / visits.sum())
    at_proposals = _log_ratios_at_proposals(proposals, sample_sizes, target, draws, rng)
    at_draws = held_out.log_posterior - _log_proposal_density(proposals, held_out)
    bridge, error = _bridge(at_draws, at_proposals)

    largest = visits.argmax()
    members = np.flatnonzero(region_of_draw == used_regions[largest])
    laplace = _laplace_metropolis(draws, members, proposals[largest].vectors, blocks)

    # Add the K! labellings, and the priors' normalising constants, which the sampler leaves out.
    constant = math.lgamma(n_components + 1) + n_components * model.log_prior_constant()
    return {
        "bridge": float(bridge + constant),
        "laplace": float(laplace + constant),
        "error": error,
    }
