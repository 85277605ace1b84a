"""The compiled functions of ``logit``.

Rows with the same terms share a *pattern*, and an allocation is summed over each. The first pattern
is the typical row, whose terms are zero. The Dirichlet(a) prior of its weights is the likelihood of
a such rows in every component.

Given the others, one component's logits are those of a logistic regression with an offset: its rows
against the rest. With that posterior's gradient g and information I, a step proposes

    logits + s I^-1 g + a normal with covariance s (2 - s) I^-1,

which for s = 1 is the weighted least squares proposal of Gamerman (1997). Components take their
turns in a random order, so that the whole is reversible and treats all labels alike.

A row that lacks a covariate has several patterns, its *completions*, and its weights are the mean
of theirs. Its allocation to a component is shared among them in proportion to that component's
weight in each, as in an E-step. Those sums give the exact gradient (Fisher's identity), and so a
proposal. They depend on the logits, so a step sums again at its end, and is accepted by the exact
posterior.
"""

import math

import numpy as np

from skbayesmix._model.weights.dirichlet import log_dirichlet
from skbayesmix._numerics.elementary import exp, log, log_one_plus
from skbayesmix._numerics.jit import Struct, allocating, callback, compiled, hot, kernel
from skbayesmix._numerics.linear import (
    add_scaled,
    assign,
    dot,
    factorise,
    fill,
    log_normalise,
    solve_lower,
    solve_transposed,
    total,
)
from skbayesmix._numerics.products import add_combinations, add_dots
from skbayesmix._numerics.special import LOG_SQRT_2PI, TINY
from skbayesmix._numerics.variates import log_uniform, normal, random_index, uniform
from skbayesmix._typing import Array, Array3D, IntMatrix, IntVector, Matrix, Vector

# Half the steps have s = 1. The others are shorter, for where the posterior is far from normal.
_SHORTEST_SHARE = 0.02
_MOST_ROUNDS, _LEAST_GAIN = 3, 1e-10  # of an M-step, over all components
_LONGEST_STEP, _MOST_HALVINGS = 4.0, 12  # of Newton's steps in an M-step


class LogitData(Struct):
    """The rows' patterns, and the prior."""

    terms: Matrix  # (n_terms, n_patterns), with ones first
    places: IntVector  # (n_terms,): counts from zero
    # (n_rows,): a complete row's pattern, or else n_patterns plus its index in ``completions``
    slots: IntVector
    completions: IntMatrix  # (n_incomplete, n_completions): the patterns of each incomplete row
    probabilities: Matrix  # (n_incomplete, n_completions): of those patterns, given the row
    concentration: float
    slope_sd: float


@hot
def _log_sum_others(odds: Array, k: int, result: Array, mass: Array) -> None:
    """Write the log of the summed exponentials of all rows of ``odds`` but the kth."""
    fill(result, -np.inf)
    fill(mass, 0.0)
    for other in range(len(odds)):
        if other != k:
            own = odds[other]
            for p in range(result.size):
                result[p] = own[p] if own[p] > result[p] else result[p]
    for other in range(len(odds)):
        if other != k:
            own = odds[other]
            for p in range(result.size):
                mass[p] += exp(own[p] - result[p])
    for p in range(result.size):
        result[p] += log(mass[p])


@compiled
def _write_odds(data: LogitData, logits: Array, result: Array) -> None:
    fill(result, 0.0)
    add_combinations(result, logits, data.terms, data.places, 0)


@allocating
def _log_weights(data: LogitData, logits: Array) -> Array:
    """Return those of each pattern, (n_components, n_patterns)."""
    size = len(logits)
    room = np.empty((size + 2, data.terms.shape[1]))
    for k in range(size):
        _write_odds(data, logits[k], room[k])
    _log_sum_others(room[:size], size, room[size], room[size + 1])
    for k in range(size):
        add_scaled(room[k], -1.0, room[size])
    return room[:size]


@hot
def _exponentiate(values: Array) -> None:
    for p in range(values.size):
        values[p] = exp(values[p])


@hot
def _gather(values: Array, slots: Array, result: Array) -> None:
    for i in range(slots.size):
        result[i] = values[np.uint64(slots[i])]


@hot
def _scatter(values: Array, slots: Array, sums: Array) -> None:
    for i in range(slots.size):
        sums[np.uint64(slots[i])] += values[i]


