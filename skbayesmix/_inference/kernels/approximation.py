"""The normal approximation to the posterior that scales the *joint updates*.

Where components overlap, allocations and parameters are strongly dependent, and the Gibbs sweep
mixes slowly. The joint updates, ``crank_nicolson`` and ``hamiltonian``, sum the allocations out and
change all parameters at once.

Such a posterior is a long curved ridge. The *ridge coordinate* t = axis . x - origin counts
standard deviations along it, and s(t), linear between whole values of t, is the ridge's offset from
a straight line. The approximation is normal in the *straightened* vector

    y = x - s(t).

Since s is orthogonal to the axis, this shear keeps t, is inverted by adding s(t), and has Jacobian
one. So a move that is valid for the posterior of y is valid for that of x, for any such s.

``optimize.laplace`` makes the first approximation and traces s, and ``adaptation.covariance``
refits it. There is none for over ``MAX_DENSE_DIMENSION`` parameters, or where lookup tables cost
too much.
"""

from typing import Any

import numpy as np

from skbayesmix._model.model import State
from skbayesmix._numerics.jit import Struct, compiled
from skbayesmix._numerics.linear import add_scaled, assign, cholesky, dot, solve_lower
from skbayesmix._typing import Array, Matrix, Vector

# The offsets s(t) are stored for so many standard deviations to either side, and then extrapolated.
REACH = 8
# The steps of power iteration for the ridge's axis. Any axis is valid, so it need not converge.
_POWER_ITERATIONS = 20


class Approximation(Struct):
    """A normal distribution of straightened parameter vectors, for one number of components."""

    n_components: int
    centre: Vector  # (dimension,): the mean
    factor: Matrix  # (dimension, dimension): the lower Cholesky factor of the covariance
    precision: Vector  # (dimension,): one over each variance
    log_widths: Vector  # (n_components,): the sum of each component's log variances
    axis: Vector  # (dimension,): the ridge coordinate of x is axis . x - origin
    origin: float
    offsets: Matrix  # (2 * REACH + 1, dimension): the ridge's offset s(t) at each whole t
    # (n_axes, dimension): a step of one standard deviation along each slow axis; see ``slow_axes``
    slow_axes: Matrix = np.empty((0, 0))
    # (n_axes, dimension): the dual basis, whose product with a vector is its coordinate on an axis
    slow_duals: Matrix = np.empty((0, 0))

    @property
    def covariance(self) -> Array:
        """The covariance of the straightened vectors, (dimension, dimension)."""
        return np.einsum("pi,qi->pq", self.factor, self.factor)


def label_fields(variances: Array, n_components: int, n_parameters: int) -> dict[str, Any]:
    """Return the ``precision`` and ``log_widths`` of an approximation, by which labels are matched.

    ``variances`` (dimension,) begins with the ``n_parameters`` variances of each component.
    """
    log_variances = np.log(variances[: n_components * n_parameters]).reshape(n_components, -1)
    return {"precision": 1 / variances, "log_widths": log_variances.sum(axis=1)}


def for_matching(centre: Array, variances: Array, n_components: int, width: int) -> Approximation:
    """Return an approximation that can only match labels, and so needs no dense covariance.

    ``centre`` and ``variances`` are (dimension,). ``width`` counts one component's parameters.
    """
    return Approximation(
        n_components=n_components,
        centre=centre,
        factor=np.empty((0, 0)),
        **label_fields(variances, n_components, width),
        axis=np.empty(0),
        origin=0.0,
        offsets=np.empty((0, 0)),
    )


def make_approximation(state: State, covariance: Array) -> Approximation:
    """Return the normal approximation around a state, with a straight ridge.

    ``covariance`` is (dimension, dimension). The ridge's axis is the first principal axis of the
    correlations, scaled so that the ridge coordinate has unit variance.
    """
    centre = state.vector()
    scales = np.sqrt(np.diag(covariance))
    correlations = covariance / np.outer(scales, scales)
    direction = np.cos(np.arange(scales.size))  # no symmetry makes this orthogonal to the axis
    for _ in range(_POWER_ITERATIONS):
        direction = np.einsum("pq,q->p", correlations, direction)
        direction /= np.sqrt(np.einsum("p,pq,q", direction, correlations, direction))
    axis = direction / scales
    return Approximation(
        n_components=state.n_components,
        centre=centre,
        factor=cholesky(covariance),
        **label_fields(scales**2, *state.theta.shape),
        axis=axis,
        origin=float(np.sum(axis * centre)),
        offsets=np.zeros((2 * REACH + 1, axis.size)),
    )


@compiled
def locate_on_ridge(vector: Array, approximation: Approximation) -> tuple[int, float]:
    """Return the row of ``offsets`` just below a vector's ridge coordinate, and the distance on.

    The ridge's offset at the vector is interpolated between that row and the next. The distance
    lies between zero and one, except beyond the ends of ``offsets``.
    """
    position = dot(approximation.axis, vector) - approximation.origin + REACH
    row = int(min(position, 2 * REACH - 1.0)) if position > 0 else 0
    return row, position - row


@compiled
def _add_ridge_offset(vector: Array, approximation: Approximation, sign: float) -> None:
    """Add to a vector, in place, ``sign`` times the ridge's offset at its ridge coordinate."""
    row, fraction = locate_on_ridge(vector, approximation)
    add_scaled(vector, sign * (1.0 - fraction), approximation.offsets[row])
    add_scaled(vector, sign * fraction, approximation.offsets[row + 1])


@compiled
def straighten(vector: Array, approximation: Approximation) -> None:
    """Subtract the ridge's offset from a parameter vector (dimension,), in place."""
    _add_ridge_offset(vector, approximation, -1.0)


@compiled
def unstraighten(vector: Array, approximation: Approximation) -> None:
    """Turn a straightened vector (dimension,) back into a parameter vector, in place."""
    _add_ridge_offset(vector, approximation, 1.0)


def straightened(vectors: Array, approximation: Approximation) -> Array:
    """Return parameter vectors (n_vectors, dimension), each minus the ridge's offset there."""
    positions = np.einsum("np,p->n", vectors, approximation.axis) - approximation.origin + REACH
    rows = np.clip(positions, 0, 2 * REACH - 1).astype(int)
    fractions = (positions - rows)[:, None]
    offsets = approximation.offsets
    return vectors - (1 - fractions) * offsets[rows] - fractions * offsets[rows + 1]


@compiled
def add_whitened(
    vector: Array, length: float, approximation: Approximation, whitened: Array
) -> None:
    """Add ``length * L @ whitened`` to ``vector``, where L is the covariance's Cholesky factor."""
    for p in range(vector.size):
        vector[p] += length * dot(approximation.factor[p][: p + 1], whitened)


@compiled
def whiten(vector: Array, approximation: Approximation) -> None:
    """Map a parameter vector in place to coordinates where the approximation is a unit normal."""
    straighten(vector, approximation)
    add_scaled(vector, -1.0, approximation.centre)
    solve_lower(approximation.factor, vector)


@compiled
def unwhiten(vector: Array, approximation: Approximation, whitened: Array) -> None:
    """Write to ``vector`` the parameter vector that ``whiten`` would map to ``whitened``."""
    assign(vector, approximation.centre)
    add_whitened(vector, 1.0, approximation, whitened)
    unstraighten(vector, approximation)
