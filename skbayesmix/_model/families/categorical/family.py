"""Components whose columns are independent and have equally many levels: the Python side.

The prior is a Dirichlet for each column. A block's ``theta`` is the log odds of each level against
the last, and the encoding swaps the column's commonest level into that place. Rows are looked up in
*packs* of a few columns, with a *slot* for each combination of their levels. ``likelihood.py`` has
the compiled side.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln, softmax

from skbayesmix._model.families.base import Family
from skbayesmix._model.families.categorical import likelihood
from skbayesmix._model.families.categorical.likelihood import CategoricalData
from skbayesmix._model.families.common.lookup import (
    EXTRA_ROWS,
    SlotRows,
)
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._typing import Array, Parameters

# The integer code of a missing value.
MISSING = -1
# Probabilities are raised to this, so that a probability of zero still gives finite scores.
_MIN_PROBABILITY = 1e-300
# The most rows that the default prior is worth.
_MAX_PRIOR_ROWS = 4.0
# The most slots in a pack of several columns.
_MAX_SLOTS = 256
# A pack of several columns needs this many rows per slot, as every pass fills all the slots.
_ROWS_PER_SLOT = 8
# One-hot encoded rows with more entries than this are stored as a sparse matrix.
_MAX_DENSE_ENTRIES = 20_000_000
# Rough nanoseconds per row, pack and component.
_LOOKUP_COST = 0.3


def count_levels(Z: Array, weights: Array, n_levels: int) -> Array:
    """Return the total weight of each level in each column, (n_features, n_levels).

    ``Z`` (n_rows, n_features) holds integer codes, and ``weights`` has the shape (n_rows,). Missing
    values are not counted.
    """
    return np.array([np.bincount(z - MISSING, weights, n_levels + 1)[1:] for z in Z.T])


def to_codes(X: Array) -> Array:
    """Return level numbers that are given as floats as integers, with ``MISSING`` for NaN."""
    return np.nan_to_num(X, nan=MISSING).astype(np.int32)


def default_prior(frequencies: Array) -> Array:
    """Return default Dirichlet concentrations, given the counts (n_features, n_levels) of levels.

    The prior is worth one row for each level, up to ``_MAX_PRIOR_ROWS``. Its mean lies halfway
    between equal probabilities and the column's observed proportions.
    """
    n_levels = frequencies.shape[1]
    shares = frequencies / frequencies.sum(axis=1, keepdims=True)
    return np.asarray(min(n_levels, _MAX_PRIOR_ROWS) * (shares + 1 / n_levels) / 2)


@functools.cache
def _levels_of_slots(n_features: int, n_levels: int, length: int) -> SlotRows:
    """Return the observed levels of each slot, for packs of ``length`` consecutive columns.

    A slot is a combination of values in one pack. Within a pack, the first column varies fastest,
    through "missing" and then its levels. A level is numbered as column * n_levels + level.
    """
    slots = []
    for first in range(0, n_features, length):
        columns = np.arange(first, min(first + length, n_features))
        grid = np.indices((n_levels + 1,) * columns.size)
        combinations = grid.reshape(columns.size, -1)[::-1].T - 1
        slots += [(columns * n_levels + codes)[codes != MISSING] for codes in combinations]
    starts = np.cumsum([0, *map(len, slots)], dtype=np.int64)
    return SlotRows(starts=starts, slots=np.concatenate(slots).astype(np.uint32))


@dataclass(frozen=True)
class CategoricalFamily(Family):
    """Independent categorical columns with equally many levels, which are numbered from zero."""

    is_conjugate: ClassVar[bool] = True

    prior: Array  # (n_features, n_levels): Dirichlet concentrations, in the data's order of levels
    commonest: Array  # (n_features,): each column's commonest level, the reference of its log odds

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block per column, with a parameter for each level but one."""
        return len(self.prior), self.prior.shape[1] - 1

    @property
    def n_locations(self) -> int:
        """The size of a block, because every log odds counts as a location."""
        return self.block_shape[1]

    @property
    def min_component_rows(self) -> float:
        """Zero, because the likelihood is bounded and so no component is degenerate."""
        return 0.0

    def _swap_reference(self, values: Array) -> Array:
        """Return a copy of values (..., n_features, n_levels) with two levels swapped per column.

        The commonest level changes places with the last. This converts the data's order of levels
        to the encoded order, and back.
        """
        columns = np.arange(len(self.prior))
        result = values.copy()
        result[..., columns, self.commonest] = values[..., -1]
        result[..., -1] = values[..., columns, self.commonest]
        return result

    def _by_column(self, values: Array) -> Array:
        """Reshape values (..., n_features * n_levels) to (..., n_features, n_levels)."""
        return values.reshape(*values.shape[:-1], *self.prior.shape)

    def without_prior(self) -> Self:
        """Return the family itself, whose likelihood is bounded under any prior."""
        return self

    def count_outcomes(self) -> float:
        """Return the number of possible rows, n_levels ** n_features."""
        return int(self.prior.shape[1]) ** len(self.prior)

    def encode(self, X: Array) -> Array:
        """Return integer codes (n_rows, n_features), with the commonest and last levels swapped."""
        Z = to_codes(X)
        last = self.block_shape[1]
        return np.where(Z == last, self.commonest, np.where(Z == self.commonest, last, Z))

    def log_jacobian(self, Z: Array) -> Array:
        """Return zeros (n_rows,), because probabilities have no units."""
        return np.zeros(len(Z))

    def all_missing(self, Z: Array) -> Array:
        """Return a mask (n_rows,) of the rows in which nothing is observed."""
        return np.asarray((Z == MISSING).all(axis=1))

    def are_constant(self, Z: Array) -> Array:
        """Return a mask (n_features,) of the columns in which at most one level is observed."""
        return np.asarray(((Z == Z.max(axis=0)) | (Z == MISSING)).all(axis=0))

    def row_keys(self, Z: Array) -> Array:
        """Return the integer codes themselves as the keys by which to sort and merge rows."""
        return Z

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows, both restricted to the indices ``columns``."""
        return type(self)(self.prior[columns], self.commonest[columns]), Z[:, columns]

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return the family, and the posterior mean of one component, for constant columns."""
        sums = self.prior + self._swap_reference(count_levels(Z, counts, self.prior.shape[1]))
        return self, {"probabilities": (sums / sums.sum(axis=1, keepdims=True)).reshape(1, -1)}

    def _pack_length(self, n_rows: int) -> int:
        """Return how many columns to put in a pack, so that its slots are few beside the rows."""
        max_slots = np.clip(n_rows / _ROWS_PER_SLOT, 1, _MAX_SLOTS)
        return max(int(math.log(max_slots, self.prior.shape[1] + 1)), 1)

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Return one component's nanoseconds for a lookup per row and pack, and 0 for intervals."""
        n_packs = math.ceil(Z.shape[1] / self._pack_length(len(Z)))
        return _LOOKUP_COST * len(Z) * n_packs, 0.0

    def embed(self, Z: Array) -> Any:
        """Return the rows one-hot encoded, (n_rows, n_features * n_levels), to cluster for starts.

        A missing value gets the prior's mean. A large result is sparse, and has zeros there.
        """
        n_features, n_levels = self.prior.shape
        if Z.size * n_levels <= _MAX_DENSE_ENTRIES:
            means = self._swap_reference(self.prior / self.prior.sum(axis=1, keepdims=True))
            marks = np.where(Z[..., None] == MISSING, means, Z[..., None] == np.arange(n_levels))
            return marks.reshape(len(Z), -1)
        rows, columns = np.nonzero(Z != MISSING)
        entries = np.ones(rows.size), (rows, columns * n_levels + Z[rows, columns])
        return sparse.csr_matrix(entries, (len(Z), n_features * n_levels))

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return each row's slot in each pack and the prior, with the compiled functions."""
        n_features, n_levels = self.prior.shape
        length = self._pack_length(len(Z))
        packs = _levels_of_slots(n_features, n_levels, length)
        # A row's codes in a pack are the digits of its slot, in base n_levels + 1.
        places = np.arange(n_features) % length
        digits = (Z + 1) * (n_levels + 1) ** places
        slots = np.add.reduceat(digits, np.flatnonzero(places == 0), axis=1)
        slots += np.arange(slots.shape[1]) * (n_levels + 1) ** length
        starts = np.arange(len(Z) + 1, dtype=np.int64) * slots.shape[1]
        data = CategoricalData(
            rows=SlotRows(starts=starts, slots=slots.astype(np.uint32).ravel()),
            packs=packs,
            prior=self._swap_reference(self.prior),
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
            add_log_densities=likelihood.add_log_densities,
            sum_rows=likelihood.sum_rows,
            score_sums=likelihood.score_sums,
            score_prior=likelihood.score_prior,
            draw_posterior=likelihood.draw_posterior,
            maximise=likelihood.maximise,
            draw_prior=likelihood.draw_prior,
        )

    def start(self, Z: Array, weights: Array) -> Array:
        """Return the log odds of the weighted counts plus the prior, as a starting ``theta``."""
        sums = [count_levels(Z, row_weights, self.prior.shape[1]) for row_weights in weights]
        logs = np.log(sums + self._swap_reference(self.prior))
        return np.asarray(logs[..., :-1] - logs[..., -1:])

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the "probabilities" (..., n_features * n_levels), column after column."""
        log_odds = np.concatenate([theta, np.zeros((*theta.shape[:-1], 1))], axis=-1)
        probabilities = self._swap_reference(softmax(log_odds, -1))
        return {"probabilities": probabilities.reshape(*theta.shape[:-2], -1)}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the levels' log odds against the commonest as ``theta``, and empty ``shared``."""
        probabilities = self._swap_reference(self._by_column(parameters["probabilities"]))
        logs = np.log(np.maximum(probabilities, _MIN_PROBABILITY))
        return logs[..., :-1] - logs[..., -1:], self.initial_shared()

    def expected_values(self, parameters: Parameters) -> Array:
        """Return the levels' probabilities (..., n_features * n_levels), for imputation to mix."""
        return parameters["probabilities"]

    def decode_means(self, means: Array) -> Array:
        """Return each column's most probable level, given mixed probabilities of all levels."""
        return self._by_column(means).argmax(axis=-1).astype(float)

    def centres(self, parameters: Parameters) -> Array:
        """Return each component's mean level number in each column, (..., n_features)."""
        return self._by_column(parameters["probabilities"]) @ np.arange(self.prior.shape[1])

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw level numbers (n_rows, n_features), by inverting the cumulative probabilities."""
        sums = self._by_column(parameters["probabilities"]).cumsum(axis=-1)[..., :-1]
        return (sums <= rng.random((*sums.shape[:-1], 1))).sum(axis=-1).astype(float)