@hot
def _average_completions(data: LogitData, weights: Array, result: Array) -> None:
    """Write each incomplete row's mean of one component's weights, which are given by pattern."""
    completions, probabilities = data.completions, data.probabilities
    for row in range(len(completions)):
        mean = TINY
        for m in range(completions.shape[1]):
            mean += probabilities[row, m] * weights[np.uint64(completions[row, m])]
        result[row] = mean


@allocating
def _sum_slots(data: LogitData, allocation: Array, size: int, prior_power: float) -> Array:
    """Return each component's rows in each slot, the prior's included, (size, n_slots)."""
    counts = np.empty((size, data.terms.shape[1] + len(data.completions)))
    for k in range(size):
        fill(counts[k], 0.0)
        counts[k, 0] = prior_power * data.concentration
        _scatter(allocation[k], data.slots, counts[k])
    return counts


@hot
def _share_out(data: LogitData, counts: Array, weights: Array, means: Array, sums: Array) -> float:
    """Add one component's incomplete rows to their patterns, and return their log-likelihood."""
    completions, probabilities = data.completions, data.probabilities
    log_likelihood = 0.0
    for row in range(len(completions)):
        if counts[row] > 0:
            log_likelihood += counts[row] * math.log(means[row])
            for m in range(completions.shape[1]):
                pattern = np.uint64(completions[row, m])
                sums[pattern] += counts[row] * probabilities[row, m] * weights[pattern] / means[row]
    return log_likelihood


@allocating
def _sum_patterns(data: LogitData, logits: Array, counts: Array, sums: Array) -> float:
    """Write each component's expected rows in each pattern, and then the totals of all components.

    ``counts`` comes from ``_sum_slots``, and ``sums`` is (n_components + 1, n_patterns). If any row
    is incomplete, return the log-likelihood of the counts, and otherwise zero.
    """
    size, n_patterns = len(logits), data.terms.shape[1]
    log_likelihood = 0.0
    for k in range(size):
        assign(sums[k], counts[k][:n_patterns])
    if len(data.completions):
        weights, means = _log_weights(data, logits), np.empty(len(data.completions))
        for k in range(size):
            log_likelihood += dot(sums[k], weights[k])
            _exponentiate(weights[k])
            _average_completions(data, weights[k], means)
            incomplete = counts[k][n_patterns:]
            log_likelihood += _share_out(data, incomplete, weights[k], means, sums[k])
    fill(sums[size], 0.0)
    for k in range(size):
        add_scaled(sums[size], 1.0, sums[k])
    return log_likelihood


@compiled
def _mean_slope(logits: Array, q: int) -> float:
    result = 0.0
    for k in range(len(logits)):
        result += logits[k, q] / len(logits)
    return result


@callback
@allocating
def write_log_weights(data: LogitData, logits: Matrix, result: Matrix) -> None:
    """Write each row's log weights. An incomplete row has the mean weights of its completions."""
    logs, n_patterns = _log_weights(data, logits), data.terms.shape[1]
    by_slot = np.empty(n_patterns + len(data.completions))
    for k in range(len(logits)):
        assign(by_slot[:n_patterns], logs[k])
        if len(data.completions):
            _exponentiate(logs[k])
            _average_completions(data, logs[k], by_slot[n_patterns:])
            for slot in range(n_patterns, by_slot.size):
                by_slot[slot] = math.log(by_slot[slot])
        _gather(by_slot, data.slots, result[k])


@kernel
@allocating
def average_weights(
    data: LogitData, logits: Array3D, shares: Vector, span: tuple[int, int], result: Matrix
) -> None:
    """Write the mean weights of some draws, over patterns that have the given shares."""
    for s in range(span[0], span[1]):
        weights = _log_weights(data, logits[s])
        for k in range(len(weights)):
            _exponentiate(weights[k])
            result[s, k] = dot(weights[k], shares)


@compiled
def _log_prior_of_slopes(data: LogitData, logits: Array) -> float:
    """Return the slopes' normalised log prior. Their differences have covariance sd^2 (I + 11')."""
    (size, n_terms), sd = logits.shape, data.slope_sd
    value = 0.0
    for q in range(1, n_terms):
        mean = _mean_slope(logits, q)
        value -= (size - 1) * (LOG_SQRT_2PI + math.log(sd)) + 0.5 * math.log(size)
        for k in range(size):
            value -= 0.5 * ((logits[k, q] - mean) / sd) ** 2
    return value


