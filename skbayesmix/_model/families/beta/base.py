"""The Python side of both beta families. Their compiled side is in ``beta_likelihood``."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import stats
from scipy.special import expit

from skbayesmix._model.families.base import weighted_moments
from skbayesmix._model.families.beta import likelihood as beta_likelihood
from skbayesmix._model.families.beta.likelihood import CONCENTRATION_PER_PART, DEFAULT, BetaData
from skbayesmix._model.families.beta.log_parts import log_parts
from skbayesmix._model.families.common.bounded import BoundedFamily
from skbayesmix._model.families.common.marginals import BetaMarginals
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._numerics.jit import ABSENT
from skbayesmix._typing import Array, Parameters
from skbayesmix.stats import bivariate_beta

MAX_CONCENTRATION = 1e10  # beyond this, the log density is a difference of huge numbers
_LEAST_MEAN = 1e-12  # from either edge, at the start of a search


def _logit_unit(means: Array) -> Array:
    return np.maximum(means * (1 - means), _LEAST_MEAN)


def shapes_to_theta(shapes: Array) -> Array:
    """Return the coordinates of shapes (..., n_parts) when their sum has no limit."""
    logs = np.log(np.maximum(shapes, 1e-300))
    log_concentration = np.log(shapes.sum(axis=-1, keepdims=True))
    return np.concatenate([logs[..., :-1] - logs[..., -1:], log_concentration], axis=-1)


@dataclass(frozen=True, kw_only=True)
class BetaBase(BoundedFamily):
    """A family of Dirichlet blocks that split the columns evenly between them."""

    is_limited: bool = True  # whether the default prior keeps concentrations below the most

    @abstractmethod
    def prior(self) -> tuple[int, Array]:
        """Return the kind of prior and its values."""

    @abstractmethod
    def marginal_shapes(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the two shapes of each column's beta distribution."""

    @abstractmethod
    def compile_intervals(self, Z: Array, data: BetaData) -> dict[str, Any]:
        """Return the fields of ``CompiledFamily`` for the values that stand for cells."""

    @property
    def n_locations(self) -> int:
        """All of a block's parameters but the concentration."""
        return self.block_shape[1] - 1

    def mass_places(self) -> Array:
        """Return ``BetaData.masses``."""
        return np.full((self.block_shape[0], 2), -1, dtype=np.int64)

    def for_scoring(self) -> Self:
        """Return the family at its full accuracy, and without its limit on the concentration."""
        return replace(super().for_scoring(), is_limited=False)

    def log_parts(self, Z: Array) -> tuple[Array, Array]:
        """Return ``BetaData.features`` and ``places``. Rows with NaN or an edge do not count."""
        return log_parts(Z, self.stand_apart(Z), self.block_shape[1])

    def data(self, Z: Array) -> BetaData:
        """Return the exact values, with the prior."""
        steps = (self.resolution / self.width).reshape(self.block_shape[0], -1)
        kind, prior = self.prior()
        is_exact = ~steps.any(axis=1)
        exact = Z if is_exact.all() else Z[:, is_exact.repeat(steps.shape[1])]
        features, places = self.log_parts(exact)
        return BetaData(
            exact=np.flatnonzero(is_exact).astype(np.int64),
            features=features,
            places=places,
            steps=steps,
            masses=self.mass_places(),
            least_dispersion=(self.is_limited and kind == DEFAULT) / MAX_CONCENTRATION,
            tolerance=self.interval_tolerance,
            far_tolerance=self.far_tolerance,
            prior_kind=kind,
            prior=prior,
            typical_u=math.log(CONCENTRATION_PER_PART * self.block_shape[1]),
            log_flat_density=math.lgamma(self.block_shape[1]),
        )

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return the same with the functions of Dirichlet blocks."""
        data = self.data(Z)
        return CompiledFamily(
            data=data,
            n_blocks=self.block_shape[0],
            block_size=self.block_shape[1],
            n_sums=self.block_shape[1] + 1,
            has_sufficient_sums=True,
            add_log_densities=beta_likelihood.add_log_densities,
            sum_rows=beta_likelihood.sum_rows,
            score_sums=beta_likelihood.score_sums,
            score_prior=beta_likelihood.score_prior,
            draw_prior=beta_likelihood.draw_default_prior if data.prior_kind == DEFAULT else ABSENT,
            **self.compile_intervals(Z, data),
        )

    def _without_rows(self) -> BetaData:
        return self.data(np.empty((0, self.width.size)))

    def log_prior_at(self, points: Array) -> Array:
        """Return one block's unnormalised log prior at each row of ``points``."""
        values = np.empty(len(points))
        beta_likelihood.write_log_priors(self._without_rows(), points[:, None], values)
        return values

    def shapes(self, theta: Array) -> Array:
        """Return the shapes of each block, (..., n_blocks, n_parts)."""
        stacked = np.require(theta, requirements="W").reshape(-1, *self.block_shape)
        shapes = np.empty(stacked.shape)
        beta_likelihood.write_shapes(self._without_rows(), stacked, shapes)
        return shapes.reshape(theta.shape)

    def start(self, Z: Array, weights: Array) -> Array:
        """Match the means and variances of the columns."""
        n_blocks, n_parts = self.block_shape
        means, variances = weighted_moments(expit(self.midpoints(Z)), weights, _logit_unit)
        variances = np.maximum(variances, (self.resolution / self.width) ** 2 / 12)
        means = np.clip(means, _LEAST_MEAN, 1 - _LEAST_MEAN)
        pair_sums = np.clip(means * (1 - means) / variances - 1, 0.2, MAX_CONCENTRATION)
        layout = (len(weights), n_blocks, n_parts - 1)
        log_odds = np.log(means / (1 - means)).reshape(layout)
        log_last = np.log(pair_sums * (1 - means)).reshape(layout).mean(axis=2, keepdims=True)
        return shapes_to_theta(np.exp(np.concatenate([log_odds + log_last, log_last], axis=2)))

    def peaks(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the mode and the sd of the logit."""
        first, second = np.maximum(self.marginal_shapes(parameters), 1e-300)
        return np.log(first) - np.log(second), np.sqrt(1 / first + 1 / second)

    def marginals(self, parameters: Parameters, column: int) -> BetaMarginals:
        """Return a column's law in each component."""
        first, second = (shape[..., column, None] for shape in self.marginal_shapes(parameters))
        return BetaMarginals(self.support[:, column], first, second)

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's beta density."""
        first, second = (shape[:, column, None] for shape in self.marginal_shapes(parameters))
        logs = stats.beta.logpdf(x, first, second, self.support[0, column], self.width[column])
        with np.errstate(over="ignore"):  # where SciPy's own density would raise
            return np.exp(logs)

    def sample_blocks(self, shapes: Array, rng: np.random.Generator) -> Array:
        """Draw a row for each entry of ``shapes`` (n_rows, n_blocks, n_parts)."""
        return self.decode(bivariate_beta.rvs(shapes, random_state=rng).reshape(len(shapes), -1))
