"""Components that follow Olkin and Liu's bivariate beta, in any number of columns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaincinv, logsumexp, softmax
from scipy.stats import multivariate_t

from skbayesmix._model.families.beta.base import BetaBase, shapes_to_theta
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.families.beta.likelihood import CONJUGATE, DEFAULT, BetaData, describe_row
from skbayesmix._model.families.bivariate_beta import intervals as bivariate_beta_intervals
from skbayesmix._model.families.common.bounded import LOG_LARGEST
from skbayesmix._model.intervals.layout import ColumnIntervals, interval_fields, lay_out
from skbayesmix._numerics.expansion import MOST_GROWTH
from skbayesmix._typing import Array, Parameters

_WIDE_BOX_COST = 500.0  # nanoseconds per column, for a box that no expansion serves
_BOXES_SEEN = 1000  # to estimate the share of those
_LEVELS, _LEVEL_WEIGHTS = (np.polynomial.legendre.leggauss(24) + np.array([[1], [0]])) / 2


@dataclass(frozen=True, kw_only=True)
class BivariateBetaFamily(BetaBase):
    """A single Dirichlet block over all columns."""

    interval_cost: ClassVar[float] = 2.0  # per column
    least_tolerance: ClassVar[float] = 1e-4

    # The conjugate prior: the summed log parts of its pseudo-rows, then their number.
    pseudo_rows: Array | None = None

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block, with a parameter per column and one for the concentration."""
        return 1, self.width.size + 1

    def are_intervals(self, Z: Array) -> Array:
        """Add the rows that lack some of their values, each of which spans its whole support."""
        return np.asarray(
            super().are_intervals(Z) | (np.isnan(Z).any(axis=1) & ~self.all_missing(Z))
        )

    def compile_intervals(self, Z: Array, data: BetaData) -> dict[str, Any]:
        """Make one set of the rows that are boxes: all of them, if any column is rounded."""
        if not (is_interval := self.are_intervals(Z)).any():
            return {}
        features = bivariate_beta_intervals.features(self.intervals(Z[is_interval]))
        box_set = ColumnIntervals(
            0, features, np.where(is_interval, np.cumsum(is_interval) - 1, -1)
        )
        functions = {"integrate": bivariate_beta_intervals.integrate, "describe_row": describe_row}
        sets, rows = lay_out([box_set], None)
        return interval_fields(sets, rows, data=data, has_information=True, **functions)

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Count the rows that are boxes at their own cost, which is far more for a wide one."""
        of_points = self.row_cost * self.block_shape[1] * len(Z) * (not self.resolution.any())
        if not (boxes := np.flatnonzero(self.are_intervals(Z))).size:
            return of_points, 0.0
        halves = self.intervals(Z[boxes[:: 1 + boxes.size // _BOXES_SEEN]]).in_logits()[1]
        wide = float(np.mean(halves.max(axis=1) >= MOST_GROWTH))
        return of_points, (self.interval_cost + _WIDE_BOX_COST * wide) * Z.shape[1] * boxes.size

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows of some of the columns."""
        family, Z = super().take(columns, Z, counts)
        family = family.without_prior()
        if self.pseudo_rows is None or family.are_constant(Z).all():
            return family, Z
        return family.with_conjugate_prior(Z, counts, self.pseudo_rows[-1]), Z

    def describe_constants(self, Z: Array, counts: Array) -> tuple[BetaFamily, Parameters]:
        """Return independent betas, as the common shape would tie the columns to the others."""
        fields = {name: getattr(self, name) for name in self.column_fields}
        return BetaFamily(**fields).describe_constants(Z, counts)

    def beside_constants(self, parameters: Parameters, law: Parameters) -> Parameters:
        """Report the shapes that would give the constant columns their means."""
        shapes = parameters["shapes"][..., -1:] * law["alpha"] / law["beta"]
        return {"means": law["means"], "shapes": shapes}

    def with_conjugate_prior(self, Z: Array, counts: Array, strength: float) -> Self:
        """Return the family with ``strength`` pseudo-rows that carry the average statistics."""
        features, (places,) = self.log_parts(self.midpoints(Z))
        average = np.average(features[places], axis=1, weights=counts)
        if logsumexp(average[:-1]) > -1e-12:
            raise ValueError(
                f"prior_strength={strength} gives an improper prior, because all rows are equal. "
                "Use prior_strength=None."
            )
        return replace(self, pseudo_rows=strength * average)

    def prior(self) -> tuple[int, Array]:
        """Return the default prior, or the conjugate one."""
        if self.pseudo_rows is None:
            return DEFAULT, np.empty(0)
        return CONJUGATE, np.array(self.pseudo_rows)

    def without_prior(self) -> Self:
        """Return the family with its default prior."""
        return replace(self, pseudo_rows=None)

    def log_prior_constant(self) -> float:
        """Normalise the conjugate prior by adaptive importance sampling, with a fixed seed."""
        if self.pseudo_rows is None:
            return 0.0
        rng = np.random.default_rng(0)
        parts = self.pseudo_rows[:-1] / self.pseudo_rows[-1]
        guess = shapes_to_theta(softmax(parts) * parts.size / -(2 * logsumexp(parts)))
        mode = minimize(lambda theta: -self.log_prior_at(np.array([theta]))[0], guess)
        centre, covariance = mode.x, mode.hess_inv
        for size in (4_000, 4_000, 20_000):
            proposal = multivariate_t(centre, covariance, df=5, seed=rng)
            points = np.ascontiguousarray(proposal.rvs(size))
            log_ratios = self.log_prior_at(points) - proposal.logpdf(points)
            weights = softmax(log_ratios)
            centre = weights @ points
            fitted = np.cov(points.T, aweights=weights, ddof=0)
            covariance = 0.8 * fitted + 0.2 * covariance
        return float(np.log(size) - logsumexp(log_ratios))

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return the shapes, and the means in the data's units."""
        return self.describe(self.shapes(theta)[..., 0, :])

    def describe(self, shapes: Array) -> Parameters:
        """Return all the named parameters from the shapes."""
        own, common = self.marginal_shapes({"shapes": shapes})
        return {"means": self.decode(own / (own + common)), "shapes": shapes}

    def marginal_shapes(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return each column's own shape, and the common one."""
        own = parameters["shapes"][..., :-1]
        return own, np.broadcast_to(parameters["shapes"][..., -1:], own.shape)

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the coordinates of the shapes."""
        return shapes_to_theta(parameters["shapes"][..., None, :]), self.initial_shared()

    def conditional_means(self, Z: Array) -> Callable[[Parameters, Array], Array]:
        """Give a missing column its mean given the row's other columns, by quadrature.

        Its odds are one plus the sum of theirs, times the odds of a beta variable.
        """
        patterns, index = np.unique(~np.isnan(Z), axis=0, return_inverse=True)
        factors = 1 + np.nansum(np.exp(np.minimum(self.midpoints(Z), LOG_LARGEST)), axis=1)

        def mix(draw: Parameters, shares: Array) -> Array:
            result = np.zeros(Z.shape)
            for own, shapes in zip(shares, draw["shapes"], strict=False):
                rest = (shapes[-1] + patterns @ shapes[:-1])[:, None, None]
                parts = betaincinv(shapes[:-1, None], rest, _LEVELS)[index.ravel()]
                scaled = factors[:, None, None] * parts
                result += own[:, None] * (scaled / (scaled + (1 - parts)) @ _LEVEL_WEIGHTS)
            return self.decode(result)

        return mix

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw ratios of gamma variates that share a denominator term."""
        return self.sample_blocks(parameters["shapes"][:, None, :], rng)
