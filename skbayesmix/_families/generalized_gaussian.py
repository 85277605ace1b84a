"""Components whose columns are independent generalized Gaussian variables.

A block's ``theta`` is (mean, u, log shape), without the last if the shape is fixed. The scale is a
floor plus that of the law with entropy ``u``: the entropy is orthogonal to the shape, whereas scale
and shape can have a correlation above 0.9. The *width* is one over the peak density.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import stats
from scipy.special import gammaincc, gammaln

from skbayesmix._families import hooks
from skbayesmix._families.base import split_missing, weighted_moments
from skbayesmix._families.location_scale import MAX_LOG_SCALE, LocationScaleFamily
from skbayesmix._families.scoring import scoring_maximise, scoring_update
from skbayesmix._numerics.elementary import exp, log
from skbayesmix._numerics.jit import as_int, borrowing, inlined, reduction
from skbayesmix._numerics.special import (
    digamma,
    log_gamma_log_density,
    normal_log_density,
    trigamma,
)
from skbayesmix._typing import Array, Parameters

# Default priors as (mean, variance) of a normal. An entropy of 1.4 is that of the whole column.
_ENTROPY_PRIOR = (0.7, 2.0**2)
_LOG_SHAPE_PRIOR = (math.log(2.0), 0.45**2)
MIN_SHAPE, MAX_SHAPE = 0.01, 1000.0
_LOG_SHAPE_RANGE = (math.log(MIN_SHAPE), math.log(MAX_SHAPE))


class GeneralizedGaussianModel(NamedTuple):
    """Rows and prior of generalized Gaussian columns."""

    values: Array  # (n_features, n_rows)
    observed: Array  # (n_features, n_rows)
    ceilings: Array  # (n_rows,): see ``Family.capped``
    floors: Array  # (n_features,)
    mean_prior: Array  # (n_features, 2)
    scale_prior: Array  # (n_features, 2)
    shape_prior: tuple[float, float]  # zeros stand for the default
    fixed_shape: float
    sufficient: bool = False


@borrowing
def _unpack(model: GeneralizedGaussianModel, block: int, theta: Array) -> tuple[float, ...]:
    """Return the shape, the log width, the log scale, and the scale's share above the floor."""
    shape = math.exp(theta[2]) if theta.size == 3 else model.fixed_shape
    log_ratio = math.log(2.0) + math.lgamma(1.0 + 1.0 / shape)
    log_scale = log_free = theta[1] - 1.0 / shape - log_ratio
    if model.floors[block] > 0:
        log_scale = math.log(model.floors[block] + math.exp(log_free))
    return shape, log_scale + log_ratio, log_scale, math.exp(log_free - log_scale)


@inlined
def _energy(exponent: float, least: float) -> float:
    """Return e**exponent or ``least``. Near overflow it goes on as a line, to stay finite."""
    capped = 300.0 if exponent > 300.0 else exponent
    energy = exp(capped) * (1.0 + (exponent - capped))
    return least if energy < least else energy


@inlined
def _log_distance(offset: float, log_scale: float) -> float:
    return -1e5 if offset == 0.0 else log(abs(offset)) - log_scale


def _log_densities(model: GeneralizedGaussianModel, state: hooks.State) -> Array:
    n_components, n_blocks, _ = state.theta.shape
    result = np.zeros((n_components, model.values.shape[1]))
    for j in range(n_blocks):
        values, observed = model.values[j], model.observed[j]
        for k in range(n_components):
            shape, log_width, log_scale, _ = _unpack(model, j, state.theta[k, j])
            mean, row = state.theta[k, j, 0], result[k]
            for i in range(values.size):
                least = -model.ceilings[i] - log_width
                energy = _energy(shape * _log_distance(values[i] - mean, log_scale), least)
                row[i] -= observed[i] * (log_width + energy)
    return result


@reduction
def _sums(
    model: GeneralizedGaussianModel, block: int, theta: Array, weights: Array
) -> tuple[float, float, float, float]:
    values, observed, mean = model.values[block], model.observed[block], theta[0]
    shape, log_width, log_scale, _ = _unpack(model, block, theta)
    # Below a shape of one the pull of a nearby row is unbounded, so it is blurred.
    blur = 1e-4 * max(1.0 - shape, 0.0) * math.exp(2.0 * log_width) + 1e-200
    size = energy = stretch = pull = 0.0
    for i in range(values.size):
        offset, weight = values[i] - mean, weights[i] * observed[i]
        log_distance = _log_distance(offset, log_scale)
        term = weight * _energy(shape * log_distance, -model.ceilings[i] - log_width)
        size += weight
        energy += term
        stretch += term * log_distance
        pull += term * (offset / (offset * offset + blur))
    return size, energy, stretch, pull


