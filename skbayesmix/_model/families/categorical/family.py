"""Components whose columns are independent, and each take one of equally many levels.

The prior is a Dirichlet for each column. A block's ``theta`` is the log odds of each level against
the last, and the encoding swaps the column's commonest level into that place. Rows are looked up in
*packs* of a few columns, with a slot for each combination of their levels.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln, softmax

from skbayesmix._model.families.base import Family
from skbayesmix._model.families.common.lookup import (
    BASE,
    EXTRA_ROWS,
    SlotRows,
    add_up_rows,
    count_slots,
)
from skbayesmix._model.families.interface import Blocks, CompiledFamily
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import Struct, callback, compiled, hot
from skbayesmix._numerics.linear import fill, flat, total
from skbayesmix._numerics.simd import WIDTH, larger, load, splat, store
from skbayesmix._numerics.variates import log_gamma_variate
from skbayesmix._typing import Array, Matrix, Parameters, Vector

MISSING = -1
_SMALLEST_CHANCE = 1e-300  # a probability of zero still gives finite scores
_MOST_PRIOR_ROWS = 4.0
_MOST_SLOTS, _ROWS_PER_SLOT = 256, 8  # of a pack
_MOST_DENSE = 20_000_000  # entries of the rows' indicators
_LOOKUP_COST = 0.3  # rough nanoseconds for a row, a pack and a component


class CategoricalData(Struct):
    """Rows and prior. The scratch holds the levels' log chances, their chances, and a table."""

    rows: SlotRows
    packs: SlotRows  # the levels of each slot
    prior: Matrix  # (n_features, n_levels)
    log_normalisers: Vector  # (n_features,)


@hot
def _write_chances(data: CategoricalData, blocks: Blocks) -> None:
    """Write the first two parts of the scratch, for lanes of components at a time."""
    (n_features, n_levels), logs, theta = data.prior.shape, blocks.scratch, blocks.theta
    width, chances = logs.shape[1], logs[data.prior.size :]
    for j in range(n_features):
        for level in range(n_levels):
            for k in range(blocks.n_components):
                logs[j * n_levels + level, k] = theta[k, j, level] if level < n_levels - 1 else 0.0
    for j in range(n_features):
        for first in range(0, blocks.n_components, WIDTH):
            places = range(j * n_levels * width + first, (j + 1) * n_levels * width, width)
            peak = mass = splat(0.0)
            for at in places:
                peak = larger(load(logs, at), peak)
            for at in places:
                store(chances, at, exp(load(logs, at) - peak))
                mass += load(chances, at)
            shift, inverse = peak + log(mass), 1.0 / mass
            for at in places:
                store(logs, at, load(logs, at) - shift)
                store(chances, at, load(chances, at) * inverse)


@callback
@hot
def _add_log_densities(data: CategoricalData, blocks: Blocks, result: Matrix) -> None:
    logs, starts, levels = blocks.scratch, data.packs.starts, data.packs.slots
    table, width = logs[2 * data.prior.size :], logs.shape[1]
    _write_chances(data, blocks)
    for first in range(0, blocks.n_components, WIDTH):
        for slot in range(starts.size - 1):
            sums = splat(0.0)
            for position in range(starts[slot], starts[slot + 1]):
                sums += load(logs, levels[np.uint64(position)] * width + first)
            store(table, slot * width + first, sums)
    fill(table[BASE], 0.0)
    add_up_rows(data.rows, table, result[: blocks.n_components])


@callback
@hot
def _sum_rows(data: CategoricalData, blocks: Blocks, allocation: Matrix) -> None:
    counts, starts, levels = blocks.scratch, data.packs.starts, data.packs.slots
    table, width = counts[2 * data.prior.size :], counts.shape[1]
    count_slots(data.rows, allocation[: blocks.n_components], table)
    fill(flat(counts[: data.prior.size]), 0.0)
    for first in range(0, blocks.n_components, WIDTH):
        for slot in range(starts.size - 1):
            own = load(table, slot * width + first)
            for position in range(starts[slot], starts[slot + 1]):
                at = levels[np.uint64(position)] * width + first
                store(counts, at, load(counts, at) + own)
    for k in range(blocks.n_components):
        sums = flat(blocks.sums[k])
        for level in range(sums.size):
            sums[level] = counts[level, k]


@hot
def _add_counts(data: CategoricalData, blocks: Blocks, k: int, j: int, counts: Array) -> float:
    """Return the log probability of counts of a block's levels, and add its gradient."""
    logs, size, value = blocks.scratch[j * counts.size :], 0.0, 0.0
    for level in range(counts.size):
        size, value = size + counts[level], value + counts[level] * logs[level, k]
    for level in range(counts.size - 1):
        blocks.gradient[k, j, level] += counts[level] - size * logs[data.prior.size + level, k]
    return value


