"""Rank-normalised split R-hat and bulk effective sample size (Vehtari and others, 2021)."""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from skbayesmix._typing import Array

MAX_R_HAT = 1.05  # chains with a larger R-hat in any quantity have not converged
MIN_ESS = 100  # nor have chains with a smaller effective sample size
FEWEST_DRAWS = 4  # in a chain, so that each half has a variance
_QUANTITIES_PER_BATCH = 64  # bounds the memory of the temporary arrays


def _normal_scores(values: Array) -> Array:
    """Return ``values`` (n_quantities, n_chains, n_draws) rank-normalised, in the same shape.

    A value of rank r among the n values of its quantity, over all chains, becomes the standard
    normal quantile at (r - 3/8) / (n + 1/4). Tied values share their mean rank.
    """
    pooled = values.reshape(len(values), -1)
    n_values = pooled.shape[1]
    order = np.argsort(pooled, axis=1)
    ordered = np.take_along_axis(pooled, order, axis=1)
    positions = np.arange(n_values)
    # Find the first and the last sorted position of the run of ties that each value is in.
    is_boundary = np.ones((len(pooled), n_values + 1), dtype=bool)
    is_boundary[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    first = np.maximum.accumulate(np.where(is_boundary[:, :-1], positions, 0), axis=1)
    from_end = np.maximum.accumulate(np.where(is_boundary[:, :0:-1], positions, 0), axis=1)
    last = n_values - 1 - from_end[:, ::-1]
    # A mean rank is a multiple of 1/2, so the scores can be looked up by ``first + last``.
    table = ndtri((np.arange(2 * n_values - 1) / 2 + 5 / 8) / (n_values + 1 / 4))
    scores = np.empty_like(pooled)
    np.put_along_axis(scores, order, table[first + last], axis=1)
    return scores.reshape(values.shape)


def _variances(values: Array) -> tuple[Array, Array]:
    """Return the mean variance within chains, and the estimate of the posterior variance.

    ``values`` has shape (n_quantities, n_chains, n_draws), and both results (n_quantities,).
    """
    n_draws = values.shape[2]
    within = values.var(axis=2, ddof=1).mean(axis=1)
    between = values.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (n_draws - 1) / n_draws + between


def _r_hat(values: Array) -> Array:
    """Return the R-hat of each quantity in ``values`` (n_quantities, n_chains, n_draws)."""
    within, overall = _variances(values)
    return np.sqrt(overall / within)


def _ess(values: Array) -> Array:
    """Return the effective sample size of each quantity in (n_quantities, n_chains, n_draws).

    The autocorrelation time is Geyer's initial monotone sequence estimate: autocorrelations are
    summed in consecutive pairs while the pairs stay positive, and no pair exceeds an earlier one.
    """
    n_quantities, n_chains, n_draws = values.shape
    padded_length = fft.next_fast_len(2 * n_draws)
    spectrum = fft.rfft(values - values.mean(axis=2, keepdims=True), padded_length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariances = fft.irfft(power, padded_length)[:, :n_draws] / n_draws
    within, overall = _variances(values)
    autocorrelations = 1 - (within[:, None] - autocovariances) / overall[:, None]
    autocorrelations[:, 0] = 1.0

    n_pairs = max((n_draws - 1) // 2, 1)
    even_lags = autocorrelations[:, : 2 * n_pairs : 2]
    pairs = even_lags + autocorrelations[:, 1 : 2 * n_pairs : 2]
    has_ended = pairs <= 0
    has_ended[:, -1] = True
    end = has_ended.argmax(axis=1)
    monotone = np.where(np.arange(n_pairs) < end[:, None], np.minimum.accumulate(pairs, axis=1), 0)

    # Of the pair that ends the sum, only the even lag counts.
    at_end = (np.arange(n_quantities), end)
    last_term = np.where(pairs[at_end] >= 0, even_lags[at_end], np.maximum(even_lags[at_end], 0))
    autocorrelation_time = 2 * monotone.sum(axis=1) - 1 + last_term
    n_total = n_chains * n_draws
    return n_total / np.maximum(autocorrelation_time, 1 / np.log10(n_total))


def diagnose(draws: Array) -> tuple[Array, Array]:
    """Return the ESS and R-hat of each quantity in ``draws`` (n_chains, n_draws, n_quantities).

    Each chain is split in two. R-hat is the larger of those of the rank-normalised draws and of
    their distances from the median. Both results have shape (n_quantities,), and are NaN for a
    constant quantity and with fewer than four draws a chain.
    """
    _, n_draws, n_quantities = draws.shape
    ess = np.full(n_quantities, np.nan)
    r_hat = np.full(n_quantities, np.nan)
    if n_draws < FEWEST_DRAWS:
        return ess, r_hat
    half = n_draws // 2
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
    for first in range(0, varying.size, _QUANTITIES_PER_BATCH):
        index = varying[first : first + _QUANTITIES_PER_BATCH]
        values = np.moveaxis(draws[..., index], -1, 0)
        values = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
        bulk = _normal_scores(values)
        tails = _normal_scores(np.abs(values - np.median(values, axis=(1, 2), keepdims=True)))
        with np.errstate(divide="ignore", invalid="ignore"):
            ess[index] = _ess(bulk)
            r_hat[index] = np.fmax(_r_hat(bulk), _r_hat(tails))
    return ess, r_hat