def _statistics(model: GeneralizedGaussianModel, state: hooks.State, weights: Array) -> Array:
    n_components, n_blocks, _ = state.theta.shape
    sums = np.empty((n_components, n_blocks, 4))
    for j in range(n_blocks):
        for k in range(n_components):
            four = _sums(model, j, state.theta[k, j], weights[k])
            sums[k, j, 0], sums[k, j, 1], sums[k, j, 2], sums[k, j, 3] = four
    return sums


def _block_likelihood(
    model: GeneralizedGaussianModel,
    block: int,
    theta: Array,
    sums: Array,
    gradient: Array,
    information: Array,
) -> float:
    shape, log_width, _, free = _unpack(model, block, theta)
    size, energy, stretch, pull = sums[0], sums[1], sums[2], sums[3]
    inverse, widen = 1.0 / shape, shape * energy - size
    gradient[0] += shape * pull
    gradient[1] += free * widen
    bend = 0.0  # d entropy / d log(shape), which only a floor makes non-zero
    if theta.size == 3:
        psi = digamma(1.0 + inverse)
        bend = (free - 1.0) * (1.0 + psi) * inverse
        gradient[2] += (bend + inverse) * widen + energy * psi - shape * stretch
    if information.size:
        blunt = 1.0 / max(shape, 0.6)  # the information in the mean is infinite from 0.5 down
        log_sharpness = math.lgamma(blunt) + math.lgamma(2.0 - blunt) - 2.0 * log_width
        information[0, 0] += 4.0 * size * math.exp(log_sharpness)
        information[1, 1] += size * shape * free * free
        if theta.size == 3:
            own = (1.0 + inverse) * trigamma(1.0 + inverse) - 1.0
            information[2, 1] += size * shape * free * bend
            information[2, 2] += size * (inverse * own + shape * bend * bend)
    return -size * log_width - energy


@borrowing
def _normal_term(
    p: int, theta: Array, prior: tuple[float, float], gradient: Array, information: Array
) -> float:
    mean, variance = prior
    gradient[p], information[p] = (mean - theta[p]) / variance, 1.0 / variance
    return normal_log_density(theta[p], mean, variance)


def _block_prior(
    model: GeneralizedGaussianModel,
    block: int,
    theta: Array,
    shared: Array,
    gradient: Array,
    information: Array,
) -> float:
    if not abs(theta[1]) < MAX_LOG_SCALE:
        return -np.inf
    first = as_int(0)
    mean_prior = (model.mean_prior[block, 0], model.mean_prior[block, 1])
    value = _normal_term(first, theta, mean_prior, gradient, information)
    if theta.size == 3:
        order, rate = model.shape_prior
        if not _LOG_SHAPE_RANGE[0] < theta[2] < _LOG_SHAPE_RANGE[1]:
            return -np.inf
        if order == 0:
            value += _normal_term(first + 2, theta, _LOG_SHAPE_PRIOR, gradient, information)
        else:
            value += log_gamma_log_density(theta[2], order, rate)
            gradient[2] = order - rate * math.exp(theta[2])
            information[2] = 0.5 * (order + rate * math.exp(theta[2]))
    order, rate = model.scale_prior[block, 0], model.scale_prior[block, 1]
    if order == 0:
        return value + _normal_term(first + 1, theta, _ENTROPY_PRIOR, gradient, information)
    shape, _, log_scale, _ = _unpack(model, block, theta)
    pressure = rate * math.exp(-log_scale)
    gradient[1], information[1] = pressure - order, 0.5 * (order + pressure)
    if theta.size == 3:
        coupling = (1.0 + digamma(1.0 + 1.0 / shape)) / shape  # d log(scale) / d log(shape)
        gradient[2] += coupling * gradient[1]
        information[2] += coupling * coupling * information[1]
    return value + log_gamma_log_density(-log_scale, order, rate)


