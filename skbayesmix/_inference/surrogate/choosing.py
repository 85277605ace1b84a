"""Chooses the exact rows, so that the log-likelihood's error has about a given sd over some states.

There are two ways. In the first, the rows with the greatest divergence are exact, and the
divergence of the others is dropped. In the second, the surrogate has a remainder, and the exact
rows are a sample. A row is sampled in proportion to its *residual*, which is its divergence minus
the quadratic part of that divergence. The sample's weights are then calibrated to give the sum of
all residuals at each state (Deville and Särndal, 1992). Along a ridge of the posterior, a few
patterns make up most of any state's residuals, and the calibration removes those patterns.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.draws import Draws
from skbayesmix._inference.plan import MAX_REMAINDER_DIMENSION
from skbayesmix._inference.surrogate.divergences import Divergences
from skbayesmix._inference.surrogate.summarised import MATRIX_COST
from skbayesmix._numerics.random import subsample
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

# The factor by which a remainder raises the cost, since it can make the sampler reject a sweep.
_REMAINDER_COST_FACTOR = 2.0
# At least so many rows are exact, not counting those whose divergence is negligible.
_MIN_EXACT_ROWS = 64
# A row's divergence is negligible up to this value.
_NEGLIGIBLE = 1e-6
# The least size of a sample of exact rows, before the probabilities are capped at one.
_MIN_SAMPLE_SIZE = 200
# A few states may underrate a row's residual. So each row gets an allowance by how uncertain its
# component is, and the allowances add up to this share of all residuals.
_UNCERTAINTY_SHARE = 0.5
# The rows that get no quadratic part have at most this share of the goal as their total divergence.
_UNEXPANDED_SHARE = 0.5
# The steps of the bisection for the sampling probabilities.
_N_BISECTIONS = 16
# How far that bisection reaches to either side of the largest log residual.
_LOG_RANGE = 40.0
# This relative ridge keeps states with nearly equal residuals from giving wild weights.
_RIDGE = 1e-6


class Choice(NamedTuple):
    """The exact rows, and the terms of any remainder; see ``terms``."""

    rows: Array  # (n_exact,): the indices of the exact rows, ascending
    # (n_exact,): how many summarised rows each exact row represents. Empty without a remainder.
    extras: Array = np.empty(0)
    # (dimension, dimension): the remainder's quadratic form. Empty without a remainder.
    matrix: Array = np.empty((0, 0))

    def cost(self, row_cost: float) -> float:
        """Return the rough nanoseconds to evaluate the rows and the matrix, given those per row."""
        return self.rows.size * row_cost + MATRIX_COST * self.matrix.size


def _most_divergent_rows(divergences: Array, goal: float) -> Array:
    """Return the sorted indices of the rows that have the largest ``divergences`` (n_rows,).

    Enough rows are taken that the divergences of the others add up to at most ``goal``. At least
    one is taken, and at least ``_MIN_EXACT_ROWS`` if so many have more than a negligible value.
    """
    n_dropped = int(np.searchsorted(np.cumsum(np.sort(divergences)), goal))
    n_notable = int(np.count_nonzero(divergences > _NEGLIGIBLE))
    n_taken = max(divergences.size - n_dropped, min(n_notable, _MIN_EXACT_ROWS), 1)
    return np.sort(np.argpartition(divergences, -n_taken)[-n_taken:])


def _inclusion_probabilities(magnitudes: Array, goal: float) -> Array:
    """Return each row's probability of being sampled, so that an estimated sum has the sd ``goal``.

    The probabilities are ``min(magnitudes / threshold, 1)``, of shape (n_rows,). Weighting the
    sampled rows by their inverse probabilities estimates the sum with the variance
    ``sum(magnitudes * max(threshold - magnitudes, 0))``, which is solved for the threshold by
    bisection. The threshold is then lowered if the sample would be very small.
    """
    log_threshold = np.log(magnitudes.max())
    step = _LOG_RANGE
    for _ in range(_N_BISECTIONS):
        step /= 2
        variance = np.sum(magnitudes * np.maximum(np.exp(log_threshold) - magnitudes, 0.0))
        log_threshold += step if variance < goal**2 else -step
    threshold = min(np.exp(log_threshold), magnitudes.sum() / _MIN_SAMPLE_SIZE)
    return np.asarray(np.minimum(magnitudes / threshold, 1.0))


def _gram_matrix(residuals: Array, weights: Array) -> Array:
    """Return the weighted products of the states' residuals plus a ridge, (n_states, n_states).

    ``residuals`` is (n_states, n_rows), and ``weights`` is (n_rows,).
    """
    products = np.einsum("sn,tn->st", residuals * weights, residuals)
    return np.asarray(products + np.diag(_RIDGE * np.diag(products) + TINY))


def _calibration_gain(residuals: Array, probabilities: Array) -> float:
    """Return the factor by which calibrating a sample's weights lowers its error at a new state.

    Each state is left out in turn, and its sampling error is regressed on those of the others.
    ``residuals`` (n_states, n_sampled) are divided by the roots of the rows' inclusion
    ``probabilities`` (n_sampled,), so that their products estimate those of all rows.
    """
    covariance = _gram_matrix(residuals, 1 / probabilities - 1)
    conditional_variances = 1 / np.diag(np.linalg.inv(covariance))
    return float(np.sqrt(np.trace(covariance) / np.sum(conditional_variances)))


def _calibrated_weights(residuals: Array, rows: Array, probabilities: Array) -> Array:
    """Return weights (n_sampled,) under which a sample has the total residual of every state.

    ``residuals`` is (n_states, n_rows), ``rows`` indexes the sample, and ``probabilities`` are the
    sampled rows' inclusion probabilities. The weights start at the inverse probabilities, and get
    a least-squares correction that leaves a row of probability one alone. They may be negative.
    """
    sampled = residuals[:, rows]
    weights = 1 / probabilities
    shortfalls = residuals.sum(axis=1, dtype=float) - np.einsum("sn,n->s", sampled, weights)
    variance_factors = weights * (weights - 1)
    multipliers = np.linalg.solve(_gram_matrix(sampled, variance_factors), shortfalls)
    return np.asarray(weights + variance_factors * np.einsum("s,sn->n", multipliers, sampled))


def _choose_with_remainder(
    divergences: Divergences, row_divergences: Array, states: Draws, goal: float, start: float
) -> Choice:
    """Return a weighted sample of exact rows, with the matrix of the remainder's quadratic part.

    ``row_divergences`` (n_states, n_rows) are the rows' divergences at ``states``, and are
    overwritten by the residuals times the counts. ``goal`` is the sd of the error to aim for, and
    ``start`` is the uniform variate of the systematic sample.
    """
    counts = divergences.exact.rows.counts
    expanded = _most_divergent_rows(counts * row_divergences.mean(axis=0), _UNEXPANDED_SHARE * goal)
    residuals = row_divergences  # the next call subtracts the quadratic parts in place
    matrix = divergences.missing_information(expanded, counts[expanded], states, residuals)
    residuals *= counts

    magnitudes = np.sqrt(np.einsum("sn,sn->n", residuals, residuals) / states.size)
    allowances = counts * np.sqrt(divergences.uncertainties())
    allowances *= _UNCERTAINTY_SHARE * magnitudes.sum() / (allowances.sum() + TINY)
    magnitudes = np.hypot(magnitudes, allowances)

    # A pilot sample shows how much calibration gains, and the real sample is smaller by that gain.
    probabilities = _inclusion_probabilities(magnitudes, goal)
    pilot, _ = subsample(probabilities, probabilities.sum(), start)
    pilot_residuals = residuals[:, pilot] / np.sqrt(probabilities[pilot])
    gain = _calibration_gain(pilot_residuals, probabilities[pilot])
    probabilities = _inclusion_probabilities(magnitudes, goal * gain)
    rows, _ = subsample(probabilities, probabilities.sum(), start)
    weights = counts[rows] * _calibrated_weights(residuals, rows, probabilities[rows])
    weights = np.maximum(weights, 0.0)

    # The sampled rows contribute their whole divergences, so their quadratic parts are taken out.
    is_expanded = np.isin(rows, expanded, kind="table")
    matrix -= divergences.missing_information(rows[is_expanded], weights[is_expanded], states)
    return Choice(rows, weights - counts[rows], matrix)


def choose_exact_rows(
    divergences: Divergences,
    row_divergences: Array,
    states: Draws,
    goal: float,
    row_cost: float,
    rng: np.random.Generator,
) -> Choice:
    """Return the exact rows of a surrogate, with a remainder if that makes it cheaper to sample.

    ``row_divergences`` (n_states, n_rows) are the rows' divergences at ``states``, and may be
    overwritten. ``goal`` is the sd of the log-likelihood's error to aim for, and ``row_cost`` is
    the rough nanoseconds that evaluating one row takes.
    """
    counts = divergences.exact.rows.counts
    dimension = divergences.scales.size
    plain = Choice(_most_divergent_rows(counts * row_divergences.mean(axis=0), goal))
    plain_cost = plain.cost(row_cost)
    if dimension > MAX_REMAINDER_DIMENSION:
        return plain
    least_sample_cost = _MIN_SAMPLE_SIZE * row_cost + MATRIX_COST * dimension**2
    if plain_cost <= _REMAINDER_COST_FACTOR * least_sample_cost:
        return plain
    sample = _choose_with_remainder(divergences, row_divergences, states, goal, rng.random())
    return sample if _REMAINDER_COST_FACTOR * sample.cost(row_cost) < plain_cost else plain
