"""The compiled likelihood and priors of p-values: a uniform null, or else decreasing betas.

    p(row | k) = null + (1 - null) prod over columns j of Beta(p_j; a_kj, b_kj)

The engine's components are exchangeable, so the null is a part of each, and the log odds of its
share are a shared parameter. All columns are one block, whose ``theta`` is each logit(a), then each
log(b - 2). With a < 1 and b > 2 a density falls all the way, to zero at one, so no alternative can
pass for the null. Every row is one of the ``cells``, whose features are the beta's for each column
in turn, and then the null's log density.
"""

import math

import numpy as np
from scipy.special import betaln

from skbayesmix._model.families.beta.intervals import (
    LOG_UNIT,
    N_FEATURES,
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

LEAST_B = 2.0
_LOGIT_A_PRIOR, _LOG_EXCESS_PRIOR = (-0.5, 1.5**2), (1.5, 2.0**2)  # means and variances
_NULL_PRIOR = (2.0, 1.0)  # the shapes of a beta
_LOG_NULL_CONSTANT = -float(betaln(*_NULL_PRIOR))
_MOST_THETA = 20.0  # nine sds out; it keeps the betas' continued fractions short


class PValueData(Struct):
    """What the cells need, as in ``BetaData``."""

    n_features: int
    tolerance: float
    far_tolerance: float


@compiled
def _shapes(data: PValueData, blocks: Blocks, k: int, j: int) -> tuple[float, float]:
    """Return a and b. A state outside the prior's support only needs harmless ones."""
    logit, log_excess = blocks.theta[k, 0, j], blocks.theta[k, 0, data.n_features + j]
    if not max(abs(logit), abs(log_excess)) < _MOST_THETA:
        logit = log_excess = 0.0
    return 1.0 / (1.0 + math.exp(-logit)), LEAST_B + math.exp(log_excess)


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
    """See ``IntervalData``."""
    n_features, log_odds = data.n_features, blocks.shared[0, 0]
    for i in range(0, size, WIDTH):
        store(batch[VALUE], i, splat(-softplus(log_odds)))
    for j in range(n_features):
        a, b = _shapes(data, blocks, k, j)
        law, own = describe_distribution(a, b, with_scores), intervals.features[j * N_FEATURES :]
        for i in range(0, size, WIDTH):
            if not is_wanted(batch, i, with_scores):
                continue
            value, by_a, by_b = log_probabilities(data, law, own, first + i, with_scores)
            store(batch[VALUE], i, load(batch[VALUE], i) + value - load(own[LOG_UNIT], first + i))
            if with_scores:
                store(batch[SCORES + j], i, a * (1.0 - a) * by_a)
                store(batch[SCORES + n_features + j], i, (b - LEAST_B) * by_b)
    log_null = -softplus(-log_odds)
    for i in range(0, size, WIDTH):
        alternative, null = (
            load(batch[VALUE], i),
            log_null + load(intervals.features[-1], first + i),
        )
        value = larger(alternative, null) + log(1.0 + exp(-abs(alternative - null)))
        store(batch[VALUE], i, value)
        for p in range(2 * n_features * with_scores):
            store(batch[SCORES + p], i, load(batch[SCORES + p], i) * exp(alternative - value))


@callback
def describe_row(
    data: PValueData, blocks: Blocks, k: int, j: int, unit: Matrix, steps: Vector
) -> None:
    """Write the rough information in one row that is known to be no null."""
    for column in range(data.n_features):
        (a, b), second = _shapes(data, blocks, k, column), data.n_features + column
        unit[column, column] = (1.0 - a) ** 2 + TINY
        unit[second, second] = a * (1.0 - LEAST_B / b) ** 2 + TINY


@compiled
def _moments(data: PValueData, p: int) -> tuple[float, float]:
    return _LOGIT_A_PRIOR if p < data.n_features else _LOG_EXCESS_PRIOR


@callback
def score_prior(data: PValueData, blocks: Blocks) -> None:
    """See ``CompiledFamily``."""
    gradient, curvature, log_odds = blocks.gradient, blocks.prior_curvature, blocks.shared[0, 0]
    for k in range(blocks.n_components):
        blocks.log_prior[k, 0] = 0.0
        for p in range(2 * data.n_features):
            x = blocks.theta[k, 0, p]
            value, gradient[k, 0, p], curvature[k, 0, p] = score_normal(x, _moments(data, p))
            blocks.log_prior[k, 0] += value if abs(x) < _MOST_THETA else -np.inf
    of_shares = _NULL_PRIOR[0] * softplus(-log_odds) + _NULL_PRIOR[1] * softplus(log_odds)
    blocks.shared_log_prior[0] = _LOG_NULL_CONSTANT - of_shares


@callback
def draw_prior(data: PValueData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """See ``CompiledFamily``."""
    for p in range(2 * data.n_features):
        blocks.theta[k, 0, p] = draw_normal(_moments(data, p), rng)