hooks.implement(
    GeneralizedGaussianModel,
    log_densities=_log_densities,
    statistics=_statistics,
    block_prior=_block_prior,
    block_likelihood=_block_likelihood,
    update=scoring_update,
    maximise=scoring_maximise,
)


def _in_column(parameters: Parameters, column: int) -> list[Array]:
    return [parameters[name][:, column, None] for name in ("shapes", "means", "scales")]


@dataclass(frozen=True)
class GeneralizedGaussianFamily(LocationScaleFamily):
    """One block per column, with the density of ``scipy.stats.gennorm``."""

    row_cost: ClassVar[float] = 0.6

    shape: float | None = None
    shape_prior: tuple[float, float] | None = None

    @property
    def block_shape(self) -> tuple[int, int]:
        """One block per column, of three parameters or, with a fixed shape, two."""
        return self.centre.size, 3 if self.shape is None else 2

    def without_prior(self) -> Self:
        """Return the family with its default priors."""
        return replace(self, location_prior=None, scale_prior=None, shape_prior=None)

    def lost_prior_mass(self) -> dict[str, float]:
        """Add the share of the shape's prior that lies outside the range of shapes."""
        if self.shape_prior is None or self.shape is not None:
            return super().lost_prior_mass()
        order, rate = self.shape_prior
        kept = gammaincc(order, rate * MIN_SHAPE) - gammaincc(order, rate * MAX_SHAPE)
        return {**super().lost_prior_mass(), "shape_prior": 1 - kept}

    def model(self, Z: Array) -> GeneralizedGaussianModel:
        """Return the columns with the prior in encoded units."""
        return GeneralizedGaussianModel(
            *split_missing(Z),
            np.full(len(Z), np.inf),
            self.encoded_floor(),
            self.encoded_location_prior(),
            self.encoded_scale_prior(),
            self.shape_prior or (0.0, 0.0),
            self.shape or 0.0,
        )

    def start(self, Z: Array, weights: Array) -> Array:
        """Match means and variances, with the shape of a Gaussian."""
        means, variances = weighted_moments(Z, weights)
        entropies = 0.5 * np.log(2 * np.pi * np.e * variances)
        return self._stack(means, entropies, np.full_like(means, 2.0))

    def _stack(self, means: Array, entropies: Array, shapes: Array) -> Array:
        return np.stack([means, entropies, np.log(shapes)][: self.block_shape[1]], axis=-1)

    def constrain(self, theta: Array, shared: Array) -> Parameters:
        """Return means, scales and shapes."""
        means = self.centre + self.spread * theta[..., 0]
        # NumPy 1.26 rounds the exponential of a strided array differently from call to call.
        shapes = (
            np.exp(theta[..., 2].copy()) if self.shape is None else np.full_like(means, self.shape)
        )
        free = np.exp(theta[..., 1] - 1 / shapes - gammaln(1 + 1 / shapes)) / 2
        scales = self.spread * (self.encoded_floor() + free)
        return {"means": means, "scales": np.maximum(scales, 1e-300), "shapes": shapes}

    def unconstrain(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the coordinates of means, scales and shapes."""
        inverse = 1 / parameters["shapes"]
        entropies = np.log(2 * parameters["scales"] / self.spread) + gammaln(1 + inverse) + inverse
        means = (parameters["means"] - self.centre) / self.spread
        return self._stack(means, entropies, parameters["shapes"]), self.initial_shared()

    def cdf(self, parameters: Parameters, column: int, z: Array) -> Array:
        """Return each component's distribution function."""
        shape, mean, scale = _in_column(parameters, column)
        distance = (z * self.spread[column] - (mean - self.centre[column])) / scale
        with np.errstate(over="ignore"):
            energy = np.abs(distance) ** shape
        # A large shape underflows the energy on the flat top, where the function is a line.
        line = 1 - np.abs(distance) * np.exp(-gammaln(1 + 1 / shape))
        tail = 0.5 * np.where(energy < 1e-17, line, gammaincc(1 / shape, energy))
        return np.where(distance < 0, tail, 1 - tail)

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's density."""
        with np.errstate(over="ignore"):
            return stats.gennorm.pdf(x, *_in_column(parameters, column))

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw a uniform on a random half-width, which stays accurate for large shapes."""
        inverse = 1 / parameters["shapes"]
        half_widths = parameters["scales"] * rng.gamma(1 + inverse) ** inverse
        return parameters["means"] + half_widths * rng.uniform(-1, 1, inverse.shape)
