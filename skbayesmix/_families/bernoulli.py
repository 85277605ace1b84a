"""Components whose columns are independent Bernoulli variables. ``theta`` is the logit of each."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import betaln, expit, logit

from skbayesmix._families import hooks
from skbayesmix._families.bernoulli_tallies import BernoulliTallies, empty_tallies
from skbayesmix._families.conjugate import ConjugateFamily
from skbayesmix._families.tokens import row_keys, tokenise
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.grouping import group_rows
from skbayesmix._numerics.jit import borrowing, inlined, jitable, kernel
from skbayesmix._numerics.lanes import WIDTH, add, load, padded, store
from skbayesmix._numerics.linear import total
from skbayesmix._numerics.random import log_gamma_variate
from skbayesmix._typing import Array, Parameters

_SMALLEST_MEAN = 1e-16  # a probability that rounded to 0 or 1 still gives finite scores


class BernoulliModel(NamedTuple):
    """Rows as tokens, and the prior."""

    starts: Array  # (n_rows + 1,)
    tokens: Array
    prior: Array  # (2, n_features): the beta prior's two shapes
    log_normalisers: Array  # (n_features,)
    sufficient: bool = True


@inlined
def _softplus(x: float) -> float:
    return (x if x > 0.0 else 0.0) + log(1.0 + exp(-abs(x)))


@borrowing
def _add_up_rows(model: BernoulliModel, table: Array, sums: Array, result: Array) -> None:
    """Add each row's tokens' rows of ``table`` to its last row."""
    n_components, width = result.shape[0], table.shape[1]
    for i in range(result.shape[1]):
        for first in range(0, n_components, WIDTH):
            lanes = load(table, table.size - width + first)
            for position in range(model.starts[i], model.starts[i + 1]):
                lanes = add(lanes, load(table, model.tokens[np.uint64(position)] * width + first))
            store(sums, first, lanes)
        for k in range(n_components):
            result[k, i] = sums[k]


def _log_densities(model: BernoulliModel, state: hooks.State) -> Array:
    n_components, n_features, _ = state.theta.shape
    table = np.zeros((2 * n_features + 1, padded(n_components)))
    surprises = np.empty(n_features)  # minus the log probability of a zero
    for k in range(n_components):
        logits = state.theta[k].ravel()
        for j in range(n_features):
            surprises[j] = _softplus(logits[j])
        table[2 * n_features, k] = -total(surprises)
        for j in range(n_features):
            table[j, k], table[n_features + j, k] = logits[j], surprises[j]
    result = np.empty((n_components, model.starts.size - 1))
    _add_up_rows(model, table, np.empty(table.shape[1]), result)
    return result


@borrowing
def _count_rows(model: BernoulliModel, weights: Array, shares: Array, counts: Array) -> None:
    n_components, width = weights.shape[0], counts.shape[1]
    for i in range(weights.shape[1]):
        for k in range(n_components):
            shares[k] = weights[k, i]
        for first in range(0, n_components, WIDTH):
            lanes = load(shares, first)
            for position in range(model.starts[i], model.starts[i + 1]):
                offset = model.tokens[np.uint64(position)] * width + first
                store(counts, offset, add(load(counts, offset), lanes))


@jitable
def _statistics(model: BernoulliModel, state: hooks.State, weights: Array) -> Array:
    """Return the ones and the zeros."""
    n_components, n_features = weights.shape[0], model.prior.shape[1]
    counts = np.zeros((2 * n_features, padded(n_components)))
    _count_rows(model, weights, np.zeros(counts.shape[1]), counts)
    sums = np.empty((n_components, n_features, 2))
    for k in range(n_components):
        size = total(weights[k])
        for j in range(n_features):
            sums[k, j, 0] = counts[j, k]
            sums[k, j, 1] = max(size - counts[j, k] - counts[n_features + j, k], 0.0)
    return sums


def _block_prior(
    model: BernoulliModel,
    block: int,
    theta: Array,
    shared: Array,
    gradient: Array,
    information: Array,
) -> float:
    a, b = model.prior[0, block], model.prior[1, block]
    surprise = _softplus(theta[0])
    gradient[0], information[0] = a - (a + b) * exp(theta[0] - surprise), 0.5 * a * b / (a + b)
    return a * theta[0] - (a + b) * surprise - model.log_normalisers[block]


def _block_likelihood(
    model: BernoulliModel,
    block: int,
    theta: Array,
    sums: Array,
    gradient: Array,
    information: Array,
) -> float:
    size, surprise = sums[0] + sums[1], _softplus(theta[0])
    gradient[0] += sums[0] - size * exp(theta[0] - surprise)
    if information.size:
        information[0, 0] += size * exp(theta[0] - 2.0 * surprise)
    return sums[0] * theta[0] - size * surprise


@jitable
def _draw_logits(prior: Array, sums: Array, rng: np.random.Generator) -> Array:
    theta = np.empty((sums.shape[0], sums.shape[1], 1))
    for k in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            theta[k, j, 0] = log_gamma_variate(prior[0, j] + sums[k, j, 0], rng)
            theta[k, j, 0] -= log_gamma_variate(prior[1, j] + sums[k, j, 1], rng)
    return theta


@kernel
def _draw_components(model: BernoulliModel, sums: Array, rng: np.random.Generator) -> Array:
    return _draw_logits(model.prior, sums, rng)


def _update(
    model: BernoulliModel, state: hooks.State, allocation: Array, rng: np.random.Generator
) -> Array:
    return _draw_logits(model.prior, _statistics(model, state, allocation), rng)


def _maximise(
    model: BernoulliModel, state: hooks.State, weights: Array, prior_weight: float, max_steps: int
) -> Array:
    sums = _statistics(model, state, weights)
    theta = np.empty(state.theta.shape)
    for k in range(sums.shape[0]):
        for j in range(sums.shape[1]):
            ones = sums[k, j, 0] + prior_weight * model.prior[0, j]
            theta[k, j, 0] = math.log(ones / (sums[k, j, 1] + prior_weight * model.prior[1, j]))
    return theta


hooks.implement(
    BernoulliModel,
    log_densities=_log_densities,
    statistics=_statistics,
    block_prior=_block_prior,
    block_likelihood=_block_likelihood,
    update=_update,
    maximise=_maximise,
)


def default_prior(Z: Any, counts: Array) -> Array:
    """Return beta shapes (2, n_features) that are worth about one row, centred on each column."""
    ones, missing = np.split(Z.T @ counts, 2)
    frequencies = (ones + 0.5) / (counts.sum() - missing + 1)
    return np.array([frequencies, 1 - frequencies]) + 0.02


@dataclass(frozen=True)
class BernoulliFamily(ConjugateFamily):
    """One block of one parameter per column."""

    can_collapse: ClassVar[bool] = False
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

    def encode(self, X: Any) -> Any:
        """Return the tokens."""
        return tokenise(X, self.thresholds)

    def log_jacobian(self, Z: Any) -> Array:
        """Return zeros: probabilities have no units."""
        return np.zeros(Z.shape[0])

    def all_missing(self, Z: Any) -> Array:
        """Mark the rows that have a token for every column, the first of them a missing one."""
        full = np.diff(Z.indptr) == self.thresholds.size
        full[full] = Z.indices[Z.indptr[:-1][full]] >= self.thresholds.size
        return full

    def distinct(self, Z: Any) -> tuple[Any, Array]:
        """Return the distinct rows, in an order fixed by their values, and each row's place."""
        first, groups = group_rows(row_keys(Z))
        return Z[first], groups

    def embed(self, Z: Any) -> Any:
        """Return a sparse matrix with a missing value halfway between zero and one."""
        return Z[:, : self.thresholds.size] + 0.5 * Z[:, self.thresholds.size :]

    def decode_means(self, means: Array) -> Array:
        """Return probabilities of a one as means in the data's coding."""
        return self.levels[0] + (self.levels[1] - self.levels[0]) * means

    def model(self, Z: Any) -> BernoulliModel:
        """Return the tokens with the prior."""
        arrays = Z.indptr.astype(np.int64), Z.indices.astype(np.uint32), np.array(self.prior)
        return BernoulliModel(*arrays, betaln(*self.prior))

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

    def tallies(self, model: BernoulliModel, n_slots: int) -> BernoulliTallies:
        """Return empty counts."""
        return empty_tallies(model.starts, model.tokens, model.prior, n_slots)

    def tallied_sums(self, tallies: BernoulliTallies, n_slots: int) -> Array:
        """Return the ones and the zeros."""
        ones, missing = np.split(tallies.by_slot[:n_slots], 2, axis=1)
        return np.stack([ones, tallies.sizes[:n_slots, None] - ones - missing], axis=-1)

    def draw_components(
        self, model: BernoulliModel, sums: Array, rng: np.random.Generator
    ) -> Array:
        """Draw logits of beta variates."""
        return _draw_components(model, sums, rng)

    def predictive_components(self, model: BernoulliModel, sums: Array) -> Array:
        """Return the logits of the posterior means."""
        return np.log((sums[..., 0] + model.prior[0]) / (sums[..., 1] + model.prior[1]))[..., None]
