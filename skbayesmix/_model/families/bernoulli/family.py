"""Components whose columns are independent Bernoulli variables, each with a beta prior.

A block has one parameter, the logit of the probability of a one. Rows are encoded as the sparse
indicators of ``indicators.py``, and ``counts.py`` has the statistics for the collapsed samplers.
"""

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

# Probabilities are kept this far from 0 and 1, so that one that was rounded gives finite scores.
_MIN_PROBABILITY = 1e-16
# The lower limit on both shapes of the default beta prior.
_MIN_PRIOR_SHAPE = 0.02
# When the number of classes is inferred, the default prior is uniform up to this many columns.
_COLUMNS_WITH_UNIFORM_PRIOR = 16
# A block's two sums are the weights of its ones and its zeros. The prior's shapes have this order.
_ONES = 0
_ZEROS = 1


class BernoulliData(Struct):
    """The rows and the prior."""

    rows: SlotRows  # each row's indicators: j for a one in column j, n_features + j if missing
    prior: Matrix  # (2, n_features): the beta prior's two shapes
    log_normalisers: Vector  # (n_features,): the log beta function of the shapes


@inlined
def _softplus(x: float) -> float:
    """Return log(1 + exp(x)), which for a logit x is minus the log probability of a zero.

    This version cannot overflow, and vectorises in a loop.
    """
    return (x if x > 0.0 else 0.0) + log(1.0 + exp(-abs(x)))


@callback
@allocating
@hot
def _add_log_densities(data: BernoulliData, blocks: Blocks, result: Matrix) -> None:
    """Add each row's log probability in each component to ``result`` (n_components, n_rows).

    A row starts from the log probability of an all-zero row. Each one adds its column's logit, and
    each missing value takes back its column's log probability of a zero. These terms are first put
    in a lookup table in ``blocks.scratch``.
    """
    n_components = blocks.n_components
    n_features = data.prior.shape[1]
    table = blocks.scratch
    softplus = np.empty(n_features)  # minus the log probability of a zero
    for k in range(n_components):
        for j in range(n_features):
            softplus[j] = blocks.theta[k, j, 0]
            table[j, k] = softplus[j]
        for j in range(n_features):  # a loop over contiguous values alone, so that it vectorises
            softplus[j] = _softplus(softplus[j])
        for j in range(n_features):
            table[n_features + j, k] = softplus[j]
        table[BASE, k] = -total(softplus)
    add_up_rows(data.rows, table, result[:n_components])


@callback
@hot
def _sum_rows(data: BernoulliData, blocks: Blocks, allocation: Matrix) -> None:
    """Write to ``blocks.sums`` the weight of the ones and the zeros in each component and column.

    ``allocation`` has the shape (n_components, n_rows). The zeros are not stored, so their weight
    is the component's total less the ones and the missing values.
    """
    n_components = blocks.n_components
    n_features = data.prior.shape[1]
    counts = blocks.scratch
    count_slots(data.rows, allocation[:n_components], counts)
    for k in range(n_components):
        n_rows = total(allocation[k])
        sums = blocks.sums[k]
        for j in range(n_features):
            sums[j, _ONES] = counts[j, k]
            sums[j, _ZEROS] = n_rows - counts[j, k] - counts[n_features + j, k]


@callback
@hot
def _score_sums(data: BernoulliData, blocks: Blocks, with_information: bool) -> None:
    """Write each block's log-likelihood from its ones and zeros, and add its gradient.

    If ``with_information``, also add the Fisher information n p (1 - p) in the logit.
    """
    for k in range(blocks.n_components):
        for j in range(data.prior.shape[1]):
            logit = blocks.theta[k, j, 0]
            ones = blocks.sums[k, j, _ONES]
            n_observed = ones + blocks.sums[k, j, _ZEROS]
            softplus = _softplus(logit)
            blocks.log_likelihood[k, j] = ones * logit - n_observed * softplus
            blocks.gradient[k, j, 0] += ones - n_observed * exp(logit - softplus)
            if with_information:
                blocks.information[k, j, 0, 0] += n_observed * exp(logit - 2.0 * softplus)


@callback
@hot
def _score_prior(data: BernoulliData, blocks: Blocks) -> None:
    """Write each logit's log density under its beta prior, its gradient, and a rough curvature."""
    for k in range(blocks.n_components):
        for j in range(data.prior.shape[1]):
            logit = blocks.theta[k, j, 0]
            a = data.prior[_ONES, j]
            b = data.prior[_ZEROS, j]
            softplus = _softplus(logit)
            blocks.log_prior[k, j] = a * logit - (a + b) * softplus - data.log_normalisers[j]
            blocks.gradient[k, j, 0] = a - (a + b) * exp(logit - softplus)
            blocks.prior_curvature[k, j, 0] = 0.5 * a * b / (a + b)


