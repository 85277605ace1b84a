"""The normal approximation to the posterior that scales the *marginal moves*.

Where components overlap, allocations and parameters hold each other fast and the Gibbs sweep
crawls. The marginal moves, ``crank_nicolson`` and ``hamiltonian``, sum the allocations out and
change all parameters at once.

Such a posterior is a long curved ridge. The *ridge coordinate* t = axis . x - origin counts
standard deviations along it, and s(t), linear between whole values of t, is the ridge's offset from
a straight line. The approximation is normal in the *straightened* vector

    y = x - s(t).

Since s is orthogonal to the axis, this shear keeps t, is inverted by adding s(t), and has Jacobian
one. So a move that is valid for the posterior of y is valid for that of x, for any such s.

``optimisation.laplace`` makes the first approximation and traces s, and ``warmup.covariance``
refits it. There is none for over ``MAX_DENSE_DIMENSION`` parameters, or where tables cost too much.
"""

from typing import Any

import numpy as np

from skbayesmix._model.model import State
from skbayesmix._numerics.jit import Struct, compiled
from skbayesmix._numerics.linear import add_scaled, assign, cholesky, dot, solve_lower
from skbayesmix._typing import Array, Matrix, Vector

REACH = 8  # the offsets are given this many sds to either side, and extrapolated beyond
_POWER_ITERATIONS = 20


class Approximation(Struct):
    """A normal distribution of straightened vectors, for one number of components."""

    n_components: int
    centre: Vector  # (dimension,)
    factor: Matrix  # (dimension, dimension): lower Cholesky factor of the covariance
    precision: Vector  # (dimension,): one over each variance
    log_widths: Vector  # (n_components,): the sum of each one's log variances; see ``labelling``
    axis: Vector  # (dimension,)
    origin: float
    offsets: Matrix  # (2 * REACH + 1, dimension): s(t) at each whole t
    # (n_axes, dimension): a step of one sd along each of the ``slow_axes``, and what measures it
    slow_axes: Matrix = np.empty((0, 0))
    slow_duals: Matrix = np.empty((0, 0))

    @property
    def covariance(self) -> Array:
        """The covariance of the straightened vectors."""
        return np.einsum("pi,qi->pq", self.factor, self.factor)


def label_fields(variances: Array, n_components: int, width: int) -> dict[str, Any]:
    """Return the fields by which ``labelling`` weighs distances, for a ``theta`` of that shape."""
    log_widths = np.log(variances[: n_components * width]).reshape(n_components, -1).sum(axis=1)
    return {"precision": 1 / variances, "log_widths": log_widths}


def for_matching(centre: Array, variances: Array, n_components: int, width: int) -> Approximation:
    """Return one that serves ``labelling`` alone, in any number of dimensions."""
    unused = {"factor": np.empty((0, 0)), "axis": np.empty(0), "offsets": np.empty((0, 0))}
    fields = label_fields(variances, n_components, width)
    return Approximation(n_components=n_components, centre=centre, origin=0.0, **fields, **unused)


def make_approximation(state: State, covariance: Array) -> Approximation:
    """Return one without a shear, whose axis is the first principal one of the correlations."""
    centre, scales = state.vector(), np.sqrt(np.diag(covariance))
    correlations, direction = covariance / np.outer(scales, scales), np.cos(np.arange(scales.size))
    for _ in range(_POWER_ITERATIONS):  # from a fixed start that no symmetry makes orthogonal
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
def locate(vector: Array, approximation: Approximation) -> tuple[int, float]:
    """Return the row of ``offsets`` below the ridge coordinate, and the distance past it."""
    position = dot(approximation.axis, vector) - approximation.origin + REACH
    row = int(min(position, 2 * REACH - 1.0)) if position > 0 else 0
    return row, position - row


@compiled
def shear(vector: Array, approximation: Approximation, sign: float) -> None:
    """Bend a straightened vector in place, or with a ``sign`` of -1 straighten one."""
    row, past = locate(vector, approximation)
    add_scaled(vector, sign * (1.0 - past), approximation.offsets[row])
    add_scaled(vector, sign * past, approximation.offsets[row + 1])


def straightened(vectors: Array, approximation: Approximation) -> Array:
    """Straighten each row, as ``shear`` does."""
    positions = np.einsum("np,p->n", vectors, approximation.axis) - approximation.origin + REACH
    rows = np.clip(positions, 0, 2 * REACH - 1).astype(int)
    past, offsets = (positions - rows)[:, None], approximation.offsets
    return vectors - (1 - past) * offsets[rows] - past * offsets[rows + 1]


@compiled
def add_whitened(
    vector: Array, length: float, approximation: Approximation, whitened: Array
) -> None:
    """Add a multiple of a vector that is given in units of the covariance's factor."""
    for p in range(vector.size):
        vector[p] += length * dot(approximation.factor[p][: p + 1], whitened)


@compiled
def whiten(vector: Array, approximation: Approximation) -> None:
    """Change a vector in place to coordinates in which the approximation is a unit normal."""
    shear(vector, approximation, -1.0)
    add_scaled(vector, -1.0, approximation.centre)
    solve_lower(approximation.factor, vector)


@compiled
def unwhiten(vector: Array, approximation: Approximation, whitened: Array) -> None:
    """Write the vector that has the given whitened coordinates."""
    assign(vector, approximation.centre)
    add_whitened(vector, 1.0, approximation, whitened)
    shear(vector, approximation, 1.0)
