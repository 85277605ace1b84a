"""Components whose columns are independent stable variables with a common alpha and beta.

The sampler works with S0 locations, which are continuous in alpha and beta. The user's
``parameterization`` decides whether S0 or S1 locations are reported.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from skbayesmix._model.families.common.columns import weighted_quantiles
from skbayesmix._model.families.common.location_scale import LocationScaleFamily
from skbayesmix._model.families.common.location_scale_split import combine, split
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.families.stable import intervals, likelihood
from skbayesmix._model.families.stable.likelihood import (
    LOCATION,
    LOG_SCALE,
    SHARED_LOWER_BOUNDS,
    SHARED_RANGES,
    SORTED_BATCH,
)
from skbayesmix._model.families.stable.marginals import StableMarginals
from skbayesmix._numerics.simd import padded
from skbayesmix._typing import Array, Parameters
from skbayesmix.stats import stable
from skbayesmix.stats._stable_lattice import NO_LATTICE, make_lattice
from skbayesmix.stats._stable_shift import s1_shift

_CAUCHY = (1.0, 0.0)  # alpha and beta
_INITIAL_ALPHA_BETA = (1.5, 0.0)  # symmetric, with moderately heavy tails
# Of a new value in a constant column. Its power 1 / alpha sets a scale, which floats must resolve.
_MIN_NEW_VALUE_PROBABILITY = 1e-6


def _sort_in_batches(columns: Array) -> tuple[Array, Array]:
    """Sort each column's values within consecutive batches of ``SORTED_BATCH`` rows, NaN last.

    ``columns`` has shape (n_columns, n_rows). Returns the sorted values, padded with zeros to whole
    SIMD vectors, and the row that each value came from, (n_columns, n_rows).
    """
    n_columns, n_rows = columns.shape
    rows = np.empty(columns.shape, np.uint32)
    for start in range(0, n_rows, SORTED_BATCH):
        batch = slice(start, start + SORTED_BATCH)
        rows[:, batch] = start + np.argsort(columns[:, batch], axis=1, kind="stable")
    values = np.zeros((n_columns, padded(n_rows)))
    values[:, :n_rows] = np.take_along_axis(columns, rows, axis=1)
    return values, rows


@dataclass(frozen=True, kw_only=True)
class StableFamily(LocationScaleFamily):
    """Independent stable columns, each of which is one block.

    The named parameters are "locations" and "scales", (..., n_components, n_features), and "alpha"
    and "beta", (..., n_features), which all components share.

    Attributes
    ----------
    fixed : array of shape (n_features, 2)
        Each column's alpha and beta, with NaN for one that is sampled.
    parameterization : {"S0", "S1"}
        Which location is reported, and which a user's location prior applies to.
    """

    row_cost: ClassVar[float] = 1.5
    interval_cost: ClassVar[float] = 12.0
    prefers_sorted_intervals: ClassVar[bool] = True
    min_tolerance: ClassVar[float] = 2e-5
    table_cost: ClassVar[float] = 100e3
    max_prediction_draws: ClassVar[int] = 400  # each draw needs tables of its own

    fixed: Array
    parameterization: str

    @property
    def block_shape(self) -> tuple[int, int]:
        """The number of columns, and of parameters per column: a location and a log scale."""
        return self.centre.size, 2

    @property
    def _is_sampled(self) -> Array:
        """Whether alpha, and whether beta, is sampled in any column; shape (2,)."""
        return np.asarray(np.isnan(self.fixed).any(axis=0))

    @property
    def shared_names(self) -> tuple[str, ...]:
        """The names of the parameters that all components share."""
        return "alpha", "beta"

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows ``Z``, both restricted to the given columns."""
        family, Z = super().take(columns, Z, counts)
        return replace(family, fixed=self.fixed[columns]), Z

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return a family, and the parameters of one component, that model constant columns.

        Each column of the encoded rows ``Z`` gets a narrow Cauchy distribution, unless another
        alpha or beta is fixed. ``counts`` (n_rows,) says how often each row occurs.
        """
        values, half_steps, new_value_probabilities = self.constant_intervals(Z, counts)
        fixed = np.where(np.isnan(self.fixed), _CAUCHY, self.fixed)
        alpha, beta = fixed.T.copy()
        tails = np.maximum(new_value_probabilities, _MIN_NEW_VALUE_PROBABILITY)
        scales = half_steps * tails ** (1 / alpha)
        others = {"scales": scales[None], "alpha": alpha, "beta": beta}
        locations = values[None] - self._location_shift(others)
        return replace(self, fixed=fixed), {"locations": locations, **others}

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Bundle the encoded rows and the prior with the callbacks that the sampler calls.

        ``Z`` has shape (n_rows, n_features), and ``density_caps`` (n_rows,) holds any upper limits
        on a component's log density at each row of compressed data.
        """
        values, rows = _sort_in_batches(Z.T[self.exact_columns])
        # Inference makes a table for each proposed alpha and beta. Scoring has no tolerance.
        needs_many_tables = self.tolerance > 0 and self._is_sampled.any()
        data = likelihood.StableData(
            exact_columns=self.exact_columns,
            values=values,
            rows=rows,
            density_caps=np.full(len(Z), np.inf) if density_caps is None else density_caps,
            half_steps=self.encoded_steps() / 2,
            tolerance=self.interval_tolerance,
            min_log_widths=self.min_log_widths(),
            location_prior=self.encoded_location_prior(),
            scale_prior=self.encoded_scale_prior(),
            fixed=np.array(self.fixed, order="C"),
            log_spreads=np.log(self.spread),
            prior_is_s1=self.parameterization == "S1" and self.location_prior is not None,
            lattice=make_lattice() if needs_many_tables else NO_LATTICE,
        )
        rounded_columns = self.compile_intervals(
            Z,
            density_caps,
            data=data,
            has_information=False,
            integrate=intervals.integrate,
            describe_row=intervals.describe_row,
        )
        n_blocks, block_size = self.block_shape
        return CompiledFamily(
            data=data,
            n_blocks=n_blocks,
            block_size=block_size,
            n_sums=likelihood.N_SUMS,
            has_sufficient_sums=False,
            n_shared_blocks=n_blocks,
            n_shared=int(self._is_sampled.sum()),
            table_size=likelihood.ALPHA + 1,
            add_log_densities=likelihood.add_log_densities,
            sum_rows=likelihood.sum_rows,
            score_sums=likelihood.score_sums,
            score_prior=likelihood.score_prior,
            tabulate=likelihood.tabulate,
            draw_prior=likelihood.draw_prior,
            split=split,
            combine=combine,
            **rounded_columns,
        )

    def _shared_logits(self, alpha_beta: Array) -> Array:
        """Convert alpha and beta (..., n_features, 2) to the logits of whichever are sampled."""
        shares = np.clip((alpha_beta - SHARED_LOWER_BOUNDS) / SHARED_RANGES, 1e-16, 1 - 1e-16)
        return np.ascontiguousarray(logit(shares)[..., self._is_sampled])

    def initial_shared(self) -> Array:
        """Return the starting logits of the sampled alpha and beta, (n_features, n_shared)."""
        return self._shared_logits(np.broadcast_to(_INITIAL_ALPHA_BETA, self.fixed.shape))

    def shared_information(self, n_rows: float) -> Array:
        """Return the rough information in each logit of alpha or beta: the rows' plus the prior's.

        The result has shape (n_features, n_shared).
        """
        return np.full(self.initial_shared().shape, 0.05 * n_rows + 0.3)

    def start(self, Z: Array, weights: Array) -> Array:
        """Return a starting ``theta`` from weighted quartiles, since moments need not exist.

        ``Z`` has shape (n_rows, n_features), ``weights`` (n_components, n_rows), and the result
        (n_components, n_features, 2).
        """
        quartiles = np.empty((3, len(weights), Z.shape[1]))
        for j, column in enumerate(Z.T):
            n_observed = np.count_nonzero(~np.isnan(column))
            order = np.argsort(column, kind="stable")[:n_observed]
            values = column[order]
            for k, row_weights in enumerate(weights):
                counts = row_weights[order] + 1e-12
                quartiles[:, k, j] = weighted_quantiles(values, counts, [0.25, 0.5, 0.75])
        lower, median, upper = quartiles
        scale_if_tied = np.where(self.resolution, 0.0, 0.1)
        scales = np.where(upper > lower, (upper - lower) / 2, scale_if_tied)
        scales = np.maximum(scales, 0.6 * self.encoded_spacing())
        return np.stack([median, np.log(scales)], axis=-1)

    def _location_shift(self, parameters: Parameters) -> Array | float:
        """Return the S0 locations minus the reported ones, given the scales, alpha and beta."""
        if self.parameterization == "S0":
            return 0.0
        alpha = parameters["alpha"][..., None, :]
        beta = parameters["beta"][..., None, :]
        return s1_shift(alpha, beta, parameters["scales"])

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Convert the sampler's coordinates to locations, scales, alpha and beta.

        ``theta`` has shape (..., n_components, n_features, 2), and ``shared`` (..., n_features,
        n_shared). Locations and scales are in the data's units.
        """
        is_sampled = self._is_sampled
        lower_bounds = np.array(SHARED_LOWER_BOUNDS)[is_sampled]
        ranges = np.array(SHARED_RANGES)[is_sampled]
        alpha_beta = np.array(np.broadcast_to(self.fixed, (*shared.shape[:-1], 2)))
        alpha_beta[..., is_sampled] = np.minimum(lower_bounds + ranges * expit(shared), 2.0)
        alpha_beta = np.where(np.isnan(self.fixed), alpha_beta, self.fixed)
        others = {
            "scales": self.spread * np.exp(theta[..., LOG_SCALE].copy()),
            "alpha": alpha_beta[..., 0].copy(),
            "beta": alpha_beta[..., 1].copy(),
        }
        s0_locations = self.centre + self.spread * theta[..., LOCATION]
        return {"locations": s0_locations - self._location_shift(others), **others}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Convert locations, scales, alpha and beta to the sampler's coordinates.

        Returns ``theta`` (..., n_components, n_features, 2) and the shared logits (..., n_features,
        n_shared).
        """
        s0_locations = parameters["locations"] + self._location_shift(parameters)
        locations = (s0_locations - self.centre) / self.spread
        theta = np.stack([locations, np.log(parameters["scales"] / self.spread)], axis=-1)
        alpha_beta = np.stack([parameters["alpha"], parameters["beta"]], axis=-1)
        return theta, self._shared_logits(alpha_beta)

    def centres(self, parameters: Parameters) -> Array:
        """Return each component's location in each column, (..., n_components, n_features)."""
        return parameters["locations"]

    def expected_values(self, parameters: Parameters) -> Array:
        """Return the components' locations in place of their means, which need not exist."""
        return parameters["locations"]

    def marginals(self, parameters: Parameters, column: int) -> StableMarginals:
        """Return one column's distribution in each component of each draw of the parameters."""
        s0_locations = parameters["locations"] + self._location_shift(parameters)
        return StableMarginals(
            centre=self.centre[column],
            spread=self.spread[column],
            locations=s0_locations[..., column, None],
            scales=parameters["scales"][..., column, None],
            alpha=parameters["alpha"][:, column],
            beta=parameters["beta"][:, column],
        )

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return one column's density in each component of one draw, (n_components, n_points).

        The points ``x`` (n_points,) are in the data's units.
        """
        alpha = parameters["alpha"][column]
        beta = parameters["beta"][column]
        locations = parameters["locations"][:, column, None]
        scales = parameters["scales"][:, column, None]
        return stable.pdf(x, alpha, beta, locations, scales, self.parameterization)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw one row for each row of the parameters, which have shape (n_rows, n_features)."""
        alpha = parameters["alpha"]
        beta = parameters["beta"]
        locations = parameters["locations"]
        scales = parameters["scales"]
        return stable.rvs(alpha, beta, locations, scales, None, rng, self.parameterization)