@callback
def log_prior(data: LogitData, logits: Matrix) -> float:
    """Return the log prior of the typical row's weights and of the slopes."""
    return log_dirichlet(data.concentration, logits) + _log_prior_of_slopes(data, logits)


@callback
@allocating
def differentiate(
    data: LogitData, logits: Matrix, allocation: Matrix, prior_power: float, result: Matrix
) -> None:
    """Write the terms times each component's rows beyond those expected, and the prior's pull."""
    size, n_terms = logits.shape
    sums = np.empty((size + 1, data.terms.shape[1]))
    _sum_patterns(data, logits, _sum_slots(data, allocation, size, prior_power), sums)
    weights = _log_weights(data, logits)
    for k in range(size):
        _exponentiate(weights[k])
        for p in range(sums.shape[1]):
            sums[k, p] -= sums[size, p] * weights[k, p]
        for q in range(n_terms):
            pull = (logits[k, q] - _mean_slope(logits, q)) / data.slope_sd**2 if q else 0.0
            result[k, q] = dot(sums[k], data.terms[q]) - prior_power * pull


@hot
def _score_patterns(odds: Array, own: Array, rows: Array, values: Array, variances: Array) -> None:
    """Write each one's binomial log-likelihood and variance, and its residual over its odds."""
    for p in range(odds.size):
        x = odds[p]
        small = exp(-abs(x))
        larger = 1.0 / (1.0 + small)
        values[p] = (own[p] - rows[p] if x > 0 else own[p]) * x - rows[p] * log_one_plus(small)
        variances[p] = rows[p] * small * larger * larger
        lesser = rows[p] * small * larger
        odds[p] = own[p] - rows[p] + lesser if x > 0 else own[p] - lesser


@hot
def _multiply(result: Array, left: Array, right: Array) -> None:
    for p in range(result.size):
        result[p] = left[p] * right[p]


@allocating
def _new_workspace(data: LogitData, logits: Array) -> tuple[Array, Array, Array]:
    """Return each component's log odds in each pattern, and room for patterns and for terms."""
    (size, n_terms), n_patterns = logits.shape, data.terms.shape[1]
    odds = np.empty((size, n_patterns))
    for k in range(size):
        _write_odds(data, logits[k], odds[k])
    return odds, np.empty((4, n_patterns)), np.empty((2, n_terms + 2, n_terms))


@compiled
def _score(
    data: LogitData,
    logits: Array,
    k: int,
    sums: Array,
    prior_power: float,
    room: Array,
    result: Array,
) -> float:
    """Return component k's log posterior. ``room`` begins with the others' log odds.

    ``result`` gets the factor L of the information, then L^-1 g, then the logits.
    """
    (size, n_terms), terms = logits.shape, data.terms
    odds, values, variances = room[1], room[2], room[3]
    factor, gradient = result[:n_terms], result[n_terms]
    assign(result[n_terms + 1], logits[k])
    _write_odds(data, logits[k], odds)
    add_scaled(odds, -1.0, room[0])
    _score_patterns(odds, sums[k], sums[size], values, variances)
    value, precision = total(values), prior_power / data.slope_sd**2
    # Where a weight is tiny, its log has an exponential tail, which no curvature shows.
    least = prior_power * min(data.concentration, 1.0) ** 2
    for q in range(n_terms):
        _multiply(values, variances, terms[q])
        fill(factor[q], 0.0)
        add_dots(factor[q], values, terms, data.places[: q + 1], 0)
        offset = logits[k, q] - _mean_slope(logits, q) if q else 0.0
        value -= 0.5 * precision * offset * offset * size / (size - 1)
        gradient[q] = dot(odds, terms[q]) - precision * offset
        factor[q, q] += precision * (size - 1) / size if q else least
    factorise(factor)
    solve_lower(factor, gradient)
    return value


@compiled
def _log_proposal(origin: Array, end: Array, share: float) -> float:
    """Return the log density of a step between two results of ``_score``, up to a constant."""
    value, n_terms = 0.0, origin.shape[1]
    for q in range(n_terms):
        noise = -share * origin[n_terms, q]
        for r in range(q, n_terms):
            noise += origin[r, q] * (end[n_terms + 1, r] - origin[n_terms + 1, r])
        value += math.log(origin[q, q]) - 0.5 * noise * noise / (share * (2.0 - share))
    return value


