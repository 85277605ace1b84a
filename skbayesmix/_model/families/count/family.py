"""Components whose columns are independent negative binomial counts.

A count with mean m and dispersion a has the variance m + a m^2, so a Poisson has a = 0. A block's
``theta`` is (log m, log a), which are orthogonal. Each distinct count is one of the ``cells``.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import gammaln

from skbayesmix._model.families.base import Family, weighted_moments
from skbayesmix._model.families.common.marginals import CountMarginals
from skbayesmix._model.families.interface import Blocks, CompiledFamily
from skbayesmix._model.intervals.layout import (
    ColumnIntervals,
    cost_of_intervals,
    distinct_intervals,
    interval_fields,
    lay_out,
)
from skbayesmix._model.intervals.likelihood import NO_EXACT_VALUES, SCORES, VALUE, IntervalSet
from skbayesmix._numerics.jit import Struct, callback, compiled, hot
from skbayesmix._numerics.simd import WIDTH, load, store
from skbayesmix._numerics.special import TINY, log_rising_factorial, score_normal
from skbayesmix._numerics.variates import draw_normal
from skbayesmix._typing import Array, Array3D, Matrix, Parameters, Vector

LOG_MEAN, LOG_DISPERSION = range(2)  # the coordinates of a block
_COUNT, _LOG_FACTORIAL = range(2)  # the features of a cell
_MOST_LOG = 200.0  # of either; products of the two stay finite
_LEAST_SD = 2.0  # of either prior
_INTERVAL_COST = 4.0  # rough nanoseconds per count and component
MOST_COUNT = 1e12  # whose log probability is a difference of numbers that are right to 0.01


class CountData(Struct):
    """The prior. The rows are in the cells."""

    prior: Array3D  # (n_features, 2, 2): the mean and the variance of each coordinate


@compiled
def _law(blocks: Blocks, k: int, j: int) -> tuple[float, float]:
    """Return the mean, and the inverse of the dispersion."""
    return math.exp(blocks.theta[k, j, LOG_MEAN]), math.exp(-blocks.theta[k, j, LOG_DISPERSION])


@callback
@hot
def _integrate(
    data: CountData,
    blocks: Blocks,
    k: int,
    intervals: IntervalSet,
    first: int,
    size: int,
    with_scores: bool,
    batch: Matrix,
) -> None:
    (mean, order), log_mean = (
        _law(blocks, k, intervals.block),
        blocks.theta[k, intervals.block, LOG_MEAN],
    )
    growth, share = math.log1p(mean / order), order / (mean + order)
    for i in range(0, size, WIDTH):
        counts = load(intervals.features[_COUNT], first + i)
        rising, slope = log_rising_factorial(order, counts)
        value = rising - load(intervals.features[_LOG_FACTORIAL], first + i)
        store(batch[VALUE], i, value + counts * (log_mean - growth) - order * growth)
        if with_scores:
            by_mean = share * (counts - mean)
            store(batch[SCORES + LOG_MEAN], i, by_mean)
            store(batch[SCORES + LOG_DISPERSION], i, by_mean - order * (slope - growth))


@callback
def _describe_row(
    data: CountData, blocks: Blocks, k: int, j: int, unit: Matrix, steps: Vector
) -> None:
    """Write the information; that in the dispersion is right only in its limits."""
    mean, order = _law(blocks, k, j)
    excess, positive = mean / (mean + order), -math.expm1(-order * math.log1p(mean / order))
    unit[LOG_MEAN, LOG_MEAN] = order * excess + TINY
    unit[LOG_DISPERSION, LOG_DISPERSION] = excess * min(0.5 * excess, positive) + TINY


@callback
def _score_prior(data: CountData, blocks: Blocks) -> None:
    gradient, curvature = blocks.gradient, blocks.prior_curvature
    for k in range(blocks.n_components):
        for j in range(len(data.prior)):
            blocks.log_prior[k, j] = 0.0
            for p in range(2):
                x, moments = blocks.theta[k, j, p], (data.prior[j, p, 0], data.prior[j, p, 1])
                value, gradient[k, j, p], curvature[k, j, p] = score_normal(x, moments)
                blocks.log_prior[k, j] += value if abs(x) < _MOST_LOG else -np.inf


@callback
def _draw_prior(data: CountData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    for j in range(len(data.prior)):
        for p in range(2):
            blocks.theta[k, j, p] = draw_normal((data.prior[j, p, 0], data.prior[j, p, 1]), rng)


def default_prior(X: Array, counts: Array) -> Array:
    """Return normal priors: a mean that spans the column, and dispersions from none to much.

    A dispersion of one over the mean doubles the variance, so the second lies between that and one.
    """
    observed = ~np.isnan(X)
    means = (np.einsum("n,nj->j", counts, np.where(observed, X, 0.0)) + 0.5) / (counts @ observed)
    reach = np.log((np.fmax.reduce(X) + 0.5) / (np.fmin.reduce(X) + 0.5)) / 2
    size = np.log1p(means)
    of_mean = np.log(means), np.maximum(reach, _LEAST_SD) ** 2
    of_dispersion = -1 - size / 2, (_LEAST_SD + size / 4) ** 2
    return np.ascontiguousarray(np.transpose([of_mean, of_dispersion], (2, 0, 1)))


@dataclass(frozen=True)
class CountFamily(Family):
    """One block per column."""

    row_cost: ClassVar[float] = 0.0

    prior: Array  # see ``CountData``

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block of two parameters per column."""
        return len(self.prior), 2

    @property
    def fewest_rows(self) -> float:
        """None: the likelihood is bounded."""
        return 0.0

    def without_prior(self) -> Self:
        """Return the family itself."""
        return self

    def encode(self, X: Array) -> Array:
        """Return the counts."""
        return np.array(X, dtype=float)

    def log_jacobian(self, Z: Array) -> Array:
        """Return zeros: probabilities have no units."""
        return np.zeros(len(Z))

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the counts of some of the columns."""
        return type(self)(self.prior[columns]), Z[:, columns]

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return the law in the middle of the prior, which has about the column's value as mean."""
        return self, self.constrain(self.prior[None, ..., 0], self.initial_shared())

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Count the cells."""
        return 0.0, sum(cost_of_intervals(column, _INTERVAL_COST) for column in Z.T)

    def are_intervals(self, Z: Array) -> Array:
        """Mark the observed rows."""
        return ~self.all_missing(Z)

    def stand_apart(self, z: Array) -> Array:
        """Mark missing values, and zeros, below which a node might fall."""
        return ~(z > 0)

    def embed(self, Z: Array) -> Array:
        """Return the standardised logs of one plus the counts."""
        logs = np.ma.masked_invalid(np.log1p(Z))
        return np.asarray(((logs - logs.mean(axis=0)) / logs.std(axis=0)).filled(0.0))

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return the distinct counts, with the prior."""
        data, intervals, fields = CountData(prior=np.array(self.prior, order="C")), [], {}
        for j, (values, index) in enumerate(map(distinct_intervals, np.maximum(Z.T, 0.0))):
            if values.size:
                intervals.append(ColumnIntervals(j, np.array([values, gammaln(values + 1)]), index))
        if intervals:
            functions = {"integrate": _integrate, "describe_row": _describe_row}
            sets, rows = lay_out(intervals, density_caps)
            fields = interval_fields(sets, rows, data=data, has_information=True, **functions)
        return CompiledFamily(
            data=data,
            n_blocks=len(self.prior),
            block_size=2,
            **NO_EXACT_VALUES,
            score_prior=_score_prior,
            draw_prior=_draw_prior,
            **fields,
        )

    def start(self, Z: Array, weights: Array) -> Array:
        """Match means and variances, with some dispersion even where the rows show none."""
        means, variances = weighted_moments(Z, weights)
        means += 0.5 / (1 + weights.sum(axis=1, keepdims=True))
        return np.log(np.stack([means, np.maximum(variances / means - 1, 0.1) / means], axis=-1))

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the means and the dispersions."""
        means, dispersions = np.exp(np.moveaxis(theta, -1, 0).copy())
        return {"means": means, "dispersions": dispersions}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return their logs."""
        both = np.stack([parameters["means"], parameters["dispersions"]], axis=-1)
        return np.log(np.maximum(both, np.exp(-_MOST_LOG))), self.initial_shared()

    def marginals(self, parameters: Parameters, column: int) -> CountMarginals:
        """Return a column's law in each component."""
        return CountMarginals(*(parameters[n][..., column, None] for n in ("means", "dispersions")))

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's probability of the nearest count."""
        laws, counts = self.marginals(parameters, column), np.rint(x)
        return laws.cdf(counts) - laws.cdf(counts - 1)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw Poisson variates whose rates are gamma variates."""
        dispersions = parameters["dispersions"]
        rates = parameters["means"] * dispersions * rng.gamma(1 / dispersions)
        return np.minimum(rng.poisson(np.minimum(rates, MOST_COUNT)), MOST_COUNT)
