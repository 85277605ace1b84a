"""Dirichlet blocks, which both beta families are made of.

A beta column is a Dirichlet with two parts. In a bivariate beta row, the odds of the columns and a
one, normalised, are Dirichlet too. A block's ``theta`` is the log ratio of each mean part to the
last one, then ``u``, with ``1 / concentration = exp(-u) + floor``.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import betainc, expit

from skbayesmix._families import hooks
from skbayesmix._families.base import weighted_moments
from skbayesmix._families.bounded import BoundedFamily
from skbayesmix._families.scoring import scoring_maximise, scoring_update
from skbayesmix._numerics.jit import as_int, borrowing, jitable, kernel
from skbayesmix._numerics.linear import add_scaled, dot
from skbayesmix._numerics.special import digamma, normal_log_density, trigamma
from skbayesmix._typing import Array, Parameters
from skbayesmix.stats import bivariate_beta

DEFAULT, ROBERT_ROUSSEAU, CONJUGATE = range(3)
_CONCENTRATION_PER_PART = 10.0  # the default prior's median
_LOG_CONCENTRATION_VARIANCE = 2.5**2
_MAX_CONCENTRATION = 1e10  # beyond this, the log density is a difference of huge numbers


class DirichletModel(NamedTuple):
    """Rows and prior of Dirichlet blocks."""

    values: Array  # (n_blocks, n_parts + 1, n_rows): the log of each part, then 1 where observed
    floors: Array  # (n_blocks, n_parts - 1): the least variance of each column
    prior_kind: int
    prior: Array  # (delta, rho, kappa), or the statistics of the conjugate prior's pseudo-rows
    sufficient: bool = True


@borrowing
def _shapes(model: DirichletModel, block: int, theta: Array, work: Array) -> float:
    """Write the shapes to ``work[0]`` and return their sum.

    ``work[1]`` gets the part of d log(shape) / d theta that all shapes have in common.
    """
    last = theta.size - 1
    mass = work[0, last] = 1.0
    for p in range(last):
        work[0, p] = math.exp(theta[p])
        mass += work[0, p]
    floor, binding = 0.0, 0
    for p in range(last):
        pair = work[0, p] + 1.0
        candidate = model.floors[block, p] * (pair / mass) * (pair / work[0, p]) * pair
        if candidate > floor:
            floor, binding = candidate, p
    free = math.exp(-theta[last])
    concentration = 1.0 / (free + floor + (1.0 / _MAX_CONCENTRATION if floor > 0 else 0.0))
    pressure = concentration * floor
    for p in range(last):
        work[1, p] = (pressure - 1.0) * work[0, p] / mass
    work[1, binding] -= pressure * (3.0 * work[0, binding] / (work[0, binding] + 1.0) - 1.0)
    work[1, last] = concentration * free
    for p in range(last + 1):
        work[0, p] *= concentration / mass
    return concentration


def _log_densities(model: DirichletModel, state: hooks.State) -> Array:
    n_components, n_blocks, n_parts = state.theta.shape
    result = np.zeros((n_components, model.values.shape[2]))
    work = np.empty((2, n_parts))
    for j in range(n_blocks):
        for k in range(n_components):
            constant = math.lgamma(_shapes(model, j, state.theta[k, j], work))
            for p in range(n_parts):
                constant -= math.lgamma(work[0, p])
                add_scaled(result[k], work[0, p], model.values[j, p])
            add_scaled(result[k], constant, model.values[j, n_parts])
    return result


def _statistics(model: DirichletModel, state: hooks.State, weights: Array) -> Array:
    n_blocks, n_sums, _ = model.values.shape
    sums = np.empty((weights.shape[0], n_blocks, n_sums))
    for j in range(n_blocks):
        for k in range(weights.shape[0]):
            for p in range(n_sums):
                sums[k, j, p] = dot(weights[k], model.values[j, p])
    return sums


@jitable
def _block_likelihood(
    model: DirichletModel,
    block: int,
    theta: Array,
    sums: Array,
    gradient: Array,
    information: Array,
) -> float:
    n_parts = theta.size
    work = np.empty((3, n_parts))
    concentration = _shapes(model, block, theta, work)
    size = sums[n_parts]
    value, offset, common = size * math.lgamma(concentration), digamma(concentration), 0.0
    for p in range(n_parts):
        shape = work[0, p]
        value += shape * sums[p] - size * math.lgamma(shape)
        slope = shape * (sums[p] + size * (offset - digamma(shape)))
        common += slope
        if p < n_parts - 1:
            gradient[p] += slope
    for p in range(n_parts):
        gradient[p] += common * work[1, p]
    if information.size:
        _add_information(work, concentration, size, information)
    return value


@borrowing
def _add_information(work: Array, concentration: float, size: float, information: Array) -> None:
    """Carry the information in the log shapes, a diagonal minus a rank one, over to ``theta``."""
    last = work.shape[1] - 1
    coupling, overall = trigamma(concentration), 0.0
    for p in range(last + 1):
        own = work[0, p] * work[0, p] * trigamma(work[0, p])
        work[2, p] = own - coupling * concentration * work[0, p]
        overall += work[2, p]
        if p < last:
            information[p, p] += size * own
    work[0, last] = work[2, last] = 0.0  # the last shape has no coordinate of its own
    for p in range(last + 1):
        for q in range(p + 1):
            cross = work[1, p] * (work[2, q] + work[1, q] * overall) + work[1, q] * work[2, p]
            information[p, q] += size * (cross - coupling * work[0, p] * work[0, q])


@borrowing
def _robert_rousseau(prior: Array, theta: Array, gradient: Array, information: Array) -> float:
    delta, rho, kappa = prior[0], prior[1], prior[2]
    m, s = 1.0 / (1.0 + math.exp(-theta[0])), math.exp(theta[1])
    spread = m / (1.0 + math.exp(theta[0]))
    distance = delta * ((s - 2.0) * (s - 2.0) + (m - 0.5) * (m - 0.5))
    barrier, push = rho / (s * s * spread), 2.0 * delta / math.expm1(distance)
    gradient[0] += push * (m - 0.5) * spread + barrier * (1.0 - 2.0 * m)
    gradient[1] += push * (s - 2.0) * s + 2.0 * barrier - kappa * s * s
    information[0] += barrier
    information[1] += 4.0 * barrier + 2.0 * kappa * s * s + 0.5
    return math.log(-math.expm1(-distance)) - barrier - 0.5 * kappa * s * s


@jitable
def _block_prior(
    model: DirichletModel,
    block: int,
    theta: Array,
    shared: Array,
    gradient: Array,
    information: Array,
) -> float:
    n_parts, last = theta.size, theta.size - 1
    mass, value = 1.0, 0.0
    for p in range(last):
        if not abs(theta[p]) < 200.0:
            return -np.inf
        mass += math.exp(theta[p])
        value += theta[p]
    if not -200.0 < theta[last] < 30.0:
        return -np.inf
    value -= n_parts * math.log(mass)  # the Jacobian of the mean: the product of its parts
    for p in range(last):
        part = math.exp(theta[p]) / mass
        gradient[p] = 1.0 - n_parts * part
        information[p] = n_parts * part * (1.0 - part) + 0.2
    information[last] = 1.0 / _LOG_CONCENTRATION_VARIANCE
    if model.prior_kind == DEFAULT:
        centre = math.log(_CONCENTRATION_PER_PART * n_parts)
        gradient[last] = (centre - theta[last]) / _LOG_CONCENTRATION_VARIANCE
        value += normal_log_density(theta[last], centre, _LOG_CONCENTRATION_VARIANCE)
        return value + math.lgamma(n_parts)
    if model.prior_kind == ROBERT_ROUSSEAU:  # a density on (concentration, mean)
        gradient[last] = 1.0
        return value + theta[last] + _robert_rousseau(model.prior, theta, gradient, information)
    gradient[last] = n_parts  # a density on the shapes
    pseudo = np.zeros((n_parts, n_parts))
    value += _block_likelihood(model, block, theta, model.prior, gradient, pseudo)
    for p in range(n_parts):
        information[p] += pseudo[p, p] + 1.0
    return value + n_parts * theta[last]


hooks.implement(
    DirichletModel,
    log_densities=_log_densities,
    statistics=_statistics,
    block_prior=_block_prior,
    block_likelihood=_block_likelihood,
    update=scoring_update,
    maximise=scoring_maximise,
)


@kernel
def log_prior_at(model: DirichletModel, points: Array) -> Array:
    """Return one block's unnormalised log prior at each row of ``points``."""
    values = np.empty(points.shape[0])
    gradient, information = np.zeros(points.shape[1]), np.zeros(points.shape[1])
    for i in range(values.size):
        values[i] = _block_prior(model, as_int(0), points[i], points, gradient, information)
    return values