@compiled
def _recentre(logits: Array) -> None:
    log_normalise(logits, len(logits))
    for q in range(1, logits.shape[1]):
        mean = _mean_slope(logits, q)
        for k in range(len(logits)):
            logits[k, q] -= mean


@callback
@allocating
def update(data: LogitData, logits: Matrix, allocation: Matrix, rng: np.random.Generator) -> None:
    """Take a step in each component."""
    size, n_terms = logits.shape
    if size == 1:
        return
    odds, room, scored = _new_workspace(data, logits)
    counts, sums = _sum_slots(data, allocation, size, 1.0), np.empty((size + 1, odds.shape[1]))
    log_posterior = _sum_patterns(data, logits, counts, sums) + _log_prior_of_slopes(data, logits)
    has_gaps = len(data.completions) > 0
    new_sums = np.empty(sums.shape) if has_gaps else sums
    new_log_posterior = log_posterior
    old, new, step, order = scored[0], scored[1], np.empty(n_terms), np.empty(size, np.int64)
    for k in range(size):
        order[k], other = k, random_index(k + 1, rng)
        order[k], order[other] = order[other], order[k]
    for turn in range(size):
        k, share = order[turn], min(1.0, _SHORTEST_SHARE ** (2.0 * uniform(rng) - 1.0))
        _log_sum_others(odds, k, room[0], room[1])
        log_ratio = -_score(data, logits, k, sums, 1.0, room, old)
        for q in range(n_terms):
            step[q] = share * old[n_terms, q] + math.sqrt(share * (2.0 - share)) * normal(rng)
        solve_transposed(old, step)
        add_scaled(logits[k], 1.0, step)
        if has_gaps:
            new_log_posterior = _sum_patterns(data, logits, counts, new_sums)
            new_log_posterior += _log_prior_of_slopes(data, logits)
        log_ratio += _score(data, logits, k, new_sums, 1.0, room, new)
        if has_gaps:  # the two scores are then of different sums
            log_ratio = new_log_posterior - log_posterior
        log_ratio += _log_proposal(new, old, share) - _log_proposal(old, new, share)
        if log_ratio > log_uniform(rng):
            _write_odds(data, logits[k], odds[k])
            sums, new_sums = new_sums, sums
            log_posterior = new_log_posterior
        else:
            assign(logits[k], old[n_terms + 1])
    _recentre(logits)


@compiled
def _climb(
    data: LogitData,
    logits: Array,
    k: int,
    sums: Array,
    prior_power: float,
    room: Array,
    scored: Array,
) -> float:
    """Take Newton's step in one component, halved until it gains, and return the gain."""
    n_terms, old = logits.shape[1], scored[0]
    before, step = _score(data, logits, k, sums, prior_power, room, old), old[n_terms]
    if not dot(step, step) > _LEAST_GAIN:
        return 0.0
    solve_transposed(old, step)
    length = min(1.0, _LONGEST_STEP / math.sqrt(dot(step, step)))
    for _ in range(_MOST_HALVINGS):
        add_scaled(logits[k], length, step)
        gain = _score(data, logits, k, sums, prior_power, room, scored[1]) - before
        if gain > 0:
            return gain
        assign(logits[k], old[n_terms + 1])
        length /= 2
    return 0.0


@callback
@allocating
def maximise(data: LogitData, logits: Matrix, allocation: Matrix, prior_power: float) -> None:
    """Climb in each component in turn."""
    size = len(logits)
    odds, room, scored = _new_workspace(data, logits)
    counts = _sum_slots(data, allocation, size, prior_power)
    sums = np.empty((size + 1, odds.shape[1]))
    for _ in range(_MOST_ROUNDS * (size > 1)):
        _sum_patterns(data, logits, counts, sums)
        gain = 0.0
        for k in range(size):
            _log_sum_others(odds, k, room[0], room[1])
            gain += _climb(data, logits, k, sums, prior_power, room, scored)
            _write_odds(data, logits[k], odds[k])
        if gain < _LEAST_GAIN:
            break
    _recentre(logits)
