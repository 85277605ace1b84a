"""The compiled functions of the multinomial logit weights of ``logit``.

Rows with equal terms share a *pattern*, and an allocation is summed over each pattern. The first
pattern is the typical row, whose covariates' terms are zero. The Dirichlet(a) prior of that row's
weights equals the likelihood of a count of a on that row in every component.

Given the other components, one component's logits are those of a logistic regression with an
offset: its rows against the rest. With that posterior's gradient g and information I, a step of
length s proposes

    logits + s I^-1 g + a normal with covariance s (2 - s) I^-1,

which for s = 1 is the weighted least squares proposal of Gamerman (1997). Components take their
turns in a random order, so that the whole update is reversible and treats all labels alike.

A row that lacks a covariate has several patterns, its *completions*, and its weights are the mean
of theirs. Its allocation to a component is shared among the completions in proportion to that
component's weight in each, as in an E-step. Those sums give the exact gradient (Fisher's identity),
and so a proposal. They depend on the logits, so a step sums again at its end, and is accepted by
the exact posterior.

A *slot* is either a pattern or an incomplete row. The patterns come first.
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

# Half the proposals have the length s = 1. The others are log-uniform between this length and one,
# for where the posterior is far from normal.
_MIN_STEP_LENGTH = 0.02
# An M-step makes at most so many rounds over the components.
_MAX_ROUNDS = 3
# An M-step stops at a gain in the log posterior below this value.
_MIN_GAIN = 1e-10
# The largest Euclidean length of a Newton step in one component's logits.
_MAX_NEWTON_STEP = 4.0
# The number of times that a Newton step is tried, at half the length each time.
_MAX_HALVINGS = 12


class LogitData(Struct):
    """The rows' patterns of covariates, and the prior of the logits."""

    terms: Matrix  # (n_terms, n_patterns): each pattern's terms, the first of which is one
    term_indices: IntVector  # (n_terms,): 0, 1, 2, ..., for the products that take row indices
    # (n_rows,): a complete row's pattern, or else n_patterns plus its index in ``completions``
    slots: IntVector
    completions: IntMatrix  # (n_incomplete, n_completions): the patterns of each incomplete row
    probabilities: Matrix  # (n_incomplete, n_completions): of those patterns, given the row
    concentration: float  # of the Dirichlet prior of the typical row's weights
    slope_sd: float  # of the normal prior of each slope


@hot
def _log_sum_others(log_odds: Array, k: int, result: Array, workspace: Array) -> None:
    """Write the log-sum-exp of all rows of ``log_odds`` (n_components, n_patterns) but row k.

    ``result`` and ``workspace`` are (n_patterns,). With k = n_components, no row is left out.
    """
    fill(result, -np.inf)
    fill(workspace, 0.0)
    for other in range(len(log_odds)):
        if other != k:
            row = log_odds[other]
            for p in range(result.size):
                result[p] = row[p] if row[p] > result[p] else result[p]
    for other in range(len(log_odds)):
        if other != k:
            row = log_odds[other]
            for p in range(result.size):
                workspace[p] += exp(row[p] - result[p])
    for p in range(result.size):
        result[p] += log(workspace[p])


@compiled
def _write_log_odds(data: LogitData, logits: Array, result: Array) -> None:
    """Write one component's unnormalised log weight in each pattern to ``result`` (n_patterns,).

    That is the dot product of the component's ``logits`` (n_terms,) and the pattern's terms.
    """
    fill(result, 0.0)
    add_combinations(result, logits, data.terms, data.term_indices, 0)


@allocating
def _log_weights(data: LogitData, logits: Array) -> Array:
    """Return each component's normalised log weight in each pattern, (n_components, n_patterns)."""
    n_components = len(logits)
    memory = np.empty((n_components + 2, data.terms.shape[1]))
    log_weights = memory[:n_components]
    log_normalisers = memory[n_components]
    for k in range(n_components):
        _write_log_odds(data, logits[k], log_weights[k])
    _log_sum_others(log_weights, n_components, log_normalisers, memory[n_components + 1])
    for k in range(n_components):
        add_scaled(log_weights[k], -1.0, log_normalisers)
    return log_weights


