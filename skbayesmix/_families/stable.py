"""Components whose columns are independent stable variables with a common alpha and beta.

A block's ``theta`` is the S0 location and ``u``, with ``scale = floor + exp(u)``. The shared
parameters are the logits of whichever of alpha and beta are free, and each column's table holds the
standard log density for them, followed by alpha itself.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from skbayesmix._families import hooks
from skbayesmix._families.columns import weighted_quantiles
from skbayesmix._families.location_scale import MAX_LOG_SCALE, LocationScaleFamily
from skbayesmix._families.scoring import scoring_maximise, scoring_update
from skbayesmix._numerics.jit import borrowing, inlined
from skbayesmix._numerics.random import log_gamma_variate
from skbayesmix._numerics.special import log_gamma_log_density, normal_log_density
from skbayesmix._typing import Array, Parameters
from skbayesmix.stats import stable
from skbayesmix.stats._stable_grid import MIN_ALPHA
from skbayesmix.stats._stable_shift import s1_shift
from skbayesmix.stats._stable_table import TABLE_SIZE, fill_table, lookup

_LOG_SCALE_PRIOR = (-1.0, 1.5**2)  # the default: mean and variance, in units of the spread
_LOWEST, _RANGES = (MIN_ALPHA, -1.0), (2.0 - MIN_ALPHA, 2.0)  # of alpha and beta
_LOG_GAUSSIAN_PEAK = -0.5 * math.log(4.0 * math.pi)


class StableModel(NamedTuple):
    """Rows and prior of stable columns."""

    values: Array  # (n_features, n_rows)
    ceilings: Array  # (n_rows,): see ``Family.capped``
    floors: Array  # (n_features,)
    location_prior: Array  # (n_features, 2)
    scale_prior: Array  # (n_features, 2)
    fixed: Array  # (n_features, 2): alpha and beta, NaN where free
    log_spreads: Array  # (n_features,), which the S1 location depends on at alpha = 1
    prior_is_s1: bool
    sufficient: bool = False


@borrowing
def _law(model: StableModel, block: int, shared: Array) -> tuple[float, float]:
    """Return alpha and beta."""
    alpha, beta = model.fixed[block, 0], model.fixed[block, 1]
    if math.isnan(alpha):
        alpha = min(_LOWEST[0] + _RANGES[0] / (1.0 + math.exp(-shared[block, 0])), 2.0)
    if math.isnan(beta):
        beta = _LOWEST[1] + _RANGES[1] / (1.0 + math.exp(-shared[block, shared.shape[1] - 1]))
    return alpha, beta


def _tabulate(model: StableModel, shared: Array) -> Array:
    tables = np.zeros((shared.shape[0], TABLE_SIZE + 1))
    for j in range(shared.shape[0]):
        alpha, beta = _law(model, j, shared)
        # A diverged proposal is rejected by its prior; it only needs a harmless table.
        tables[j, TABLE_SIZE] = alpha if alpha < 2.0 and abs(beta) <= 1.0 else 2.0
        if tables[j, TABLE_SIZE] < 2.0:
            fill_table(alpha, beta, tables[j, :TABLE_SIZE])
    return tables


@inlined
def _standard(table: Array, gaussian: bool, z: float) -> tuple[float, float]:
    """Return the standard log density and its slope. A table would flatten the Gaussian's tails."""
    z = min(max(z, -1e120), 1e120) if z == z else 1e120
    return (_LOG_GAUSSIAN_PEAK - 0.25 * z * z, -0.5 * z) if gaussian else lookup(table, z)


def _log_densities(model: StableModel, state: hooks.State) -> Array:
    n_components, n_blocks, _ = state.theta.shape
    result = np.zeros((n_components, model.values.shape[1]))
    for j in range(n_blocks):
        values, table = model.values[j], state.table[j, :TABLE_SIZE]
        gaussian = state.table[j, TABLE_SIZE] == 2.0
        for k in range(n_components):
            location, scale = state.theta[k, j, 0], model.floors[j] + math.exp(state.theta[k, j, 1])
            inverse, log_scale, row = 1.0 / scale, math.log(scale), result[k]
            for i in range(values.size):
                value = _standard(table, gaussian, (values[i] - location) * inverse)[0]
                row[i] += min(value - log_scale, model.ceilings[i])
    return result


