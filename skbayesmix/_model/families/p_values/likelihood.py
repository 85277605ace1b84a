"""The compiled likelihood and priors of p-values: a uniform null, or else decreasing betas.

    p(row | k) = null + (1 - null) prod over columns j of Beta(p_j; a_kj, b_kj)

The engine's components are exchangeable, so the null is a part of each, and the log odds of its
share are a shared parameter. All columns are one block, whose ``theta`` is each logit(a), then each
log(b - 2). With a < 1 and b > 2 a density falls all the way, to zero at one, so no alternative can
pass for the null. Every row is one interval of ``_model/intervals/likelihood.py``. Its features are
those of a beta interval for each column in turn, and then the null's log density.
"""

import math

import numpy as np
from scipy.special import betaln

from skbayesmix._model.families.beta.intervals import (
    LOG_UNIT,
    N_INTERVAL_FEATURES,
    describe_distribution,
    log_probabilities,
)
from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.intervals.likelihood import SCORES, VALUE, IntervalSet, is_wanted
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import Struct, callback, compiled, hot
from skbayesmix._numerics.simd import WIDTH, larger, load, splat, store
from skbayesmix._numerics.special import TINY, score_normal, softplus
from skbayesmix._numerics.variates import draw_normal
from skbayesmix._typing import Matrix, Vector

MIN_B = 2.0  # the lower bound of an alternative's second shape
_LOGIT_A_PRIOR = (-0.5, 1.5**2)  # the mean and variance of a normal
_LOG_EXCESS_PRIOR = (1.5, 2.0**2)  # the mean and variance of a normal on log(b - MIN_B)
_NULL_PRIOR = (2.0, 1.0)  # the shapes of a beta prior on the null's share
_NULL_PRIOR_LOG_CONSTANT = -float(betaln(*_NULL_PRIOR))
# The prior is cut off here, nine standard deviations out, to keep continued fractions short.
_MAX_THETA = 20.0


class PValueData(Struct):
    """The settings of the likelihood. The p-values themselves are in the intervals' features."""

    n_features: int  # the number of columns of p-values
    tolerance: float  # the error allowed in the log density of a rounding interval
    far_tolerance: float  # the error allowed far out in a tail


@compiled
def _shapes(data: PValueData, blocks: Blocks, k: int, column: int) -> tuple[float, float]:
    """Return the beta shapes a and b of one column in the alternative of component k.

    A state outside the prior's support is rejected anyway, and gets harmless shapes.
    """
    logit_a = blocks.theta[k, 0, column]
    log_excess = blocks.theta[k, 0, data.n_features + column]
    if not max(abs(logit_a), abs(log_excess)) < _MAX_THETA:
        logit_a = 0.0
        log_excess = 0.0
    return 1.0 / (1.0 + math.exp(-logit_a)), MIN_B + math.exp(log_excess)


@callback
@hot
def integrate(
    data: PValueData,
    blocks: Blocks,
    k: int,
    intervals: IntervalSet,
    first: int,
    size: int,
    with_scores: bool,
    batch: Matrix,
) -> None:
    """Write the log densities of ``size`` rows, from ``first`` on, in component k with its null.

    The values go to ``batch[VALUE]``. With ``with_scores``, their gradients by ``theta`` go to the
    rows from ``batch[SCORES]`` on, and data rows of zero weight may be skipped.
    """
    n_features = data.n_features
    null_log_odds = blocks.shared[0, 0]

    # The alternative's term is log(1 - null) plus the beta log density of each column.
    for i in range(0, size, WIDTH):
        store(batch[VALUE], i, splat(-softplus(null_log_odds)))
    for j in range(n_features):
        a, b = _shapes(data, blocks, k, j)
        distribution = describe_distribution(a, b, with_scores)
        features = intervals.features[j * N_INTERVAL_FEATURES :]
        for i in range(0, size, WIDTH):
            if not is_wanted(batch, i, with_scores):
                continue
            value, by_a, by_b = log_probabilities(
                data, distribution, features, first + i, with_scores
            )
            log_unit = load(features[LOG_UNIT], first + i)
            store(batch[VALUE], i, load(batch[VALUE], i) + value - log_unit)
            if with_scores:
                store(batch[SCORES + j], i, a * (1.0 - a) * by_a)
                store(batch[SCORES + n_features + j], i, (b - MIN_B) * by_b)

    # Add the null's term, and multiply each score by the row's probability of the alternative.
    log_null_share = -softplus(-null_log_odds)
    for i in range(0, size, WIDTH):
        alternative = load(batch[VALUE], i)
        null = log_null_share + load(intervals.features[-1], first + i)
        value = larger(alternative, null) + log(1.0 + exp(-abs(alternative - null)))
        store(batch[VALUE], i, value)
        if with_scores:
            for p in range(2 * n_features):
                store(batch[SCORES + p], i, load(batch[SCORES + p], i) * exp(alternative - value))


@callback
def describe_row(
    data: PValueData, blocks: Blocks, k: int, j: int, row_information: Matrix, steps: Vector
) -> None:
    """Write the rough information in one row that is known to come from alternative k.

    Only the diagonal of ``row_information`` (2 n_features, 2 n_features) is written. No coordinate
    is a location, so ``steps`` stays zero.
    """
    for column in range(data.n_features):
        a, b = _shapes(data, blocks, k, column)
        b_index = data.n_features + column
        row_information[column, column] = (1.0 - a) ** 2 + TINY
        row_information[b_index, b_index] = a * (1.0 - MIN_B / b) ** 2 + TINY


@compiled
def _prior_moments(data: PValueData, p: int) -> tuple[float, float]:
    """Return the mean and variance of the normal prior on coordinate p of ``theta``."""
    return _LOGIT_A_PRIOR if p < data.n_features else _LOG_EXCESS_PRIOR


@callback
def score_prior(data: PValueData, blocks: Blocks) -> None:
    """Write ``log_prior``, ``gradient`` and ``prior_curvature`` for every component of ``blocks``.

    The log prior of the null's log odds goes to ``shared_log_prior``.
    """
    gradient = blocks.gradient
    curvature = blocks.prior_curvature
    for k in range(blocks.n_components):
        blocks.log_prior[k, 0] = 0.0
        for p in range(2 * data.n_features):
            x = blocks.theta[k, 0, p]
            value, gradient[k, 0, p], curvature[k, 0, p] = score_normal(x, _prior_moments(data, p))
            blocks.log_prior[k, 0] += value if abs(x) < _MAX_THETA else -np.inf
    log_odds = blocks.shared[0, 0]
    penalty = _NULL_PRIOR[0] * softplus(-log_odds) + _NULL_PRIOR[1] * softplus(log_odds)
    blocks.shared_log_prior[0] = _NULL_PRIOR_LOG_CONSTANT - penalty


@callback
def draw_prior(data: PValueData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Overwrite ``blocks.theta[k]``, the shapes of alternative k, with a draw from the prior."""
    for p in range(2 * data.n_features):
        blocks.theta[k, 0, p] = draw_normal(_prior_moments(data, p), rng)
