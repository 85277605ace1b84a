"""Components whose columns are independent Bernoulli variables. ``theta`` is the logit of each."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import betaln, expit, logit

from skbayesmix._model.families.bernoulli.counts import empty_counts
from skbayesmix._model.families.bernoulli.indicators import row_keys, to_indicators
from skbayesmix._model.families.common.lookup import (
    BASE,
    EXTRA_ROWS,
    SlotRows,
    add_up_rows,
    count_slots,
)
from skbayesmix._model.families.conjugate import ClassStatistics, ConjugateFamily
from skbayesmix._model.families.interface import Blocks, CompiledFamily
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.grouping import group_rows
from skbayesmix._numerics.jit import Struct, allocating, callback, hot, inlined, kernel
from skbayesmix._numerics.linear import fill, flat, total
from skbayesmix._numerics.variates import log_gamma_variate
from skbayesmix._typing import Array, Array3D, Matrix, Parameters, Strided3D, Vector

_SMALLEST_MEAN = 1e-16  # a probability that rounded to 0 or 1 still gives finite scores
_LEAST_SHAPE = 0.02  # of the default prior
_COLUMNS_WITH_UNIFORM_PRIOR = 16  # up to so many, where the number of classes has a prior
_ONES, _ZEROS = range(2)  # the weighted sums


class BernoulliData(Struct):
    """Rows as indicators, and the prior."""

    rows: SlotRows
    prior: Matrix  # (2, n_features): the beta prior's two shapes
    log_normalisers: Vector  # (n_features,)


@inlined
def _softplus(x: float) -> float:
    return (x if x > 0.0 else 0.0) + log(1.0 + exp(-abs(x)))


@callback
@allocating
@hot
def _add_log_densities(data: BernoulliData, blocks: Blocks, result: Matrix) -> None:
    """Start from the log probability of an all-zero row, and correct it at each indicator."""
    n_components, n_features, table = blocks.n_components, data.prior.shape[1], blocks.scratch
    surprises = np.empty(n_features)  # minus the log probability of a zero
    for k in range(n_components):
        for j in range(n_features):
            table[j, k] = surprises[j] = blocks.theta[k, j, 0]
        for j in range(n_features):
            surprises[j] = _softplus(surprises[j])
        for j in range(n_features):
            table[n_features + j, k] = surprises[j]
        table[BASE, k] = -total(surprises)
    add_up_rows(data.rows, table, result[:n_components])


@callback
@hot
def _sum_rows(data: BernoulliData, blocks: Blocks, allocation: Matrix) -> None:
    n_components, n_features, counts = blocks.n_components, data.prior.shape[1], blocks.scratch
    count_slots(data.rows, allocation[:n_components], counts)
    for k in range(n_components):
        size, sums = total(allocation[k]), blocks.sums[k]
        for j in range(n_features):
            sums[j, _ONES] = counts[j, k]
            sums[j, _ZEROS] = size - counts[j, k] - counts[n_features + j, k]


@callback
@hot
def _score_sums(data: BernoulliData, blocks: Blocks, with_information: bool) -> None:
    for k in range(blocks.n_components):
        for j in range(data.prior.shape[1]):
            logit, ones = blocks.theta[k, j, 0], blocks.sums[k, j, _ONES]
            size, surprise = ones + blocks.sums[k, j, _ZEROS], _softplus(logit)
            blocks.log_likelihood[k, j] = ones * logit - size * surprise
            blocks.gradient[k, j, 0] += ones - size * exp(logit - surprise)
            if with_information:
                blocks.information[k, j, 0, 0] += size * exp(logit - 2.0 * surprise)


@callback
@hot
def _score_prior(data: BernoulliData, blocks: Blocks) -> None:
    for k in range(blocks.n_components):
        for j in range(data.prior.shape[1]):
            logit, a, b = blocks.theta[k, j, 0], data.prior[_ONES, j], data.prior[_ZEROS, j]
            surprise = _softplus(logit)
            blocks.log_prior[k, j] = a * logit - (a + b) * surprise - data.log_normalisers[j]
            blocks.gradient[k, j, 0] = a - (a + b) * exp(logit - surprise)
            blocks.prior_curvature[k, j, 0] = 0.5 * a * b / (a + b)


@kernel
def _draw_logits(
    data: BernoulliData, sums: Array3D, theta: Strided3D, rng: np.random.Generator
) -> None:
    """Draw logits of beta variates, as the log ratio of two gamma variates."""
    for k in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            theta[k, j, 0] = log_gamma_variate(data.prior[_ONES, j] + sums[k, j, _ONES], rng)
            zeros = max(sums[k, j, _ZEROS], 0.0)  # a difference, which may round below zero
            theta[k, j, 0] -= log_gamma_variate(data.prior[_ZEROS, j] + zeros, rng)


@callback
def _draw_posterior(data: BernoulliData, blocks: Blocks, rng: np.random.Generator) -> None:
    _draw_logits(data, blocks.sums[: blocks.n_components], blocks.theta, rng)


@callback
def _draw_prior(data: BernoulliData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    fill(flat(blocks.sums[k]), 0.0)
    _draw_logits(data, blocks.sums[k : k + 1], blocks.theta[k : k + 1], rng)


@callback
def _maximise(data: BernoulliData, blocks: Blocks, prior_power: float) -> None:
    for k in range(blocks.n_components):
        for j in range(data.prior.shape[1]):
            ones = blocks.sums[k, j, _ONES] + prior_power * data.prior[_ONES, j]
            zeros = max(blocks.sums[k, j, _ZEROS], 0.0) + prior_power * data.prior[_ZEROS, j]
            blocks.theta[k, j, 0] = math.log(ones / zeros)


def prior_around(ones: Array, observed: Array, counts_classes: bool) -> Array:
    """Return the default beta shapes (2, n_features), given each column's ones and observed rows.

    The usual prior is worth about one row, and is centred on each column's share of ones. Where
    items are nearly constant, a class drawn from that prior looks just like the whole table. Spare
    classes then cost nothing, and a posterior that ``counts_classes`` would have far too many. So
    that posterior gets a blend with the uniform prior. A row's evidence against a spare class grows
    as the number of columns times the square of the uniform share, so the share falls as the root
    of the number of varying columns, which lets wide, sparse tables keep their rare items rare.
    """
    frequencies = (ones + 0.5) / (observed + 1)
    centred = np.array([frequencies, 1 - frequencies])
    if not counts_classes:
        return centred + _LEAST_SHAPE
    n_varying = max(int(np.count_nonzero((ones > 0) & (ones < observed))), 1)
    uniform_share = np.clip(np.sqrt(_COLUMNS_WITH_UNIFORM_PRIOR / n_varying), _LEAST_SHAPE, 1.0)
    return np.asarray(uniform_share + (1 - uniform_share) * centred)


def default_prior(Z: Any, counts: Array, counts_classes: bool = False) -> Array:
    """Return the result of ``prior_around`` for some indicators and the counts of their rows."""
    ones, missing = np.split(Z.T @ counts, 2)
    return prior_around(ones, counts.sum() - missing, counts_classes)


@dataclass(frozen=True)
class BernoulliFamily(ConjugateFamily):
    """One block of one parameter per column."""

    row_cost: ClassVar[float] = 0.5

    thresholds: Array  # (n_features,)
    levels: Array  # (2, n_features): how the data codes a zero and a one
    prior: Array  # (2, n_features)

    @property
    def block_shape(self) -> tuple[int, int]:
        """One logit per column."""
        return self.thresholds.size, 1

    def without_prior(self) -> Self:
        """Return the family itself: its likelihood is bounded under any prior."""
        return self

    def count_outcomes(self) -> float:
        """Return the number of patterns of answers."""
        return 2 ** int(self.thresholds.size)

    def are_constant(self, Z: Any) -> Array:
        """Mark the columns that have no one, or no zero."""
        ones, missing = np.split(np.bincount(Z.indices, minlength=Z.shape[1]), 2)
        return (ones == 0) | (ones + missing == Z.shape[0])

    def take(self, columns: Array, Z: Any, counts: Array) -> tuple[Self, Any]:
        """Return the family and the indicators of some of the columns."""
        fields = (
            each.take(columns, axis=-1) for each in (self.thresholds, self.levels, self.prior)
        )
        return type(self)(*fields), Z[:, np.r_[columns, self.thresholds.size + columns]]

    def describe_constants(self, Z: Any, counts: Array) -> tuple[Self, Parameters]:
        """Return the posterior mean of a probability that all classes share."""
        ones, missing = np.split(Z.T @ counts, 2)
        means = (self.prior[_ONES] + ones) / (self.prior.sum(axis=0) + counts.sum() - missing)
        return self, {"means": means[None]}

    def encode(self, X: Any) -> Any:
        """Return the indicators."""
        return to_indicators(X, self.thresholds)

    def log_jacobian(self, Z: Any) -> Array:
        """Return zeros: probabilities have no units."""
        return np.zeros(Z.shape[0])

    def all_missing(self, Z: Any) -> Array:
        """Mark the rows with an indicator for every column, the first of them a missing one."""
        full = np.diff(Z.indptr) == self.thresholds.size
        full[full] = Z.indices[Z.indptr[:-1][full]] >= self.thresholds.size
        return full

    def row_keys(self, Z: Any) -> Array:
        """Return a hash of each row."""
        return row_keys(Z)

    def distinct(self, Z: Any) -> tuple[Array, Array]:
        """Return one index per distinct row, in an order fixed by their values, and each row's."""
        return group_rows(self.row_keys(Z))

    def embed(self, Z: Any) -> Any:
        """Return a sparse matrix with a missing value halfway between zero and one."""
        return Z[:, : self.thresholds.size] + 0.5 * Z[:, self.thresholds.size :]

    def decode_means(self, means: Array) -> Array:
        """Return probabilities of a one as means in the data's coding."""
        return self.levels[0] + (self.levels[1] - self.levels[0]) * means

    def compile(self, Z: Any, density_caps: Array | None = None) -> CompiledFamily:
        """Return the indicators with the prior."""
        data = BernoulliData(
            rows=SlotRows(starts=Z.indptr.astype(np.int64), slots=Z.indices.astype(np.uint32)),
            prior=np.array(self.prior, order="C"),
            log_normalisers=betaln(*self.prior),
        )
        return CompiledFamily(
            data=data,
            n_blocks=self.thresholds.size,
            block_size=1,
            n_sums=_ZEROS + 1,
            has_sufficient_sums=True,
            scratch_rows=2 * self.thresholds.size + EXTRA_ROWS,
            is_conjugate=True,
            add_log_densities=_add_log_densities,
            sum_rows=_sum_rows,
            score_sums=_score_sums,
            score_prior=_score_prior,
            draw_posterior=_draw_posterior,
            maximise=_maximise,
            draw_prior=_draw_prior,
        )

    def start(self, Z: Any, weights: Array) -> Array:
        """Return smoothed frequencies."""
        ones, missing = np.split((Z.T @ weights.T).T, 2, axis=1)
        zeros = np.maximum(weights.sum(axis=1, keepdims=True) - ones - missing, 0)
        return np.log((ones + 0.5) / (zeros + 0.5))[..., None]

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the probabilities of a one."""
        return {"means": expit(theta[..., 0])}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return their logits."""
        means = np.clip(parameters["means"], _SMALLEST_MEAN, 1 - _SMALLEST_MEAN)
        return logit(means, out=means)[..., None], self.initial_shared()

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw rows in the data's coding."""
        ones = rng.random(parameters["means"].shape) < parameters["means"]
        return np.where(ones, self.levels[1], self.levels[0])

    def empty_classes(self, data: BernoulliData, n_slots: int) -> ClassStatistics:
        """Return empty counts."""
        return empty_counts(data.rows.starts, data.rows.slots, data.prior, n_slots)

    def class_sums(self, classes: ClassStatistics, n_slots: int) -> Array:
        """Return the ones and the zeros."""
        ones, missing = np.split(classes.data.by_slot[:n_slots], 2, axis=1)
        return np.stack([ones, classes.sizes[:n_slots, None] - ones - missing], axis=-1)

    def draw_components(self, data: BernoulliData, sums: Array, rng: np.random.Generator) -> Array:
        """Draw logits of beta variates."""
        theta = np.empty(sums.shape[:2])
        _draw_logits(data, sums, theta[..., None], rng)
        return theta

    def predictive_components(self, data: BernoulliData, sums: Array) -> Array:
        """Return the logits of the posterior means."""
        ones, zeros = np.moveaxis(sums + data.prior.T, -1, 0)
        return np.log(ones / zeros)