def _statistics(model: StableModel, state: hooks.State, weights: Array) -> Array:
    """Sum the log density, both scores, and their squares, which stand in for the information."""
    n_components, n_blocks, _ = state.theta.shape
    sums = np.zeros((n_components, n_blocks, 5))
    for j in range(n_blocks):
        values, table = model.values[j], state.table[j, :TABLE_SIZE]
        gaussian = state.table[j, TABLE_SIZE] == 2.0
        for k in range(n_components):
            location, scale = state.theta[k, j, 0], model.floors[j] + math.exp(state.theta[k, j, 1])
            inverse, log_scale = 1.0 / scale, math.log(scale)
            for i in range(values.size):
                weight = weights[k, i]
                if weight > 1e-12:
                    z = (values[i] - location) * inverse
                    value, slope = _standard(table, gaussian, z)
                    stretch = -1.0 - z * slope
                    sums[k, j, 0] += weight * min(value - log_scale, model.ceilings[i])
                    sums[k, j, 1] -= weight * slope
                    sums[k, j, 2] += weight * stretch
                    sums[k, j, 3] += weight * (min(slope * slope, 400.0) + 0.02)
                    sums[k, j, 4] += weight * min(stretch * stretch, 2.0 * abs(stretch) + 15.0)
    return sums


def _block_likelihood(
    model: StableModel, block: int, theta: Array, sums: Array, gradient: Array, information: Array
) -> float:
    scale = model.floors[block] + math.exp(theta[1])
    free = math.exp(theta[1]) / scale
    gradient[0] += sums[1] / scale
    gradient[1] += sums[2] * free
    if information.size:
        information[0, 0] += sums[3] / (scale * scale)
        information[1, 1] += sums[4] * free * free
    return sums[0]


@borrowing
def _prior_shift(model: StableModel, block: int, u: float, shared: Array) -> float:
    """Return the S0 location minus the location that the prior is on."""
    if not model.prior_is_s1:
        return 0.0
    (alpha, beta), scale = _law(model, block, shared), model.floors[block] + math.exp(u)
    if alpha == 1.0:
        return beta * scale * 2.0 / math.pi * (math.log(scale) + model.log_spreads[block])
    return beta * scale * math.tan(0.5 * math.pi * alpha)


@borrowing
def _block_prior(
    model: StableModel, block: int, theta: Array, shared: Array, gradient: Array, information: Array
) -> float:
    u, order, rate = theta[1], model.scale_prior[block, 0], model.scale_prior[block, 1]
    if not abs(u) < MAX_LOG_SCALE:
        return -np.inf
    if order == 0:
        mean, variance = _LOG_SCALE_PRIOR
        value = normal_log_density(u, mean, variance)
        gradient[1], information[1] = (mean - u) / variance, 1.0 / variance
    else:
        value, pressure = log_gamma_log_density(-u, order, rate), rate * math.exp(-u)
        gradient[1], information[1] = pressure - order, 0.5 * (pressure + order)
    mean, variance = model.location_prior[block, 0], model.location_prior[block, 1]
    shift = _prior_shift(model, block, u, shared)
    gradient[0], information[0] = (mean + shift - theta[0]) / variance, 1.0 / variance
    gradient[1] -= gradient[0] * shift
    information[1] += shift * shift / variance
    return value + normal_log_density(theta[0] - shift, mean, variance)


def _draw_prior(model: StableModel, shared: Array, rng: np.random.Generator) -> Array:
    theta = np.empty((model.floors.size, 2))
    for j in range(model.floors.size):
        order, rate = model.scale_prior[j, 0], model.scale_prior[j, 1]
        if order == 0:
            u = _LOG_SCALE_PRIOR[0] + math.sqrt(_LOG_SCALE_PRIOR[1]) * rng.standard_normal()
        else:
            u = math.log(rate) - log_gamma_variate(order, rng)
        noise = math.sqrt(model.location_prior[j, 1]) * rng.standard_normal()
        theta[j, 0] = model.location_prior[j, 0] + noise + _prior_shift(model, j, u, shared)
        theta[j, 1] = u
    return theta