@hot
def _exponentiate(values: Array) -> None:
    """Replace each entry of a vector by its exponential, in place."""
    for p in range(values.size):
        values[p] = exp(values[p])


@hot
def _gather(values: Array, slots: Array, result: Array) -> None:
    """Write ``values[slots[i]]`` to ``result[i]`` for each row i."""
    for i in range(slots.size):
        result[i] = values[np.uint64(slots[i])]


@hot
def _scatter(values: Array, slots: Array, sums: Array) -> None:
    """Add ``values[i]`` to ``sums[slots[i]]`` for each row i."""
    for i in range(slots.size):
        sums[np.uint64(slots[i])] += values[i]


@hot
def _average_completions(data: LogitData, weights: Array, result: Array) -> None:
    """Write one component's weight in each incomplete row to ``result`` (n_incomplete,).

    That weight is the mean of the component's ``weights`` (n_patterns,) over the row's completions.
    """
    completions = data.completions
    probabilities = data.probabilities
    for row in range(len(completions)):
        mean = TINY
        for m in range(completions.shape[1]):
            mean += probabilities[row, m] * weights[np.uint64(completions[row, m])]
        result[row] = mean


@allocating
def _sum_slots(data: LogitData, allocation: Array, n_components: int, prior_power: float) -> Array:
    """Sum an allocation over the rows of each slot, and return counts (n_components, n_slots).

    A slot is a pattern or an incomplete row. The Dirichlet prior counts as rows of pattern 0.
    """
    counts = np.empty((n_components, data.terms.shape[1] + len(data.completions)))
    for k in range(n_components):
        fill(counts[k], 0.0)
        counts[k, 0] = prior_power * data.concentration
        _scatter(allocation[k], data.slots, counts[k])
    return counts


@hot
def _share_out(data: LogitData, counts: Array, weights: Array, means: Array, sums: Array) -> float:
    """Share one component's incomplete rows among their completions; return their log-likelihood.

    ``counts`` and ``means``, both (n_incomplete,), are the component's count and weight in each
    incomplete row. ``weights`` (n_patterns,) is its weight in each pattern. Each count is added to
    ``sums`` (n_patterns,), in proportion to the completions' posterior probabilities.
    """
    completions = data.completions
    probabilities = data.probabilities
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
    """Write each component's expected count in each pattern, given its ``counts`` in each slot.

    ``counts`` is (n_components, n_slots). ``sums`` is (n_components + 1, n_patterns), and its last
    row gets the totals of all components. If any row is incomplete, return the log-likelihood of
    the counts under ``logits``. Otherwise no caller needs that value, and zero is returned.
    """
    n_components = len(logits)
    n_patterns = data.terms.shape[1]
    log_likelihood = 0.0
    for k in range(n_components):
        assign(sums[k], counts[k][:n_patterns])
    if len(data.completions):
        weights = _log_weights(data, logits)  # each row is exponentiated in its turn
        means = np.empty(len(data.completions))
        for k in range(n_components):
            log_likelihood += dot(sums[k], weights[k])
            _exponentiate(weights[k])
            _average_completions(data, weights[k], means)
            incomplete = counts[k][n_patterns:]
            log_likelihood += _share_out(data, incomplete, weights[k], means, sums[k])
    fill(sums[n_components], 0.0)
    for k in range(n_components):
        add_scaled(sums[n_components], 1.0, sums[k])
    return log_likelihood


@compiled
def _mean_slope(logits: Array, q: int) -> float:
    """Return the mean over the components of column q of ``logits`` (n_components, n_terms)."""
    result = 0.0
    for k in range(len(logits)):
        result += logits[k, q] / len(logits)
    return result


@callback
@allocating
def write_log_weights(data: LogitData, logits: Matrix, result: Matrix) -> None:
    """Write each component's log weight in each row to ``result`` (n_components, n_rows).

    A row that lacks a covariate gets the mean of the weights of its completions.
    """
    by_pattern = _log_weights(data, logits)
    n_patterns = data.terms.shape[1]
    by_slot = np.empty(n_patterns + len(data.completions))
    for k in range(len(logits)):
        assign(by_slot[:n_patterns], by_pattern[k])
        if len(data.completions):
            _exponentiate(by_pattern[k])
            _average_completions(data, by_pattern[k], by_slot[n_patterns:])
            for slot in range(n_patterns, by_slot.size):
                by_slot[slot] = math.log(by_slot[slot])
        _gather(by_slot, data.slots, result[k])