@callback
@hot
def _score_sums(data: CategoricalData, blocks: Blocks, with_information: bool) -> None:
    n_features, n_levels = data.prior.shape
    _write_chances(data, blocks)
    for k in range(blocks.n_components):
        for j in range(n_features):
            blocks.log_likelihood[k, j] = _add_counts(data, blocks, k, j, blocks.sums[k, j])
            if with_information:
                chances = blocks.scratch[data.prior.size + j * n_levels :]
                size, information = total(blocks.sums[k, j]), blocks.information[k, j]
                for p in range(n_levels - 1):
                    for q in range(p + 1):
                        information[p, q] += size * chances[p, k] * ((p == q) - chances[q, k])


@callback
@hot
def _score_prior(data: CategoricalData, blocks: Blocks) -> None:
    n_features, n_levels = data.prior.shape
    _write_chances(data, blocks)
    for j in range(n_features):
        prior = data.prior[j]
        for k in range(blocks.n_components):
            for p in range(n_levels - 1):
                blocks.gradient[k, j, p] = 0.0
                blocks.prior_curvature[k, j, p] = (
                    0.5 * prior[p] * prior[-1] / (prior[p] + prior[-1])
                )
            blocks.log_prior[k, j] = (
                _add_counts(data, blocks, k, j, prior) - data.log_normalisers[j]
            )


