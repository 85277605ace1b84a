"""The Python code that the beta and the bivariate beta families share.

Both are made of Dirichlet blocks, which ``likelihood.py`` describes.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import expit

from skbayesmix._model.families.base import weighted_moments
from skbayesmix._model.families.beta import likelihood
from skbayesmix._model.families.beta.likelihood import (
    CONCENTRATION_PER_PART,
    DEFAULT_PRIOR,
    BetaData,
)
from skbayesmix._model.families.beta.log_parts import log_parts
from skbayesmix._model.families.beta.marginals import BetaMarginals
from skbayesmix._model.families.common.bounded import BoundedFamily
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._numerics.jit import ABSENT
from skbayesmix._typing import Array, Parameters
from skbayesmix.stats import bivariate_beta

MAX_CONCENTRATION = 1e10  # beyond this, the log density is a difference of huge numbers
_MIN_INITIAL_CONCENTRATION = 0.2  # of a column, at the start of a search
_MIN_INITIAL_MEAN = 1e-12  # a starting mean is at least this far from either edge
_MIN_SHAPE = 1e-300  # keeps the logarithm of a shape finite


def _spread_unit(means: Array) -> Array:
    """Return m (1 - m) for each mean m: the change in a value per unit change in its logit."""
    return np.maximum(means * (1 - means), _MIN_INITIAL_MEAN)


def shapes_to_theta(shapes: Array) -> Array:
    """Convert Dirichlet shapes (..., n_parts) to ``theta``, for an unlimited concentration.

    The result holds the log ratio of each other shape to the last, and then the log of their sum.
    """
    logs = np.log(np.maximum(shapes, _MIN_SHAPE))
    log_concentration = np.log(shapes.sum(axis=-1, keepdims=True))
    return np.concatenate([logs[..., :-1] - logs[..., -1:], log_concentration], axis=-1)


@dataclass(frozen=True, kw_only=True)
class BetaBase(BoundedFamily):
    """A family of Dirichlet blocks that split the columns evenly between them.

    Attributes
    ----------
    is_limited : bool
        Whether the default prior keeps each concentration below ``MAX_CONCENTRATION``.
    """

    is_limited: bool = True

    @abstractmethod
    def prior(self) -> tuple[int, Array]:
        """Return the kind of prior, such as ``DEFAULT_PRIOR``, and its hyperparameters."""

    @abstractmethod
    def marginal_shapes(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the two shapes of each column's beta distribution, each (..., n_features)."""

    @abstractmethod
    def compile_intervals(self, Z: Array, data: BetaData) -> dict[str, Any]:
        """Return the fields of ``CompiledFamily`` for the values of ``Z`` that are intervals."""

    @property
    def n_locations(self) -> int:
        """The number of a block's parameters that set its means: all but the concentration."""
        return self.block_shape[1] - 1

    def mass_indices(self) -> Array:
        """Return the index of each block's low and high point mass among the shared parameters.

        The result has shape (n_blocks, 2). This default is -1 throughout, for no point masses.
        """
        return np.full((self.block_shape[0], 2), -1, dtype=np.int64)

    def for_scoring(self) -> Self:
        """Return the family at its full accuracy, and without its limit on the concentration."""
        return replace(super().for_scoring(), is_limited=False)

    def log_parts(self, Z: Array) -> tuple[Array, Array]:
        """Return the sufficient statistics of encoded rows, and each block's indices among them.

        The shapes are (n_statistics, n_rows) and (n_blocks, n_parts + 1). A row does not count in a
        block where it has a missing value or one on an edge.
        """
        return log_parts(Z, self.must_stay_exact(Z), self.block_shape[1])

    def _compiled_data(self, Z: Array) -> BetaData:
        """Return the struct that compiled code reads: the exact values of ``Z``, and the prior."""
        n_blocks, n_parts = self.block_shape
        steps = (self.resolution / self.width).reshape(n_blocks, -1)
        is_exact = ~steps.any(axis=1)
        exact_values = Z if is_exact.all() else Z[:, is_exact.repeat(steps.shape[1])]
        features, feature_indices = self.log_parts(exact_values)
        prior_kind, prior = self.prior()
        has_limit = self.is_limited and prior_kind == DEFAULT_PRIOR
        return BetaData(
            exact_blocks=np.flatnonzero(is_exact).astype(np.int64),
            features=features,
            feature_indices=feature_indices,
            steps=steps,
            mass_indices=self.mass_indices(),
            min_dispersion=1 / MAX_CONCENTRATION if has_limit else 0.0,
            tolerance=self.interval_tolerance,
            far_tolerance=self.far_tolerance,
            prior_kind=prior_kind,
            prior=prior,
            u_prior_mean=math.log(CONCENTRATION_PER_PART * n_parts),
            log_flat_density=math.lgamma(n_parts),
        )

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Bundle the encoded rows and the prior with the callbacks that the sampler calls.

        ``Z`` has shape (n_rows, n_features). ``density_caps`` is ignored.
        """
        data = self._compiled_data(Z)
        n_blocks, n_parts = self.block_shape
        has_default_prior = data.prior_kind == DEFAULT_PRIOR
        return CompiledFamily(
            data=data,
            n_blocks=n_blocks,
            block_size=n_parts,
            n_sums=n_parts + 1,
            has_sufficient_sums=True,
            add_log_densities=likelihood.add_log_densities,
            sum_rows=likelihood.sum_rows,
            score_sums=likelihood.score_sums,
            score_prior=likelihood.score_prior,
            draw_prior=likelihood.draw_default_prior if has_default_prior else ABSENT,
            **self.compile_intervals(Z, data),
        )

    def _data_without_rows(self) -> BetaData:
        """Return the struct for compiled functions that need the prior but no rows."""
        return self._compiled_data(np.empty((0, self.width.size)))

    def log_prior_at(self, points: Array) -> Array:
        """Return one block's unnormalised log prior at each ``theta`` in (n_points, n_parts)."""
        values = np.empty(len(points))
        likelihood.write_log_priors(self._data_without_rows(), points[:, None], values)
        return values

    def shapes(self, theta: Array) -> Array:
        """Convert ``theta`` (..., n_blocks, n_parts) to an array of Dirichlet shapes like it."""
        stacked = np.require(theta, requirements="W").reshape(-1, *self.block_shape)
        shapes = np.empty(stacked.shape)
        likelihood.write_shapes(self._data_without_rows(), stacked, shapes)
        return shapes.reshape(theta.shape)

    def start(self, Z: Array, weights: Array) -> Array:
        """Return a starting ``theta`` that matches the columns' weighted means and variances.

        ``Z`` has shape (n_rows, n_features), ``weights`` (n_components, n_rows), and the result
        (n_components, n_blocks, n_parts).
        """
        n_blocks, n_parts = self.block_shape
        means, variances = weighted_moments(expit(self.midpoints(Z)), weights, _spread_unit)
        rounding_variances = (self.resolution / self.width) ** 2 / 12
        variances = np.maximum(variances, rounding_variances)
        means = np.clip(means, _MIN_INITIAL_MEAN, 1 - _MIN_INITIAL_MEAN)
        concentrations = np.clip(
            means * (1 - means) / variances - 1, _MIN_INITIAL_CONCENTRATION, MAX_CONCENTRATION
        )
        # The columns of a block share its last shape, which takes the geometric mean of theirs.
        layout = (len(weights), n_blocks, n_parts - 1)
        log_odds = np.log(means / (1 - means)).reshape(layout)
        log_last = np.log(concentrations * (1 - means)).reshape(layout).mean(axis=2, keepdims=True)
        log_shapes = np.concatenate([log_odds + log_last, log_last], axis=2)
        return shapes_to_theta(np.exp(log_shapes))

    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the mode and rough standard deviation of each column's logit, by component."""
        a, b = np.maximum(self.marginal_shapes(parameters), _MIN_SHAPE)
        return np.log(a) - np.log(b), np.sqrt(1 / a + 1 / b)

    def marginals(self, parameters: Parameters, column: int) -> BetaMarginals:
        """Return one column's distribution in each component of each draw of the parameters."""
        a, b = self.marginal_shapes(parameters)
        return BetaMarginals(self.support[:, column], a[..., column, None], b[..., column, None])

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return one column's density in each component of one draw, (n_components, n_points).

        The points ``x`` (n_points,) are in the data's units.
        """
        a, b = self.marginal_shapes(parameters)
        log_densities = stats.beta.logpdf(
            x, a[:, column, None], b[:, column, None], self.support[0, column], self.width[column]
        )
        with np.errstate(over="ignore"):  # where SciPy's own density would raise
            return np.exp(log_densities)

    def sample_blocks(self, shapes: Array, rng: np.random.Generator) -> Array:
        """Draw rows (n_rows, n_features), given Dirichlet shapes (n_rows, n_blocks, n_parts)."""
        shares = bivariate_beta.rvs(shapes, random_state=rng)
        return self.decode(shares.reshape(len(shapes), -1))