@kernel
@allocating
def average_weights(
    data: LogitData, logits: Array3D, shares: Vector, span: tuple[int, int], result: Matrix
) -> None:
    """Write the weights averaged over the patterns, for the draws in ``range(*span)``.

    ``logits`` is (n_draws, n_components, n_terms), ``shares`` (n_patterns,) weights the patterns,
    and ``result`` is (n_draws, n_components).
    """
    for s in range(span[0], span[1]):
        weights = _log_weights(data, logits[s])
        for k in range(len(weights)):
            _exponentiate(weights[k])
            result[s, k] = dot(weights[k], shares)


@compiled
def _log_prior_of_slopes(data: LogitData, logits: Array) -> float:
    """Return the normalised log prior of the slopes' differences from those of the last component.

    The slopes are independent normals, so one term's differences have covariance sd^2 (I + 11').
    """
    n_components, n_terms = logits.shape
    sd = data.slope_sd
    value = 0.0
    for q in range(1, n_terms):
        mean = _mean_slope(logits, q)
        value -= (n_components - 1) * (LOG_SQRT_2PI + math.log(sd)) + 0.5 * math.log(n_components)
        for k in range(n_components):
            value -= 0.5 * ((logits[k, q] - mean) / sd) ** 2
    return value


@callback
def log_prior(data: LogitData, logits: Matrix) -> float:
    """Return the logits' log prior: Dirichlet for the typical row's weights, normal for slopes."""
    return log_dirichlet(data.concentration, logits) + _log_prior_of_slopes(data, logits)


@callback
@allocating
def differentiate(
    data: LogitData, logits: Matrix, allocation: Matrix, prior_power: float, result: Matrix
) -> None:
    """Write the log posterior's gradient by the logits, given an allocation, to ``result``.

    ``result`` is (n_components, n_terms). The likelihood contributes each pattern's terms times
    the component's count there beyond the count that its weight would lead one to expect.
    """
    n_components, n_terms = logits.shape
    sums = np.empty((n_components + 1, data.terms.shape[1]))
    _sum_patterns(data, logits, _sum_slots(data, allocation, n_components, prior_power), sums)
    weights = _log_weights(data, logits)
    for k in range(n_components):
        _exponentiate(weights[k])
        for p in range(sums.shape[1]):
            sums[k, p] -= sums[n_components, p] * weights[k, p]
        for q in range(n_terms):
            shrinkage = (logits[k, q] - _mean_slope(logits, q)) / data.slope_sd**2 if q else 0.0
            result[k, q] = dot(sums[k], data.terms[q]) - prior_power * shrinkage


@hot
def _score_patterns(
    log_odds: Array, successes: Array, trials: Array, values: Array, variances: Array
) -> None:
    """Evaluate a binomial likelihood in each pattern. All arrays are (n_patterns,).

    ``values`` gets the log-likelihoods, and ``variances`` gets the variances of the counts.
    ``log_odds`` is overwritten by the residuals: the successes minus their expected number.
    """
    for p in range(log_odds.size):
        x = log_odds[p]
        rarer_odds = exp(-abs(x))  # of the less probable outcome, so they cannot overflow
        commoner_probability = 1.0 / (1.0 + rarer_odds)
        coefficient = successes[p] - trials[p] if x > 0 else successes[p]
        values[p] = coefficient * x - trials[p] * log_one_plus(rarer_odds)
        variances[p] = trials[p] * rarer_odds * commoner_probability * commoner_probability
        n_rarer = trials[p] * rarer_odds * commoner_probability
        log_odds[p] = successes[p] - trials[p] + n_rarer if x > 0 else successes[p] - n_rarer


@hot
def _multiply(result: Array, left: Array, right: Array) -> None:
    """Write the elementwise product of the vectors ``left`` and ``right`` to ``result``."""
    for p in range(result.size):
        result[p] = left[p] * right[p]