hooks.implement(
    StableModel,
    log_densities=_log_densities,
    statistics=_statistics,
    block_prior=_block_prior,
    block_likelihood=_block_likelihood,
    update=scoring_update,
    maximise=scoring_maximise,
    tabulate=_tabulate,
    draw_prior=_draw_prior,
)


@dataclass(frozen=True, kw_only=True)
class StableFamily(LocationScaleFamily):
    """One block per column."""

    shared_names: ClassVar[tuple[str, ...]] = ("alpha", "beta")
    can_jump: ClassVar[bool] = True
    row_cost: ClassVar[float] = 3.5
    most_prediction_draws: ClassVar[int] = 400  # each needs tables of its own

    fixed: Array  # (n_features, 2): alpha and beta, NaN in every column if free
    parameterization: str

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block of (location, log scale) per column."""
        return self.centre.size, 2

    @property
    def _free(self) -> Array:
        return np.isnan(self.fixed[0])

    def without_prior(self) -> Self:
        """Return the family with its default priors."""
        return replace(self, location_prior=None, scale_prior=None)

    def model(self, Z: Array) -> StableModel:
        """Return the columns with the prior in encoded units."""
        return StableModel(
            np.array(Z.T, order="C"),
            np.full(len(Z), np.inf),
            self.encoded_floor(),
            self.encoded_location_prior(),
            self.encoded_scale_prior(),
            np.array(self.fixed, order="C"),
            np.log(self.spread),
            self.parameterization == "S1" and self.location_prior is not None,
        )

    def _logits(self, laws: Array) -> Array:
        shares = np.clip((laws - _LOWEST) / _RANGES, 1e-16, 1 - 1e-16)
        return np.ascontiguousarray(logit(shares)[..., self._free])

    def initial_shared(self) -> Array:
        """Start from a symmetric law with moderately heavy tails."""
        return self._logits(np.broadcast_to([1.5, 0.0], self.fixed.shape))

    def start(self, Z: Array, weights: Array) -> Array:
        """Match the quartiles, since the moments need not exist."""
        orders = np.argsort(Z, axis=0, kind="stable").T
        quartiles = [
            [
                weighted_quantiles(Z[o, j], row[o] + 1e-12, [0.25, 0.5, 0.75])
                for j, o in enumerate(orders)
            ]
            for row in weights
        ]
        lower, median, upper = np.moveaxis(np.array(quartiles), -1, 0)
        return np.stack(
            [median, np.log(np.where(upper > lower, (upper - lower) / 2, 0.1))], axis=-1
        )

    def _shift(self, parameters: Parameters) -> Array | float:
        """Return the S0 location minus the reported one."""
        if self.parameterization == "S0":
            return 0.0
        alpha, beta = (parameters[name][..., None, :] for name in self.shared_names)
        return s1_shift(alpha, beta, parameters["scales"])

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return locations, scales, alpha and beta."""
        laws = np.array(np.broadcast_to(self.fixed, (*shared.shape[:-1], 2)))
        lowest, ranges = np.array([_LOWEST, _RANGES])[:, self._free]
        laws[..., self._free] = np.minimum(lowest + ranges * expit(shared), 2.0)
        scales = self.spread * (self.encoded_floor() + np.exp(theta[..., 1].copy()))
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

    def _in_column(self, parameters: Parameters, column: int) -> tuple:
        law = (parameters[name][column] for name in self.shared_names)
        units = (parameters[name][:, column, None] for name in ("locations", "scales"))
        return (*law, *units, self.parameterization)

    def cdf(self, parameters: Parameters, column: int, z: Array) -> Array:
        """Return each component's distribution function."""
        alpha, beta, locations, *rest = self._in_column(parameters, column)
        centred = locations - self.centre[column]
        return stable.cdf(z * self.spread[column], alpha, beta, centred, *rest)

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's density."""
        return stable.pdf(x, *self._in_column(parameters, column))

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw each column from its stable law."""
        alpha, beta, loc, scale = (parameters[n] for n in ("alpha", "beta", "locations", "scales"))
        return stable.rvs(alpha, beta, loc, scale, None, rng, self.parameterization)
