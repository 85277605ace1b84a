"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others, 2021)."""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from skbayesmix._typing import Array

MAX_R_HAT = 1.05
MIN_ESS = 100
FEWEST_DRAWS = 4  # in a chain, so that each half has a variance
_BATCH = 64


def _normal_scores(values: Array) -> Array:
    """Replace each quantity's values (n_quantities, n_chains, n_draws) by scores of their ranks."""
    flat = values.reshape(len(values), -1)
    size, order = flat.shape[1], np.argsort(flat, axis=1)
    ordered, positions = np.take_along_axis(flat, order, axis=1), np.arange(size)
    edges = np.ones((len(flat), size + 1), dtype=bool)
    edges[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    # Tied values share the mean of their first and last position.
    first = np.maximum.accumulate(edges[:, :-1] * positions, axis=1)
    last = size - 1 - np.maximum.accumulate(edges[:, :0:-1] * positions, axis=1)[:, ::-1]
    table = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, table[first + last], axis=1)
    return scores.reshape(values.shape)


def _variances(values: Array) -> tuple[Array, Array]:
    """Return the variance within chains, and the estimate of the overall variance."""
    length = values.shape[2]
    within = values.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + values.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(values: Array) -> Array:
    within, overall = _variances(values)
    return np.sqrt(overall / within)


def _ess(values: Array) -> Array:
    """Sum autocorrelations in pairs while they stay positive and falling, as Geyer does."""
    _, n_chains, length = values.shape
    padded = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(values - values.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = fft.irfft(power, padded)[:, :length] / length
    within, overall = _variances(values)
    correlations = 1 - (within[:, None] - covariances) / overall[:, None]
    correlations[:, 0] = 1.0
    n_pairs = max((length - 1) // 2, 1)
    even = correlations[:, : 2 * n_pairs : 2]
    pairs = even + correlations[:, 1 : 2 * n_pairs : 2]
    ended = pairs <= 0
    ended[:, -1] = True
    end, each = ended.argmax(axis=1), np.arange(len(values))
    head = np.where(np.arange(n_pairs) < end[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    tail = np.where(pairs[each, end] >= 0, even[each, end], np.maximum(even[each, end], 0))
    size = n_chains * length
    return size / np.maximum(2 * head.sum(axis=1) - 1 + tail, 1 / np.log10(size))


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Return the ESS and R-hat of each quantity in ``draws`` (n_chains, n_draws, n_quantities).

    Both are NaN for a constant, and with fewer than four draws a chain.
    """
    _, n_draws, n_quantities = draws.shape
    ess, r_hat = np.full((2, n_quantities), np.nan)
    if n_draws < FEWEST_DRAWS:
        return ess, r_hat
    half, varying = n_draws // 2, np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    for first in range(0, varying.size, _BATCH):
        index = varying[first : first + _BATCH]
        values = np.moveaxis(draws[..., index], -1, 0)
        values = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
        bulk = _normal_scores(values)
        tails = _normal_scores(np.abs(values - np.median(values, axis=(1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            ess[index], r_hat[index] = _ess(bulk), np.fmax(_r_hat(bulk), _r_hat(tails))
    return ess, r_hat