@compiled
def _draw(data: CategoricalData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    """Draw Dirichlet variates given the sums, as the log ratios of gamma variates."""
    for j in range(len(data.prior)):
        prior, sums = data.prior[j], blocks.sums[k, j]
        last = log_gamma_variate(prior[-1] + sums[-1], rng)
        for p in range(prior.size - 1):
            blocks.theta[k, j, p] = log_gamma_variate(prior[p] + sums[p], rng) - last


@callback
def _draw_posterior(data: CategoricalData, blocks: Blocks, rng: np.random.Generator) -> None:
    for k in range(blocks.n_components):
        _draw(data, blocks, k, rng)


@callback
def _draw_prior(data: CategoricalData, blocks: Blocks, k: int, rng: np.random.Generator) -> None:
    fill(flat(blocks.sums[k]), 0.0)
    _draw(data, blocks, k, rng)


@callback
def _maximise(data: CategoricalData, blocks: Blocks, prior_power: float) -> None:
    for k in range(blocks.n_components):
        for j in range(len(data.prior)):
            prior, sums = data.prior[j], blocks.sums[k, j]
            last = sums[-1] + prior_power * prior[-1]
            for p in range(prior.size - 1):
                blocks.theta[k, j, p] = math.log((sums[p] + prior_power * prior[p]) / last)


def count_levels(Z: Array, weights: Array, n_levels: int) -> Array:
    """Return the weight of each level of each column, (n_features, n_levels)."""
    return np.array([np.bincount(z - MISSING, weights, n_levels + 1)[1:] for z in Z.T])


def to_codes(X: Array) -> Array:
    """Return the numbers of levels, which are given as floats, as integers."""
    return np.nan_to_num(X, nan=MISSING).astype(np.int32)


def default_prior(frequencies: Array) -> Array:
    """Return a prior worth a row for each level, up to a limit, and halfway to the frequencies."""
    n_levels = frequencies.shape[1]
    shares = frequencies / frequencies.sum(axis=1, keepdims=True)
    return np.asarray(min(n_levels, _MOST_PRIOR_ROWS) * (shares + 1 / n_levels) / 2)


@functools.cache
def _packs(n_features: int, n_levels: int, length: int) -> SlotRows:
    """Return the levels of each slot. A pack's first column counts fastest, from missing on."""
    slots = []
    for first in range(0, n_features, length):
        columns = np.arange(first, min(first + length, n_features))
        codes = np.indices((n_levels + 1,) * columns.size).reshape(columns.size, -1)[::-1].T - 1
        slots += [(columns * n_levels + own)[own != MISSING] for own in codes]
    starts = np.cumsum([0, *map(len, slots)], dtype=np.int64)
    return SlotRows(starts=starts, slots=np.concatenate(slots).astype(np.uint32))


@dataclass(frozen=True)
class CategoricalFamily(Family):
    """One block per column. Its values are the numbers of their levels."""

    is_conjugate: ClassVar[bool] = True

    prior: Array  # (n_features, n_levels)
    commonest: Array  # (n_features,)

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block per column, with a parameter for each level but one."""
        return len(self.prior), self.prior.shape[1] - 1

    @property
    def n_locations(self) -> int:
        """All of a block's parameters."""
        return self.block_shape[1]

    @property
    def fewest_rows(self) -> float:
        """None: the likelihood is bounded."""
        return 0.0

    def _swapped(self, values: Array) -> Array:
        """Swap the commonest and the last level in an array (..., n_features, n_levels)."""
        columns, result = np.arange(len(self.prior)), values.copy()
        result[..., columns, self.commonest] = values[..., -1]
        result[..., -1] = values[..., columns, self.commonest]
        return result

    def _by_column(self, values: Array) -> Array:
        return values.reshape(*values.shape[:-1], *self.prior.shape)

    def without_prior(self) -> Self:
        """Return the family itself."""
        return self

    def count_outcomes(self) -> float:
        """Return the number of patterns of answers."""
        return int(self.prior.shape[1]) ** len(self.prior)

    def encode(self, X: Array) -> Array:
        """Return integers, with the commonest level swapped with the last."""
        Z, last = to_codes(X), self.block_shape[1]
        return np.where(Z == last, self.commonest, np.where(Z == self.commonest, last, Z))

    def log_jacobian(self, Z: Array) -> Array:
        """Return zeros: probabilities have no units."""
        return np.zeros(len(Z))

    def all_missing(self, Z: Array) -> Array:
        """Mark the rows in which nothing is observed."""
        return np.asarray((Z == MISSING).all(axis=1))

    def are_constant(self, Z: Array) -> Array:
        """Mark the columns that show a single level."""
        return np.asarray(((Z == Z.max(axis=0)) | (Z == MISSING)).all(axis=0))

    def row_keys(self, Z: Array) -> Array:
        """Return the rows themselves."""
        return Z

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows of some of the columns."""
        return type(self)(self.prior[columns], self.commonest[columns]), Z[:, columns]

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return the posterior mean of probabilities that all components share."""
        sums = self.prior + self._swapped(count_levels(Z, counts, self.prior.shape[1]))
        return self, {"probabilities": (sums / sums.sum(axis=1, keepdims=True)).reshape(1, -1)}

    def _pack_length(self, n_rows: int) -> int:
        most = np.clip(n_rows / _ROWS_PER_SLOT, 1, _MOST_SLOTS)
        return max(int(math.log(most, self.prior.shape[1] + 1)), 1)

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Count the packs."""
        return _LOOKUP_COST * len(Z) * -(-Z.shape[1] // self._pack_length(len(Z))), 0.0

    def embed(self, Z: Array) -> Any:
        """Return an indicator of each level. A missing value has the prior's mean, or zeros."""
        n_features, n_levels = self.prior.shape
        if Z.size * n_levels <= _MOST_DENSE:
            means = self._swapped(self.prior / self.prior.sum(axis=1, keepdims=True))
            marks = np.where(Z[..., None] == MISSING, means, Z[..., None] == np.arange(n_levels))
            return marks.reshape(len(Z), -1)
        rows, columns = np.nonzero(Z != MISSING)
        entries = np.ones(rows.size), (rows, columns * n_levels + Z[rows, columns])
        return sparse.csr_matrix(entries, (len(Z), n_features * n_levels))

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return each row's slots, with the prior."""
        (n_features, n_levels), length = self.prior.shape, self._pack_length(len(Z))
        packs, places = _packs(n_features, n_levels, length), np.arange(n_features) % length
        slots = np.add.reduceat((Z + 1) * (n_levels + 1) ** places, np.flatnonzero(places == 0), 1)
        slots += np.arange(slots.shape[1]) * (n_levels + 1) ** length
        starts = np.arange(len(Z) + 1, dtype=np.int64) * slots.shape[1]
        data = CategoricalData(
            rows=SlotRows(starts=starts, slots=slots.astype(np.uint32).ravel()),
            packs=packs,
            prior=self._swapped(self.prior),
            log_normalisers=gammaln(self.prior).sum(axis=1) - gammaln(self.prior.sum(axis=1)),
        )
        return CompiledFamily(
            data=data,
            n_blocks=n_features,
            block_size=n_levels - 1,
            n_sums=n_levels,
            has_sufficient_sums=True,
            scratch_rows=2 * self.prior.size + packs.starts.size - 1 + EXTRA_ROWS,
            is_conjugate=True,
            add_log_densities=_add_log_densities,
            sum_rows=_sum_rows,
            score_sums=_score_sums,
            score_prior=_score_prior,
            draw_posterior=_draw_posterior,
            maximise=_maximise,
            draw_prior=_draw_prior,
        )

    def start(self, Z: Array, weights: Array) -> Array:
        """Return smoothed frequencies."""
        sums = [count_levels(Z, own, self.prior.shape[1]) for own in weights]
        logs = np.log(sums + self._swapped(self.prior))
        return np.asarray(logs[..., :-1] - logs[..., -1:])

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the probabilities of the levels, column after column."""
        logs = np.concatenate([theta, np.zeros((*theta.shape[:-1], 1))], axis=-1)
        return {"probabilities": self._swapped(softmax(logs, -1)).reshape(*theta.shape[:-2], -1)}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return their log odds."""
        chances = self._swapped(self._by_column(parameters["probabilities"]))
        logs = np.log(np.maximum(chances, _SMALLEST_CHANCE))
        return logs[..., :-1] - logs[..., -1:], self.initial_shared()

    def expected_values(self, parameters: Parameters) -> Array:
        """Return the probabilities."""
        return parameters["probabilities"]

    def decode_means(self, means: Array) -> Array:
        """Return the likeliest levels."""
        return self._by_column(means).argmax(axis=-1).astype(float)

    def centres(self, parameters: Parameters) -> Array:
        """Return the mean number of the level."""
        return self._by_column(parameters["probabilities"]) @ np.arange(self.prior.shape[1])

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw the numbers of levels."""
        sums = self._by_column(parameters["probabilities"]).cumsum(axis=-1)[..., :-1]
        return (sums <= rng.random((*sums.shape[:-1], 1))).sum(axis=-1).astype(float)
