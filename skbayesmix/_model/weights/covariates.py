"""From the columns that the weights depend on to the terms of their logit, and back.

Users see *coefficients*: an intercept, one for each number in its own units, and one for each level
against the first. The model has *slopes*, of terms that are centred, and scaled so that two rows
differ by about the root of two in each covariate. Levels get Helmert's contrasts, under which any
two are that far apart, so a prior on the slopes favours none.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert

from skbayesmix._typing import Array

_GAP = math.sqrt(2)  # between two rows, in any one covariate


def _expand(values: Array, n_levels: Sequence[int]) -> Array:
    """Return each number as it is, and an indicator of each level but the first."""
    pairs = zip(values.T[:, :, None], n_levels, strict=True)
    return np.hstack([own == np.arange(1, size) if size else own for own, size in pairs]) + 0.0


def _basis(values: Array, counts: Array, n_levels: int) -> Array:
    """Return the matrix that takes one covariate's columns to its terms. A constant has none."""
    if n_levels:
        contrasts = helmert(n_levels).T
        return np.asarray(contrasts[1:] - contrasts[0])
    low, high = values.min(), values.max()
    if low == high:
        return np.empty((1, 0))
    shares = (values - low) / (high - low)
    if np.all((values == low) | (values == high)):  # as two levels are
        return np.array([[_GAP / (high - low)]])
    variance = np.average((shares - np.average(shares, weights=counts)) ** 2, weights=counts)
    return np.array([[1 / (math.sqrt(variance) * (high - low))]])


class Covariates(NamedTuple):
    """The centres and the scales of the covariates. It holds only built-ins and arrays."""

    columns: list[int]
    n_levels: list[int]  # zero for a number
    centres: Array  # of each coefficient's column
    basis: Array  # (n_coefficients - 1, n_slopes)
    inverse: Array  # (n_slopes, n_coefficients - 1)

    @classmethod
    def learn(
        cls, values: Array, counts: Array, columns: list[int], n_levels: list[int]
    ) -> "Covariates":
        """Centre and scale each column of ``values`` on the rows in which it is observed."""
        centres, bases = [], []
        for column, size in zip(values.T, n_levels, strict=True):
            is_observed = ~np.isnan(column)
            observed, weights = column[is_observed], counts[is_observed]
            centres.append(weights @ _expand(observed[:, None], [size]) / weights.sum())
            bases.append(_basis(observed, weights, size))
        inverse = block_diag(*(np.linalg.pinv(basis) for basis in bases))
        return cls(columns, n_levels, np.concatenate(centres), block_diag(*bases), inverse)

    def terms(self, values: Array) -> Array:
        """Return the terms (n_rows, n_slopes) of covariates (n_rows, n_covariates) without gaps."""
        expanded = _expand(values, self.n_levels)
        width = expanded.shape[1]  # any further coefficients belong to no covariate, and are idle
        return np.asarray(
            np.einsum("nc,cq->nq", expanded - self.centres[:width], self.basis[:width])
        )

    def to_coefficients(self, logits: Array) -> Array:
        """Return those of logits with any leading axes."""
        others = np.einsum("...q,cq->...c", logits[..., 1:], self.basis)
        intercepts = logits[..., 0] - np.einsum("...c,c->...", others, self.centres)
        return np.concatenate([intercepts[..., None], others], axis=-1)

    def to_logits(self, coefficients: Array) -> Array:
        """Invert that."""
        others = coefficients[..., 1:]
        first = coefficients[..., 0] + np.einsum("...c,c->...", others, self.centres)
        slopes = np.einsum("...c,qc->...q", others, self.inverse)
        return np.concatenate([first[..., None], slopes], axis=-1)
