"""Maps the columns that the weights depend on to the terms of the weights' logits, and back.

Users see *coefficients*: an intercept, one for each numeric covariate in its own units, and one for
each level against the first level. The model has *slopes*, which multiply *terms*. The terms are
centred, and scaled so that two rows differ by about the square root of two in each covariate.
Levels get Helmert's contrasts, under which any two levels are that far apart, so a prior on the
slopes favours no level.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, helmert

from skbayesmix._typing import Array

# The typical distance between the terms of two rows in one covariate, as for a unit variance.
_GAP = math.sqrt(2)


def _expand(values: Array, n_levels: Sequence[int]) -> Array:
    """Return covariates (n_rows, n_covariates) with a float column for each of their coefficients.

    A numeric covariate, whose ``n_levels`` is zero, stays as it is. A categorical one becomes an
    indicator of each level but the first.
    """
    columns = []
    for column, count in zip(values.T[:, :, None], n_levels, strict=True):
        columns.append(column == np.arange(1, count) if count else column)
    return np.hstack(columns).astype(float)


def _basis(values: Array, counts: Array, n_levels: int) -> Array:
    """Return the matrix (n_columns, n_terms) that maps one covariate's columns to its scaled terms.

    ``values`` are the covariate's observed values, with their ``counts``. Levels get Helmert's
    contrasts, two values are scaled as two levels are, and other numbers get a unit variance. A
    constant covariate has no term.
    """
    if n_levels:
        contrasts = helmert(n_levels).T
        return np.asarray(contrasts[1:] - contrasts[0])
    low = values.min()
    high = values.max()
    if low == high:
        return np.empty((1, 0))
    if np.all((values == low) | (values == high)):
        return np.array([[_GAP / (high - low)]])
    fractions = (values - low) / (high - low)
    variance = np.average((fractions - np.average(fractions, weights=counts)) ** 2, weights=counts)
    return np.array([[1 / (math.sqrt(variance) * (high - low))]])


class Covariates(NamedTuple):
    """The centres and the scales of the covariates. The fields hold only built-ins and arrays."""

    columns: list[int]  # the index of each covariate among the data's columns
    n_levels: list[int]  # of each covariate, or zero for a numeric one
    centres: Array  # (n_coefficients - 1,): the mean of each coefficient's column
    basis: Array  # (n_coefficients - 1, n_slopes): maps the centred columns to the terms
    inverse: Array  # (n_slopes, n_coefficients - 1): the pseudo-inverse of ``basis``

    @classmethod
    def learn(
        cls, values: Array, counts: Array, columns: list[int], n_levels: list[int]
    ) -> "Covariates":
        """Find the centre and the scale of each covariate, from the rows in which it is observed.

        ``values`` (n_rows, n_covariates) has NaN where missing, and ``counts`` weights the rows.
        """
        centres = []
        bases = []
        for column, count in zip(values.T, n_levels, strict=True):
            is_observed = ~np.isnan(column)
            observed = column[is_observed]
            weights = counts[is_observed]
            centres.append(weights @ _expand(observed[:, None], [count]) / weights.sum())
            bases.append(_basis(observed, weights, count))
        inverse = block_diag(*(np.linalg.pinv(basis) for basis in bases))
        return cls(columns, n_levels, np.concatenate(centres), block_diag(*bases), inverse)

    def terms(self, values: Array) -> Array:
        """Return the terms (n_rows, n_slopes) of complete covariates (n_rows, n_covariates)."""
        expanded = _expand(values, self.n_levels)
        width = expanded.shape[1]  # any further coefficients belong to no covariate, and are unused
        centred = expanded - self.centres[:width]
        return np.asarray(np.einsum("nc,cq->nq", centred, self.basis[:width]))

    def to_coefficients(self, logits: Array) -> Array:
        """Convert logits (..., 1 + n_slopes) to the coefficients that users see.

        The result is (..., n_coefficients): the intercept, and then the covariates' coefficients.
        """
        of_covariates = np.einsum("...q,cq->...c", logits[..., 1:], self.basis)
        intercepts = logits[..., 0] - np.einsum("...c,c->...", of_covariates, self.centres)
        return np.concatenate([intercepts[..., None], of_covariates], axis=-1)

    def to_logits(self, coefficients: Array) -> Array:
        """Convert the users' coefficients (..., n_coefficients) to logits (..., 1 + n_slopes)."""
        of_covariates = coefficients[..., 1:]
        at_centre = coefficients[..., 0] + np.einsum("...c,c->...", of_covariates, self.centres)
        slopes = np.einsum("...c,qc->...q", of_covariates, self.inverse)
        return np.concatenate([at_centre[..., None], slopes], axis=-1)
