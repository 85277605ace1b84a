"""Components whose columns are independent stable variables with a common alpha and beta."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import expit, logit

from skbayesmix._model.families.common.columns import weighted_quantiles
from skbayesmix._model.families.common.location_scale import LocationScaleFamily
from skbayesmix._model.families.common.location_scale_split import combine, split
from skbayesmix._model.families.common.marginals import StableMarginals
from skbayesmix._model.families.interface import CompiledFamily
from skbayesmix._model.families.stable import intervals, likelihood
from skbayesmix._model.families.stable.likelihood import LOWEST, RANGES, SORTED_ROWS
from skbayesmix._numerics.simd import padded
from skbayesmix._typing import Array, Parameters
from skbayesmix.stats import stable
from skbayesmix.stats._stable_lattice import NO_LATTICE, make_lattice
from skbayesmix.stats._stable_shift import s1_shift

_CAUCHY = (1.0, 0.0)  # alpha and beta
_LEAST_CHANCE = 1e-6  # its power by 1 / alpha is a scale, which floats must resolve


def _sorted_in_stretches(columns: Array) -> tuple[Array, Array]:
    """Return ``StableData.values`` and ``rows``."""
    n_columns, n_rows = columns.shape
    values, rows = np.zeros((n_columns, padded(n_rows))), np.empty(columns.shape, np.uint32)
    for start in range(0, n_rows, SORTED_ROWS):
        stretch = slice(start, start + SORTED_ROWS)
        rows[:, stretch] = start + np.argsort(columns[:, stretch], axis=1, kind="stable")
    values[:, :n_rows] = np.take_along_axis(columns, rows, axis=1)
    return values, rows


@dataclass(frozen=True, kw_only=True)
class StableFamily(LocationScaleFamily):
    """One block per column."""

    row_cost: ClassVar[float] = 1.5
    interval_cost: ClassVar[float] = 12.0
    prefers_sorted_intervals: ClassVar[bool] = True
    least_tolerance: ClassVar[float] = 2e-5
    table_cost: ClassVar[float] = 100e3
    most_prediction_draws: ClassVar[int] = 400  # each needs tables of its own

    fixed: Array  # (n_features, 2): alpha and beta, NaN where free
    parameterization: str

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block of (location, log scale) per column."""
        return self.centre.size, 2

    @property
    def _free(self) -> Array:
        return np.asarray(np.isnan(self.fixed).any(axis=0))

    @property
    def shared_names(self) -> tuple[str, ...]:
        """Alpha and beta."""
        return "alpha", "beta"

    def take(self, columns: Array, Z: Array, counts: Array) -> tuple[Self, Array]:
        """Return the family and the encoded rows of some of the columns."""
        family, Z = super().take(columns, Z, counts)
        return replace(family, fixed=self.fixed[columns]), Z

    def describe_constants(self, Z: Array, counts: Array) -> tuple[Self, Parameters]:
        """Return narrow Cauchy laws, unless alpha or beta is fixed."""
        locations, halves, chances = self.constant_intervals(Z, counts)
        fixed = np.where(np.isnan(self.fixed), _CAUCHY, self.fixed)
        alpha, beta = fixed.T.copy()
        scales = halves * np.maximum(chances, _LEAST_CHANCE) ** (1 / alpha)
        law = {"scales": scales[None], "alpha": alpha, "beta": beta}
        return replace(self, fixed=fixed), {"locations": locations[None] - self._shift(law), **law}

    def compile(self, Z: Array, density_caps: Array | None = None) -> CompiledFamily:
        """Return the columns with the prior in encoded units."""
        values, rows = _sorted_in_stretches(Z.T[self.exact_columns])
        needs_many_tables = self.tolerance > 0 and self._free.any()  # scoring has no tolerance
        data = likelihood.StableData(
            exact=self.exact_columns,
            values=values,
            rows=rows,
            density_caps=np.full(len(Z), np.inf) if density_caps is None else density_caps,
            half_steps=self.encoded_steps() / 2,
            tolerance=self.interval_tolerance,
            least_log_widths=self.least_log_widths(),
            location_prior=self.encoded_location_prior(),
            scale_prior=self.encoded_scale_prior(),
            fixed=np.array(self.fixed, order="C"),
            log_spreads=np.log(self.spread),
            prior_is_s1=self.parameterization == "S1" and self.location_prior is not None,
            lattice=make_lattice() if needs_many_tables else NO_LATTICE,
        )
        return CompiledFamily(
            data=data,
            n_blocks=self.block_shape[0],
            block_size=self.block_shape[1],
            n_sums=likelihood.N_SUMS,
            has_sufficient_sums=False,
            n_shared_blocks=self.block_shape[0],
            n_shared=int(self._free.sum()),
            table_size=likelihood.ALPHA + 1,
            add_log_densities=likelihood.add_log_densities,
            sum_rows=likelihood.sum_rows,
            score_sums=likelihood.score_sums,
            score_prior=likelihood.score_prior,
            tabulate=likelihood.tabulate,
            draw_prior=likelihood.draw_prior,
            split=split,
            combine=combine,
            **self.compile_intervals(
                Z,
                density_caps,
                data=data,
                has_information=False,
                integrate=intervals.integrate,
                describe_row=intervals.describe_row,
            ),
        )

    def _logits(self, laws: Array) -> Array:
        shares = np.clip((laws - LOWEST) / RANGES, 1e-16, 1 - 1e-16)
        return np.ascontiguousarray(logit(shares)[..., self._free])

    def initial_shared(self) -> Array:
        """Start from a symmetric law with moderately heavy tails."""
        return self._logits(np.broadcast_to([1.5, 0.0], self.fixed.shape))

    def shared_information(self, n_rows: float) -> Array:
        """Return a typical row's information in a logit of alpha or beta, plus the prior's."""
        return np.full(self.initial_shared().shape, 0.05 * n_rows + 0.3)

    def start(self, Z: Array, weights: Array) -> Array:
        """Match the quartiles, since the moments need not exist."""
        orders = [np.argsort(z, kind="stable")[: np.count_nonzero(z == z)] for z in Z.T]
        quartiles = [
            [
                weighted_quantiles(Z[o, j], row[o] + 1e-12, [0.25, 0.5, 0.75])
                for j, o in enumerate(orders)
            ]
            for row in weights
        ]
        lower, median, upper = np.moveaxis(np.array(quartiles), -1, 0)
        spacing = self.encoded_spacing()
        scales = np.where(upper > lower, (upper - lower) / 2, np.where(self.resolution, 0.0, 0.1))
        return np.stack([median, np.log(np.maximum(scales, 0.6 * spacing))], axis=-1)

    def _shift(self, parameters: Parameters) -> Array | float:
        """Return the S0 location minus the reported one."""
        if self.parameterization == "S0":
            return 0.0
        alpha, beta = (parameters[name][..., None, :] for name in self.shared_names)
        return s1_shift(alpha, beta, parameters["scales"])

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return locations, scales, alpha and beta."""
        laws = np.array(np.broadcast_to(self.fixed, (*shared.shape[:-1], 2)))
        lowest, ranges = np.array([LOWEST, RANGES])[:, self._free]
        laws[..., self._free] = np.minimum(lowest + ranges * expit(shared), 2.0)
        laws = np.where(np.isnan(self.fixed), laws, self.fixed)
        scales = self.spread * np.exp(theta[..., 1].copy())
        rest = {"scales": scales, "alpha": laws[..., 0].copy(), "beta": laws[..., 1].copy()}
        return {"locations": self.centre + self.spread * theta[..., 0] - self._shift(rest), **rest}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the coordinates of the S0 locations, the scales, and alpha and beta."""
        locations = (parameters["locations"] + self._shift(parameters) - self.centre) / self.spread
        theta = np.stack([locations, np.log(parameters["scales"] / self.spread)], axis=-1)
        return theta, self._logits(np.stack([parameters["alpha"], parameters["beta"]], axis=-1))

    def centres(self, parameters: Parameters) -> Array:
        """Return the locations."""
        return parameters["locations"]

    def expected_values(self, parameters: Parameters) -> Array:
        """Return the locations, since a mean need not exist."""
        return parameters["locations"]

    def marginals(self, parameters: Parameters, column: int) -> StableMarginals:
        """Return a column's law in each component."""
        locations = (parameters["locations"] + self._shift(parameters))[..., column, None]
        alpha, beta = (parameters[name][:, column] for name in self.shared_names)
        scales = parameters["scales"][..., column, None]
        return StableMarginals(
            self.centre[column], self.spread[column], locations, scales, alpha, beta
        )

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's density."""
        alpha, beta = (parameters[name][column] for name in self.shared_names)
        locations, scales = (parameters[name][:, column, None] for name in ("locations", "scales"))
        return stable.pdf(x, alpha, beta, locations, scales, self.parameterization)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw each column from its stable law."""
        alpha, beta, loc, scale = (parameters[n] for n in ("alpha", "beta", "locations", "scales"))
        return stable.rvs(alpha, beta, loc, scale, None, rng, self.parameterization)