@kernel
def _all_shapes(model: DirichletModel, theta: Array) -> Array:
    shapes = np.empty(theta.shape)
    work = np.empty((2, theta.shape[2]))
    for k in range(theta.shape[0]):
        for j in range(theta.shape[1]):
            _shapes(model, j, theta[k, j], work)
            for p in range(theta.shape[2]):
                shapes[k, j, p] = work[0, p]
    return shapes


def shapes_to_theta(shapes: Array) -> Array:
    """Return the coordinates of shapes (..., n_parts) when there is no floor."""
    logs = np.log(np.maximum(shapes, 1e-300))
    log_concentration = np.log(shapes.sum(axis=-1, keepdims=True))
    return np.concatenate([logs[..., :-1] - logs[..., -1:], log_concentration], axis=-1)


@dataclass(frozen=True)
class DirichletFamily(BoundedFamily):
    """A family of Dirichlet blocks that split the columns evenly between them."""

    @abstractmethod
    def prior(self) -> tuple[int, Array]:
        """Return the kind of prior and its values."""

    @abstractmethod
    def marginal_shapes(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the two shapes of each column's beta distribution."""

    def model(self, Z: Array) -> DirichletModel:
        """Return the log parts of each block, with the prior."""
        n_blocks, n_parts = self.block_shape
        values = np.zeros((n_blocks, n_parts + 1, len(Z)))
        parts = values[:, :-1]
        parts[:, :-1] = Z.T.reshape(n_blocks, n_parts - 1, len(Z))
        missing = np.isnan(parts[:, :1])
        np.copyto(parts, 0.0, where=missing)
        parts -= parts.max(axis=1, keepdims=True)
        # log1p keeps the digits of a part close to one, which a large shape multiplies.
        below, ties = np.exp(parts) * (parts < 0), np.count_nonzero(parts == 0, axis=1) - 1
        parts -= np.log1p(below.sum(axis=1) + ties)[:, None]
        values[:, -1:] = ~missing
        parts *= ~missing
        kind, prior = self.prior()
        # A normal of this variance has density 1 / resolution at its peak.
        floors = (self.resolution / self.width) ** 2 / (2 * np.pi)
        floors = np.maximum(floors, 1e-250) * (self.resolution > 0) * (kind == DEFAULT)
        return DirichletModel(values, floors.reshape(n_blocks, -1), kind, prior)

    def empty_model(self) -> DirichletModel:
        """Return the model without rows."""
        return self.model(np.empty((0, self.width.size)))

    def shapes(self, theta: Array) -> Array:
        """Return the shapes of each block, (..., n_blocks, n_parts)."""
        flat = np.ascontiguousarray(theta).reshape(-1, *self.block_shape)
        return _all_shapes(self.empty_model(), flat).reshape(theta.shape)

    def start(self, Z: Array, weights: Array) -> Array:
        """Match the means and variances of the columns."""
        n_blocks, n_parts = self.block_shape
        means, variances = weighted_moments(expit(Z), weights)
        means = np.clip(means, 1e-12, 1 - 1e-12)
        pair_sums = np.clip(means * (1 - means) / variances - 1, 0.2, 1e8)
        layout = (len(weights), n_blocks, n_parts - 1)
        log_odds = np.log(means / (1 - means)).reshape(layout)
        log_last = np.log(pair_sums * (1 - means)).reshape(layout).mean(axis=2, keepdims=True)
        return shapes_to_theta(np.exp(np.concatenate([log_odds + log_last, log_last], axis=2)))

    def bumps(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return the mode and the sd of the logit."""
        first, second = np.maximum(self.marginal_shapes(parameters), 1e-300)
        return np.log(first) - np.log(second), np.sqrt(1 / first + 1 / second)

    def cdf(self, parameters: Parameters, column: int, z: Array) -> Array:
        """Return each component's beta distribution function."""
        first, second = self.marginal_shapes(parameters)
        first, second = first[:, column, None], second[:, column, None]
        # Close to the upper edge, the distance to it has the digits that the value has lost.
        upper = z > 0
        tail = betainc(
            np.where(upper, second, first), np.where(upper, first, second), expit(-abs(z))
        )
        return np.where(upper, 1 - tail, tail)

    def pdf(self, parameters: Parameters, column: int, x: Array) -> Array:
        """Return each component's beta density."""
        first, second = (shape[:, column, None] for shape in self.marginal_shapes(parameters))
        return stats.beta.pdf(x, first, second, self.support[0, column], self.width[column])

    def sample_blocks(self, shapes: Array, rng: np.random.Generator) -> Array:
        """Draw a row for each entry of ``shapes`` (n_rows, n_blocks, n_parts)."""
        return self.decode(bivariate_beta.rvs(shapes, random_state=rng).reshape(len(shapes), -1))