@allocating
def _new_workspace(data: LogitData, logits: Array) -> tuple[Array, Array, Array]:
    """Return the components' log odds (n_components, n_patterns), and memory for ``_score``.

    The memory is one workspace (4, n_patterns), and two results (2, n_terms + 2, n_terms).
    """
    n_components, n_terms = logits.shape
    n_patterns = data.terms.shape[1]
    log_odds = np.empty((n_components, n_patterns))
    for k in range(n_components):
        _write_log_odds(data, logits[k], log_odds[k])
    return log_odds, np.empty((4, n_patterns)), np.empty((2, n_terms + 2, n_terms))


@compiled
def _score(
    data: LogitData,
    logits: Array,
    k: int,
    sums: Array,
    prior_power: float,
    workspace: Array,
    result: Array,
) -> float:
    """Return the log posterior of component k's logits given the others, up to a constant.

    ``sums`` (n_components + 1, n_patterns) holds each component's counts, and then their totals.
    Row 0 of ``workspace`` (4, n_patterns) must hold the log-sum-exp of the other components' log
    odds. The first n_terms rows of ``result`` (n_terms + 2, n_terms) get the Cholesky factor L of
    the information. The next row gets L^-1 times the gradient, and the last a copy of the logits.
    """
    n_components, n_terms = logits.shape
    terms = data.terms
    log_odds = workspace[1]
    values = workspace[2]
    variances = workspace[3]
    factor = result[:n_terms]
    gradient = result[n_terms]
    assign(result[n_terms + 1], logits[k])
    _write_log_odds(data, logits[k], log_odds)
    add_scaled(log_odds, -1.0, workspace[0])
    _score_patterns(log_odds, sums[k], sums[n_components], values, variances)
    residuals = log_odds  # which the call above has overwritten
    value = total(values)
    precision = prior_power / data.slope_sd**2
    # Where a weight is tiny, its log has an exponential tail, which no curvature shows.
    min_information = prior_power * min(data.concentration, 1.0) ** 2
    for q in range(n_terms):
        _multiply(values, variances, terms[q])
        fill(factor[q], 0.0)
        add_dots(factor[q], values, terms, data.term_indices[: q + 1], 0)
        offset = logits[k, q] - _mean_slope(logits, q) if q else 0.0
        value -= 0.5 * precision * offset * offset * n_components / (n_components - 1)
        gradient[q] = dot(residuals, terms[q]) - precision * offset
        factor[q, q] += precision * (n_components - 1) / n_components if q else min_information
    factorise(factor)
    solve_lower(factor, gradient)
    return value


@compiled
def _log_proposal(origin: Array, end: Array, length: float) -> float:
    """Return the log density of proposing one component's logits, up to a constant.

    ``origin`` and ``end`` (n_terms + 2, n_terms) are what ``_score`` wrote for the current and the
    proposed logits: the information's factor, the whitened gradient, and the logits. The proposal
    is ``length`` times a Newton step, plus normal noise of ``length * (2 - length)`` times the
    inverse information as its covariance.
    """
    n_terms = origin.shape[1]
    value = 0.0
    for q in range(n_terms):
        noise = -length * origin[n_terms, q]
        for r in range(q, n_terms):
            noise += origin[r, q] * (end[n_terms + 1, r] - origin[n_terms + 1, r])
        value += math.log(origin[q, q]) - 0.5 * noise * noise / (length * (2.0 - length))
    return value


@compiled
def _recentre(logits: Array) -> None:
    """Normalise the typical row's log weights and centre each slope, in place.

    The shifts are common to all components, so no row's weights change.
    """
    log_normalise(logits, len(logits))
    for q in range(1, logits.shape[1]):
        mean = _mean_slope(logits, q)
        for k in range(len(logits)):
            logits[k, q] -= mean


