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

_OFFSET = 3  # the distance between the pixels of a pair, which is past the grain of most noise
_N_PAIRS = 20_000  # at most, over all axes
# The probabilities that are tried for the second pixel of a pair to draw its component anew.
_CROSSING_RATES = np.array([0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])
_MIN_GAIN = 0.003  # of coherence, in nats per pair, that each component must add
_MIN_RELATIVE_GAIN = 0.07  # each component must also add this share of the best coherence
_EFFECTIVE_PIXELS = 2000  # the most rows that BIC counts an image as, when it has to decide
_PATIENCE = 2  # the search ends this many components past the best number


class Pairs(NamedTuple):
    """Pairs of nearby pixels."""

    values: Array  # (n_values, n_channels): the distinct values of the pairs' pixels
    rows: Array  # (2, n_pairs): each pixel's row of ``values``


class _Candidate(NamedTuple):
    """A fitted mixture, and how well its components agree with the image's regions."""

    mixture: GGMixture
    coherence: float  # in nats per pair of nearby pixels


def nearby_pairs(values: Array, index: Array, present: Array, rng: np.random.Generator) -> Pairs:
    """Sample pixels, and pair each with the pixel ``_OFFSET`` further along every axis.

    ``present`` marks the image's usable pixels, and ``index`` (n_present,) gives the row of each in
    ``values`` (n_values, n_channels). A pair whose second pixel is absent or outside is dropped.
    """
    n_axes = present.ndim
    positions = np.flatnonzero(present)
    if positions.size > _N_PAIRS // n_axes:
        positions = rng.choice(positions, _N_PAIRS // n_axes)
    # Each pixel's row of ``values``, with -1 for absent pixels and in a margin past the far edges.
    grid = np.full(np.add(present.shape, _OFFSET), -1)
    grid[(slice(-_OFFSET),) * n_axes][present] = index
    coordinates = np.array(np.unravel_index(positions, present.shape))
    steps = _OFFSET * np.eye(n_axes, dtype=int)[..., None]
    partners = np.concatenate([grid[tuple(coordinates + step)] for step in steps])
    pairs = np.array([np.tile(grid[tuple(coordinates)], n_axes), partners])
    used, rows = np.unique(pairs[:, partners >= 0].ravel(), return_inverse=True)
    return Pairs(values[used], rows.reshape(2, -1))


def coherence(mixture: GGMixture, pairs: Pairs) -> float:
    """Return how much better a pixel is predicted, in nats, once a nearby one is known.

    In the model of a pair, the second pixel keeps the first one's component, or with some
    probability draws one anew. The score is the mean log ratio of a pair's likelihood to that of
    independent pixels, at the best such probability. Splitting the noise of one region lowers it,
    as does merging two regions.
    """
    if pairs.rows.size == 0:
        return 0.0
    memberships = mixture.predict_proba(pairs.values)
    first, second = memberships[pairs.rows]
    shares = np.maximum((first + second).mean(axis=0) / 2, 1e-12)
    ratio_if_shared = np.einsum("nk,nk,k->n", first, second, 1 / shares)
    return max(
        float(np.log(rate + (1 - rate) * ratio_if_shared).mean()) for rate in _CROSSING_RATES
    )


def _best_mixture(
    candidates: list[_Candidate], pairs: Pairs, bic: Callable[[GGMixture], float]
) -> GGMixture:
    """Return the candidate with the highest coherence, after a penalty for each component.

    If no candidate is more coherent than noise could make it, return the one with the lowest BIC.
    """
    max_coherence = max(candidate.coherence for candidate in candidates)
    noise_level = 10 / max(pairs.rows.shape[1], 1)
    if max_coherence < 2 * _MIN_GAIN + noise_level:
        return min((candidate.mixture for candidate in candidates), key=bic)
    penalty = _MIN_GAIN + _MIN_RELATIVE_GAIN * max_coherence
    scores = [coherence - penalty * mixture.n_components_ for mixture, coherence in candidates]
    return candidates[int(np.argmax(scores))].mixture


def choose_mixture(
    values: Array, counts: Array, pairs: Pairs, max_components: int, seed: int
) -> GGMixture:
    """Fit mixtures with more and more components by EM, and return the one most like regions.

    ``values`` (n_values, n_channels) and ``counts`` (n_values,) are the image's histogram. Each
    number of components is tried with free shapes and with normal ones, and is judged on ``pairs``.
    """
    weights = counts * min(1.0, _EFFECTIVE_PIXELS / counts.sum())
    bic = functools.cache(lambda mixture: mixture.bic(values, weights))
    settings = {
        "algorithm": "em",
        "n_chains": 1,
        "max_iter": 300,
        "tol": 1e-5,
        "weight_type": "count",
    }
    candidates = []
    for n_components in range(1, min(max_components, len(values)) + 1):
        # Where regions overlap much, the histogram no longer pins free shapes down.
        for shape in (None, 2.0):
            mixture = GGMixture(n_components, shape=shape, random_state=seed).set_params(**settings)
            with holding_warnings():  # EM crawls when there are too many components
                mixture.fit(values, sample_weight=counts)
            candidates.append(_Candidate(mixture, coherence(mixture, pairs)))
        if n_components >= _best_mixture(candidates, pairs, bic).n_components_ + _PATIENCE:
            break
    return _best_mixture(candidates, pairs, bic)
