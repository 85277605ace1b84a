"""The compiled likelihood and prior of independent negative binomial columns.

With the mean m and the *order* r, which is one over the dispersion, a count x has the probability

    Gamma(r + x) / (Gamma(r) x!) * (m / (m + r))^x * (r / (m + r))^r.

The counts are handled by ``_model/intervals/likelihood.py``, as if each were a rounding interval.
That module scores a repeated count only once, and calls ``integrate`` and ``describe_row``.
"""

import math

import numpy as np

from skbayesmix._model.families.interface import Blocks
from skbayesmix._model.intervals.likelihood import SCORES, VALUE, IntervalSet
from skbayesmix._numerics.jit import Struct, callback, compiled, hot
from skbayesmix._numerics.simd import WIDTH, load, store
from skbayesmix._numerics.special import TINY, log_rising_factorial, score_normal
from skbayesmix._numerics.variates import draw_normal
from skbayesmix._typing import Array3D, Matrix, Vector

# The coordinates of a block.
LOG_MEAN = 0
LOG_DISPERSION = 1
# The rows of ``IntervalSet.features``, which describe each distinct count.
_COUNT = 0
_LOG_FACTORIAL = 1
# The limit on the absolute value of each coordinate, so that products of the two parameters stay
# finite.
MAX_LOG_PARAMETER = 200.0


class CountData(Struct):
    """The prior. The rows are held by the family's ``IntervalLikelihood``."""

    prior: Array3D  # (n_features, 2, 2): the mean and the variance of each coordinate


@compiled
def _mean_and_order(blocks: Blocks, k: int, j: int) -> tuple[float, float]:
    """Return the mean of column j in component k, and its order, which is 1 / dispersion."""
    return math.exp(blocks.theta[k, j, LOG_MEAN]), math.exp(-blocks.theta[k, j, LOG_DISPERSION])


@callback
@hot
def integrate(
    data: CountData,
    blocks: Blocks,
    k: int,
    intervals: IntervalSet,
    first: int,
    size: int,
    with_scores: bool,
    batch: Matrix,
) -> None:
    """Write the negative binomial log probabilities of some counts in component k.

    The counts are the ``size`` entries of ``intervals`` from index ``first`` on. Their log
    probabilities go to the row ``batch[VALUE]``. If ``with_scores``, the derivatives by the log
    mean and the log dispersion go to the two rows from ``batch[SCORES]`` on.
    """
    mean, order = _mean_and_order(blocks, k, intervals.block)
    log_mean = blocks.theta[k, intervals.block, LOG_MEAN]
    log_inflation = math.log1p(mean / order)  # the log of the variance over the mean
    inverse_inflation = order / (mean + order)
    for i in range(0, size, WIDTH):
        counts = load(intervals.features[_COUNT], first + i)
        log_rising, digamma_difference = log_rising_factorial(order, counts)
        value = log_rising - load(intervals.features[_LOG_FACTORIAL], first + i)
        store(batch[VALUE], i, value + counts * (log_mean - log_inflation) - order * log_inflation)
        if with_scores:
            by_mean = inverse_inflation * (counts - mean)
            store(batch[SCORES + LOG_MEAN], i, by_mean)
            by_dispersion = by_mean - order * (digamma_difference - log_inflation)
            store(batch[SCORES + LOG_DISPERSION], i, by_dispersion)


@callback
def describe_row(
    data: CountData, blocks: Blocks, k: int, j: int, unit: Matrix, steps: Vector
) -> None:
    """Write the Fisher information of one count in component k and column j to ``unit`` (2, 2).

    The information is diagonal. Its entry for the log dispersion has no closed form, and the value
    here is right only in the limits. ``steps`` is left at zero, as counts are not rounded.
    """
    mean, order = _mean_and_order(blocks, k, j)
    excess = mean / (mean + order)  # the fraction of the variance that a Poisson would lack
    probability_positive = -math.expm1(-order * math.log1p(mean / order))
    unit[LOG_MEAN, LOG_MEAN] = order * excess + TINY
    unit[LOG_DISPERSION, LOG_DISPERSION] = excess * min(0.5 * excess, probability_positive) + TINY


@callback
def score_prior(data: CountData, blocks: Blocks) -> None:
    """Write each block's log prior, gradient and curvature, for independent normal coordinates.

    The log prior is -inf where a coordinate is beyond ``MAX_LOG_PARAMETER``.
    """
    for k in range(blocks.n_components):
        for j in range(len(data.prior)):
            blocks.log_prior[k, j] = 0.0
            for p in range(2):
                coordinate = blocks.theta[k, j, p]
                moments = (data.prior[j, p, 0], data.prior[j, p, 1])
                value, gradient, curvature = score_normal(coordinate, moments)
                blocks.gradient[k, j, p] = gradient
                blocks.prior_curvature[k, j, p] = curvature
                blocks.log_prior[k, j] += value if abs(coordinate) < MAX_LOG_PARAMETER else -np.inf


@callback
def draw_prior(data: CountData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Overwrite ``theta[k]`` with log means and log dispersions drawn from their normal priors."""
    for j in range(len(data.prior)):
        for p in range(2):
            blocks.theta[k, j, p] = draw_normal((data.prior[j, p, 0], data.prior[j, p, 1]), rng)