@callback
@allocating
def update(data: LogitData, logits: Matrix, allocation: Matrix, rng: np.random.Generator) -> None:
    """Take a Metropolis-Hastings step in each component's logits in place, given an allocation.

    The components come in random order, and each proposal is a noisy Newton step of random length.
    """
    n_components, n_terms = logits.shape
    if n_components == 1:
        return
    log_odds, workspace, scores = _new_workspace(data, logits)
    current = scores[0]
    proposed = scores[1]
    step = np.empty(n_terms)
    counts = _sum_slots(data, allocation, n_components, 1.0)
    sums = np.empty((n_components + 1, log_odds.shape[1]))
    # Only with incomplete rows do the sums depend on the logits, and is this log posterior used.
    has_incomplete = len(data.completions) > 0
    log_posterior = _sum_patterns(data, logits, counts, sums) + _log_prior_of_slopes(data, logits)
    new_sums = np.empty(sums.shape) if has_incomplete else sums
    new_log_posterior = log_posterior

    order = np.empty(n_components, np.int64)
    for k in range(n_components):
        order[k] = k
        other = random_index(k + 1, rng)
        order[k], order[other] = order[other], order[k]

    for turn in range(n_components):
        k = order[turn]
        length = min(1.0, _MIN_STEP_LENGTH ** (2.0 * uniform(rng) - 1.0))
        _log_sum_others(log_odds, k, workspace[0], workspace[1])
        log_ratio = -_score(data, logits, k, sums, 1.0, workspace, current)
        noise_sd = math.sqrt(length * (2.0 - length))
        for q in range(n_terms):
            step[q] = length * current[n_terms, q] + noise_sd * normal(rng)
        solve_transposed(current, step)
        add_scaled(logits[k], 1.0, step)
        if has_incomplete:
            new_log_posterior = _sum_patterns(data, logits, counts, new_sums)
            new_log_posterior += _log_prior_of_slopes(data, logits)
        log_ratio += _score(data, logits, k, new_sums, 1.0, workspace, proposed)
        if has_incomplete:  # the two scores are then of different sums, and cannot be compared
            log_ratio = new_log_posterior - log_posterior
        log_backward = _log_proposal(proposed, current, length)
        log_ratio += log_backward - _log_proposal(current, proposed, length)
        if log_ratio > log_uniform(rng):
            _write_log_odds(data, logits[k], log_odds[k])
            sums, new_sums = new_sums, sums
            log_posterior = new_log_posterior
        else:
            assign(logits[k], current[n_terms + 1])
    _recentre(logits)


@compiled
def _newton_step(
    data: LogitData,
    logits: Array,
    k: int,
    sums: Array,
    prior_power: float,
    workspace: Array,
    scores: Array,
) -> float:
    """Take a Newton step in component k's logits in place, and return the log posterior's gain.

    The step is halved until it gains, and is undone if it never does. ``sums`` and ``workspace``
    are as in ``_score``, and ``scores`` is memory for two results of that function.
    """
    n_terms = logits.shape[1]
    current = scores[0]
    before = _score(data, logits, k, sums, prior_power, workspace, current)
    step = current[n_terms]  # the whitened gradient, until it is solved for the step
    if not dot(step, step) > _MIN_GAIN:
        return 0.0
    solve_transposed(current, step)
    length = min(1.0, _MAX_NEWTON_STEP / math.sqrt(dot(step, step)))
    for _ in range(_MAX_HALVINGS):
        add_scaled(logits[k], length, step)
        gain = _score(data, logits, k, sums, prior_power, workspace, scores[1]) - before
        if gain > 0:
            return gain
        assign(logits[k], current[n_terms + 1])
        length /= 2
    return 0.0


@callback
@allocating
def maximise(data: LogitData, logits: Matrix, allocation: Matrix, prior_power: float) -> None:
    """Raise the logits' log posterior given an allocation, by changing the logits in place.

    This M-step makes a few rounds, with a Newton step in each component in turn.
    """
    n_components = len(logits)
    log_odds, workspace, scores = _new_workspace(data, logits)
    counts = _sum_slots(data, allocation, n_components, prior_power)
    sums = np.empty((n_components + 1, log_odds.shape[1]))
    n_rounds = _MAX_ROUNDS if n_components > 1 else 0
    for _ in range(n_rounds):
        _sum_patterns(data, logits, counts, sums)
        gain = 0.0
        for k in range(n_components):
            _log_sum_others(log_odds, k, workspace[0], workspace[1])
            gain += _newton_step(data, logits, k, sums, prior_power, workspace, scores)
            _write_log_odds(data, logits[k], log_odds[k])
        if gain < _MIN_GAIN:
            break
    _recentre(logits)
