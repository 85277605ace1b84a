"""Components that follow Olkin and Liu's bivariate beta, in any number of columns.

Column j is G_j / (G_j + G), for independent gamma variables G_j and one G that all columns share.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaincinv, logsumexp, softmax
from scipy.stats import multivariate_t

from skbayesmix._model.families.beta.base import BetaBase, shapes_to_theta
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.families.beta.likelihood import (
    CONJUGATE_PRIOR,
    DEFAULT_PRIOR,
    BetaData,
    describe_row,
)
from skbayesmix._model.families.bivariate_beta.intervals import box_features, integrate
from skbayesmix._model.families.common.bounded import LOG_LARGEST
from skbayesmix._model.intervals.layout import ColumnIntervals, interval_fields, lay_out
from skbayesmix._numerics.expansion import MAX_DERIVATIVE_GROWTH
from skbayesmix._typing import Array, Parameters

_WIDE_BOX_COST = 500.0  # nanoseconds per column, for a box that no expansion serves
_BOXES_SAMPLED = 1000  # to estimate the share of wide boxes
_IMPORTANCE_SAMPLE_SIZES = (4_000, 4_000, 20_000)  # two rounds adapt, and the last estimates

# A Gauss-Legendre rule, moved from (-1, 1) to (0, 1).
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(24)
_QUANTILE_LEVELS = (_LEGENDRE_NODES + 1) / 2
_QUANTILE_WEIGHTS = _LEGENDRE_WEIGHTS / 2


@dataclass(frozen=True, kw_only=True)
class BivariateBetaFamily(BetaBase):
    """Dependent bounded columns, which together are one Dirichlet block.

    The named parameters are "means", (..., n_components, n_features), and "shapes", which has one
    more entry on its last axis: each column's own shape, then the common one. A row that is not
    exact stands for a *box*, with one interval for each column.

    Attributes
    ----------
    pseudo_rows : array of shape (n_features + 2,), or None
        The conjugate prior: the summed log parts of its pseudo-rows, then their number. None gives
        the default prior.
    """

    interval_cost: ClassVar[float] = 2.0  # per column
    min_tolerance: ClassVar[float] = 1e-4

    pseudo_rows: Array | None = None

    @property
    def block_shape(self) -> tuple[int, int]:
        """The number of blocks, one, and of parameters: one per column, and the concentration."""
        return 1, self.width.size + 1

    def are_intervals(self, Z: Array) -> Array:
        """Mark the encoded rows that are boxes: rounded, on an edge, or partly missing.

        A missing value spans its column's whole support.
        """
        is_partly_missing = np.isnan(Z).any(axis=1) & ~self.all_missing(Z)
        return np.asarray(super().are_intervals(Z) | is_partly_missing)

    def compile_intervals(self, Z: Array, data: BetaData) -> dict[str, Any]:
        """Return the fields of ``CompiledFamily`` for the encoded rows that are boxes, if any.

        The boxes form one set. If any column is rounded, every observed row is a box.
        """
        is_box = self.are_intervals(Z)
        if not is_box.any():
            return {}
        features = box_features(self.intervals(Z[is_box]))
        row_indices = np.where(is_box, np.cumsum(is_box) - 1, -1)
        sets, rows = lay_out([ColumnIntervals(0, features, row_indices)], None)
        return interval_fields(
            sets,
            rows,
            data=data,
            has_information=True,
            integrate=integrate,
            describe_row=describe_row,
        )

    def evaluation_costs(self, Z: Array) -> tuple[float, float]:
        """Return one component's rough nanoseconds on the exact rows of ``Z``, and on its boxes.

        A wide box needs numerical integration, which costs far more than an expansion.
        """
        n_rows, n_features = Z.shape
        exact_cost = 0.0 if self.resolution.any() else self.row_cost * self.block_shape[1] * n_rows
        boxes = np.flatnonzero(self.are_intervals(Z))
        if not boxes.size:
            return exact_cost, 0.0
        sampled = boxes[:: 1 + boxes.size // _BOXES_SAMPLED]
        _, half_widths = self.intervals(Z[sampled]).in_logits()
        wide_share = float(np.mean(half_widths.max(axis=1) >= MAX_DERIVATIVE_GROWTH))
        cost_per_value = self.interval_cost + _WIDE_BOX_COST * wide_share
        return exact_cost, cost_per_value * n_features * boxes.size

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows ``Z``, both restricted to the given columns.

        A conjugate prior is rebuilt at its old strength, unless those columns are all constant.
        """
        family, Z = super().take(columns, Z, counts)
        family = family.without_prior()
        if self.pseudo_rows is None or family.are_constant(Z).all():
            return family, Z
        return family.with_conjugate_prior(Z, counts, self.pseudo_rows[-1]), Z

    def describe_constants(self, Z: Array, counts: Array) -> tuple[BetaFamily, Parameters]:
        """Return a family of independent betas, and its parameters, to model constant columns.

        In this family, the common shape would tie the constant columns to the others.
        """
        fields = {name: getattr(self, name) for name in self.column_fields}
        return BetaFamily(**fields).describe_constants(Z, counts)

    def constant_column_parameters(
        self, parameters: Parameters, described: Parameters
    ) -> Parameters:
        """Return the means and shapes to report for constant columns.

        The second argument comes from ``describe_constants``. The shapes are those that give its
        means, together with the common shape in ``parameters``.
        """
        shapes = parameters["shapes"][..., -1:] * described["alpha"] / described["beta"]
        return {"means": described["means"], "shapes": shapes}

    def with_conjugate_prior(self, Z: Array, counts: Array, strength: float) -> Self:
        """Return the family with a conjugate prior that is worth ``strength`` average rows.

        The pseudo-rows have the mean log parts of the encoded rows ``Z``, weighted by ``counts``.
        """
        features, feature_indices = self.log_parts(self.midpoints(Z))
        average = np.average(features[feature_indices[0]], axis=1, weights=counts)
        # The geometric means of the parts sum to one only if all rows are equal.
        if logsumexp(average[:-1]) > -1e-12:
            raise ValueError(
                f"prior_strength={strength} gives an improper prior, because all rows are equal. "
                "Use prior_strength=None."
            )
        return replace(self, pseudo_rows=strength * average)

    def prior(self) -> tuple[int, Array]:
        """Return the kind of prior, default or conjugate, and the sums of any pseudo-rows."""
        if self.pseudo_rows is None:
            return DEFAULT_PRIOR, np.empty(0)
        return CONJUGATE_PRIOR, np.array(self.pseudo_rows)

    def without_prior(self) -> Self:
        """Return the family with its default prior."""
        return replace(self, pseudo_rows=None)

    def log_prior_constant(self) -> float:
        """Return the term that normalises one component's log prior; zero for the default prior.

        The conjugate prior is integrated by adaptive importance sampling, with a fixed seed.
        """
        if self.pseudo_rows is None:
            return 0.0
        rng = np.random.default_rng(0)
        mean_logs = self.pseudo_rows[:-1] / self.pseudo_rows[-1]
        guess = shapes_to_theta(softmax(mean_logs) * mean_logs.size / -(2 * logsumexp(mean_logs)))
        mode = minimize(lambda theta: -self.log_prior_at(np.array([theta]))[0], guess)
        centre = mode.x
        covariance = mode.hess_inv
        for n_points in _IMPORTANCE_SAMPLE_SIZES:
            proposal = multivariate_t(centre, covariance, df=5, seed=rng)
            points = np.ascontiguousarray(proposal.rvs(n_points))
            log_ratios = self.log_prior_at(points) - proposal.logpdf(points)
            weights = softmax(log_ratios)
            centre = weights @ points
            fitted = np.cov(points.T, aweights=weights, ddof=0)
            covariance = 0.8 * fitted + 0.2 * covariance
        return float(np.log(n_points) - logsumexp(log_ratios))

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Convert ``theta`` (..., 1, n_features + 1) to shapes, and means in the data's units."""
        return self.describe(self.shapes(theta)[..., 0, :])

    def describe(self, shapes: Array) -> Parameters:
        """Return the shapes (..., n_features + 1) with the columns' means in the data's units."""
        a, b = self.marginal_shapes({"shapes": shapes})
        return {"means": self.decode(a / (a + b)), "shapes": shapes}

    def marginal_shapes(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return each column's two beta shapes, (..., n_features): its own and the common one."""
        column_shapes = parameters["shapes"][..., :-1]
        common_shape = parameters["shapes"][..., -1:]
        return column_shapes, np.broadcast_to(common_shape, column_shapes.shape)

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Convert the shapes to ``theta`` (..., 1, n_features + 1), with no shared parameters."""
        return shapes_to_theta(parameters["shapes"][..., None, :]), self.initial_shared()

    def conditional_means(self, Z: Array) -> Callable[[Parameters, Array], Array]:
        """Return a function that gives each missing value's mean, given its row's observed values.

        The function takes one draw and the memberships (n_components, n_rows), and returns an array
        like the encoded rows ``Z``, in the data's units. A missing column's odds are one plus the
        sum of the observed odds, times the odds of a beta variable. Its mean is found by quadrature
        over that variable's quantiles.
        """
        patterns, row_patterns = np.unique(~np.isnan(Z), axis=0, return_inverse=True)
        odds_factors = 1 + np.nansum(np.exp(np.minimum(self.midpoints(Z), LOG_LARGEST)), axis=1)

        def mix(draw: Parameters, memberships: Array) -> Array:
            """Return one draw's conditional means, averaged over components by membership."""
            result = np.zeros(Z.shape)
            for membership, shapes in zip(memberships, draw["shapes"], strict=False):
                known_shapes = (shapes[-1] + patterns @ shapes[:-1])[:, None, None]
                quantiles = betaincinv(shapes[:-1, None], known_shapes, _QUANTILE_LEVELS)
                quantiles = quantiles[row_patterns.ravel()]  # (n_rows, n_features, n_levels)
                scaled = odds_factors[:, None, None] * quantiles
                means = scaled / (scaled + (1 - quantiles)) @ _QUANTILE_WEIGHTS
                result += membership[:, None] * means
            return self.decode(result)

        return mix

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw one row for each row of the shapes, which have shape (n_rows, n_features + 1)."""
        return self.sample_blocks(parameters["shapes"][:, None, :], rng)
