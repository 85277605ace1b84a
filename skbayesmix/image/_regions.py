"""The default mixture of `segment`: the one whose components are most like regions.

The histogram cannot say how many regions there are. BIC spends a component on each of its ripples,
and any stiffer penalty lets one flat-topped component swallow regions that overlap. What marks a
region is that nearby pixels share it, so candidates are judged by that.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skbayesmix import GGMixture
from skbayesmix._typing import Array
from skbayesmix._warnings import holding_warnings

_OFFSET = 3  # pixels between those of a pair, which is past the grain of most noise
_N_PAIRS = 20_000
_CROSSING_RATES = np.array([0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])
_LEAST_GAIN = 0.003  # nats a pair that a component must add,
_LEAST_SHARE = 0.07  # and on top of that, this share of the best coherence
_EFFECTIVE_PIXELS = 2000  # what BIC counts an image as, when it has to decide
_PATIENCE = 2  # the search ends this many sizes past the best one


class Pairs(NamedTuple):
    """Pairs of nearby pixels."""

    values: Array  # (n_values, n_channels), distinct
    rows: Array  # (2, n_pairs), into ``values``


class _Candidate(NamedTuple):
    mixture: GGMixture
    coherence: float


def nearby_pairs(values: Array, index: Array, present: Array, rng: np.random.Generator) -> Pairs:
    """Sample pairs along each axis. ``index`` is each present pixel's row of ``values``."""
    positions = np.flatnonzero(present)
    if positions.size > _N_PAIRS // present.ndim:
        positions = rng.choice(positions, _N_PAIRS // present.ndim)
    grid = np.full(np.add(present.shape, _OFFSET), -1)
    grid[(slice(-_OFFSET),) * present.ndim][present] = index
    places = np.array(np.unravel_index(positions, present.shape))
    steps = _OFFSET * np.eye(present.ndim, dtype=int)[..., None]
    partners = np.concatenate([grid[tuple(places + step)] for step in steps])
    pairs = np.array([np.tile(grid[tuple(places)], present.ndim), partners])
    used, rows = np.unique(pairs[:, pairs[1] >= 0].ravel(), return_inverse=True)
    return Pairs(values[used], rows.reshape(2, -1))


def coherence(mixture: GGMixture, pairs: Pairs) -> float:
    """Return how much better a pixel is predicted, in nats, once a nearby one is known.

    The second pixel keeps the first one's component, or at some rate draws one anew. Splitting
    the noise of one region lowers this score, as does merging two regions.
    """
    if pairs.rows.size == 0:
        return 0.0
    memberships = mixture.predict_proba(pairs.values)
    first, second = memberships[pairs.rows]
    shares = np.maximum((first + second).mean(axis=0) / 2, 1e-12)
    lift = np.einsum("nk,nk,k->n", first, second, 1 / shares)
    return max(float(np.log(rate + (1 - rate) * lift).mean()) for rate in _CROSSING_RATES)


def _best(
    candidates: list[_Candidate], pairs: Pairs, bic: Callable[[GGMixture], float]
) -> GGMixture:
    """Return the most coherent mixture for its size, or BIC's choice if none is coherent."""
    top = max(candidate.coherence for candidate in candidates)
    by_chance = 10 / max(pairs.rows.shape[1], 1)
    if top < 2 * _LEAST_GAIN + by_chance:
        return min((candidate.mixture for candidate in candidates), key=bic)
    price = _LEAST_GAIN + _LEAST_SHARE * top
    return max(candidates, key=lambda c: c.coherence - price * c.mixture.n_components_).mixture


def choose_mixture(
    values: Array, counts: Array, pairs: Pairs, max_components: int, seed: int
) -> GGMixture:
    """Fit mixtures of growing size by EM, and return the best."""
    weights = counts * min(1.0, _EFFECTIVE_PIXELS / counts.sum())
    bic = functools.cache(lambda mixture: mixture.bic(values, weights))
    template = {
        "algorithm": "em",
        "n_chains": 1,
        "max_iter": 300,
        "tol": 1e-5,
        "weight_type": "count",
    }
    candidates = []
    for size in range(1, min(max_components, len(values)) + 1):
        # Where regions overlap much, the histogram no longer pins free shapes down.
        for shape in (None, 2.0):
            mixture = GGMixture(size, shape=shape, random_state=seed).set_params(**template)
            with holding_warnings():  # EM crawls when there are too many components
                mixture.fit(values, sample_weight=counts)
            candidates.append(_Candidate(mixture, coherence(mixture, pairs)))
        if size >= _best(candidates, pairs, bic).n_components_ + _PATIENCE:
            break
    return _best(candidates, pairs, bic)