@kernel
def _draw_logits(
    data: BernoulliData, sums: Array3D, theta: Strided3D, rng: np.random.Generator
) -> None:
    """Overwrite ``theta`` (n_components, n_features, 1) with logits from their beta posteriors.

    ``sums`` (n_components, n_features, 2) are the weights of the ones and the zeros. The logit of a
    beta variate is the log ratio of two gamma variates.
    """
    for k in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            theta[k, j, 0] = log_gamma_variate(data.prior[_ONES, j] + sums[k, j, _ONES], rng)
            zeros = max(sums[k, j, _ZEROS], 0.0)  # a difference, which may round below zero
            theta[k, j, 0] -= log_gamma_variate(data.prior[_ZEROS, j] + zeros, rng)


@callback
def _draw_posterior(data: BernoulliData, blocks: Blocks, rng: np.random.Generator) -> None:
    """Overwrite every component's logits with a draw from their posterior given the sums."""
    _draw_logits(data, blocks.sums[: blocks.n_components], blocks.theta, rng)


@callback
def _draw_prior(data: BernoulliData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Overwrite ``theta[k]`` with a draw from the prior. This sets ``blocks.sums[k]`` to zero."""
    fill(flat(blocks.sums[k]), 0.0)
    _draw_logits(data, blocks.sums[k : k + 1], blocks.theta[k : k + 1], rng)


@callback
def _maximise(data: BernoulliData, blocks: Blocks, prior_power: float) -> None:
    """Set the logits to the maximum of log-likelihood + prior_power * log prior, given the sums."""
    for k in range(blocks.n_components):
        for j in range(data.prior.shape[1]):
            ones = blocks.sums[k, j, _ONES] + prior_power * data.prior[_ONES, j]
            zeros = max(blocks.sums[k, j, _ZEROS], 0.0) + prior_power * data.prior[_ZEROS, j]
            blocks.theta[k, j, 0] = math.log(ones / zeros)


def prior_from_frequencies(ones: Array, observed: Array, counts_classes: bool) -> Array:
    """Return the default beta shapes (2, n_features), given each column's ones and observed rows.

    ``ones`` and ``observed`` have the shape (n_features,). ``counts_classes`` says whether the
    number of classes is inferred.

    The usual prior is worth about one row, and is centred on each column's proportion of ones.
    Where columns are nearly constant, a class drawn from that prior looks just like the whole
    table. Spare classes then cost nothing, and the posterior would have far too many. So if the
    number of classes is inferred, the prior is blended with the uniform prior. A row's evidence
    against a spare class grows as the number of columns times the square of the uniform share. The
    share therefore falls as the square root of the number of varying columns, which lets wide,
    sparse tables keep their rare items rare.
    """
    frequencies = (ones + 0.5) / (observed + 1)
    centred = np.array([frequencies, 1 - frequencies])
    if not counts_classes:
        return centred + _MIN_PRIOR_SHAPE
    n_varying = max(int(np.count_nonzero((ones > 0) & (ones < observed))), 1)
    uniform_share = np.clip(np.sqrt(_COLUMNS_WITH_UNIFORM_PRIOR / n_varying), _MIN_PRIOR_SHAPE, 1.0)
    return np.asarray(uniform_share + (1 - uniform_share) * centred)


def default_prior(Z: Any, counts: Array, counts_classes: bool = False) -> Array:
    """Return the default beta shapes (2, n_features) of ``prior_from_frequencies`` for some rows.

    ``Z`` (n_rows, 2 * n_features) holds the indicators of ones and of missing values, and
    ``counts`` (n_rows,) the weights of the rows.
    """
    ones, missing = np.split(Z.T @ counts, 2)
    return prior_from_frequencies(ones, counts.sum() - missing, counts_classes)


@dataclass(frozen=True)
class BernoulliFamily(ConjugateFamily):
    """Independent binary columns. Encoded rows are a CSR matrix (n_rows, 2 * n_features).

    Its first n_features columns mark the ones, and the others mark the missing values.
    """

    row_cost: ClassVar[float] = 0.5

    thresholds: Array  # (n_features,): a value above its column's threshold is a one
    levels: Array  # (2, n_features): how the data codes a zero and a one
    prior: Array  # (2, n_features): the beta prior's shapes, for ones and for zeros

    @property
    def block_shape(self) -> tuple[int, int]:
        """One logit per column."""
        return self.thresholds.size, 1

    def without_prior(self) -> Self:
        """Return the family itself: its likelihood is bounded under any prior."""
        return self

    def count_outcomes(self) -> float:
        """Return the number of possible rows, 2 ** n_features."""
        return 2 ** int(self.thresholds.size)

    def are_constant(self, Z: Any) -> Array:
        """Return a mask (n_features,) of the columns that have no one, or no zero."""
        ones, missing = np.split(np.bincount(Z.indices, minlength=Z.shape[1]), 2)
        return (ones == 0) | (ones + missing == Z.shape[0])

    def take(self, columns: Array, Z: Any, counts: Array) -> tuple[Self, Any]:
        """Return the family and the indicators, both restricted to the indices ``columns``."""
        family = type(self)(
            self.thresholds.take(columns, axis=-1),
            self.levels.take(columns, axis=-1),
            self.prior.take(columns, axis=-1),
        )
        return family, Z[:, np.r_[columns, self.thresholds.size + columns]]

    def describe_constants(self, Z: Any, counts: Array) -> tuple[Self, Parameters]:
        """Return the family, and the posterior mean of one component, for constant columns."""
        ones, missing = np.split(Z.T @ counts, 2)
        means = (self.prior[_ONES] + ones) / (self.prior.sum(axis=0) + counts.sum() - missing)
        return self, {"means": means[None]}

    def encode(self, X: Any) -> Any:
        """Return the CSR matrix (n_rows, 2 * n_features) of the ones and missing values in X."""
        return to_indicators(X, self.thresholds)

    def log_jacobian(self, Z: Any) -> Array:
        """Return zeros (n_rows,), because probabilities have no units."""
        return np.zeros(Z.shape[0])

    def all_missing(self, Z: Any) -> Array:
        """Return a mask (n_rows,) of the rows in which nothing is observed.

        Such a row has an indicator for every column. Indicators are sorted with the ones first, so
        the row is all missing if its first indicator is that of a missing value.
        """
        full = np.diff(Z.indptr) == self.thresholds.size
        full[full] = Z.indices[Z.indptr[:-1][full]] >= self.thresholds.size
        return full

    def row_keys(self, Z: Any) -> Array:
        """Return a hash (n_rows, 2) of each row's indicators, by which to sort and merge rows."""
        return row_keys(Z)

    def distinct(self, Z: Any) -> tuple[Array, Array]:
        """Return the index of one copy of each distinct row, and each row's place among those.

        The order of the distinct rows depends only on their values.
        """
        return group_rows(self.row_keys(Z))

    def embed(self, Z: Any) -> Any:
        """Return the rows to cluster, as a sparse (n_rows, n_features) with 0.5 where missing."""
        return Z[:, : self.thresholds.size] + 0.5 * Z[:, self.thresholds.size :]

    def decode_means(self, means: Array) -> Array:
        """Return probabilities of a one as means in the data's coding."""
        return self.levels[0] + (self.levels[1] - self.levels[0]) * means

    def compile(self, Z: Any, density_caps: Array | None = None) -> CompiledFamily:
        """Return the rows' indicators and the prior, with the compiled functions."""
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
        """Return the logits (n_components, n_features, 1) of smoothed weighted frequencies."""
        ones, missing = np.split((Z.T @ weights.T).T, 2, axis=1)
        zeros = np.maximum(weights.sum(axis=1, keepdims=True) - ones - missing, 0)
        return np.log((ones + 0.5) / (zeros + 0.5))[..., None]

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the probabilities of a one, (..., n_features), under the name "means"."""
        return {"means": expit(theta[..., 0])}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the logits of the probabilities as ``theta``, and an empty ``shared``."""
        means = np.clip(parameters["means"], _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        return logit(means, out=means)[..., None], self.initial_shared()

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw binary rows (n_rows, n_features), with the data's codes for zero and one."""
        ones = rng.random(parameters["means"].shape) < parameters["means"]
        return np.where(ones, self.levels[1], self.levels[0])

    def empty_classes(self, data: BernoulliData, n_slots: int) -> ClassStatistics:
        """Return the collapsed sampler's counts for at least ``n_slots`` classes without rows."""
        return empty_counts(data.rows.starts, data.rows.slots, data.prior, n_slots)

    def class_sums(self, classes: ClassStatistics, n_slots: int) -> Array:
        """Return the numbers of ones and zeros in the first slots, (n_slots, n_features, 2)."""
        ones, missing = np.split(classes.data.by_slot[:n_slots], 2, axis=1)
        return np.stack([ones, classes.sizes[:n_slots, None] - ones - missing], axis=-1)

    def draw_components(self, data: BernoulliData, sums: Array, rng: np.random.Generator) -> Array:
        """Draw logits (n_components, n_features) from their posterior given the ones and zeros."""
        theta = np.empty(sums.shape[:2])
        _draw_logits(data, sums, theta[..., None], rng)
        return theta

    def predictive_components(self, data: BernoulliData, sums: Array) -> Array:
        """Return the logits (n_components, n_features) of the posterior mean probabilities."""
        ones, zeros = np.moveaxis(sums + data.prior.T, -1, 0)
        return np.log(ones / zeros)
