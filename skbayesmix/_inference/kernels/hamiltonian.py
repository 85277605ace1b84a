"""A joint update along the gradient: Hamiltonian Monte Carlo (Neal, 2011).

The position is the straightened vector, whitened by the ``approximation``, and has unit mass.
Leapfrog steps follow H = -log posterior + |momentum|^2 / 2, and the end is accepted with
probability min(1, exp(H_start - H_end)) if it stays in its region; see ``regions``. Leapfrog is
reversible and keeps volumes under any force that depends on the position alone, so a rough gradient
costs acceptance but not correctness. The length and the number of the steps are drawn whatever the
state.

Shared parameters that take a random walk have no gradient, so warm-up gives this move no turn if
there are any.
"""

import numpy as np

from skbayesmix._inference.conditional import differentiate
from skbayesmix._inference.kernels.approximation import (
    Approximation,
    add_whitened,
    locate_on_ridge,
    straighten,
    unstraighten,
)
from skbayesmix._inference.kernels.regions import Regions, stays_in_region
from skbayesmix._inference.point import Point, copy_state, from_vector, to_vector
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import add_scaled, assign, dot
from skbayesmix._numerics.variates import log_uniform, normal, uniform

_PATH_LENGTH = 1.5  # a quarter turn takes a normal target to an independent draw
_MOST_STEPS = 12  # bounds the cost of a move while its step is still small
# The step is multiplied by a factor that is uniform on this range, against periodic paths.
_LOWEST_JITTER = 0.6
_HIGHEST_JITTER = 1.2
# Only short steps can follow a ridge where it curves away. With this probability a path is *fine*:
_FINE_PROBABILITY = 0.25
_FINE_DIVISOR = 4  # its steps are so many times shorter,
_FINE_REACH = 2  # and it goes so many times as far.


@compiled
def _count_steps(step_size: float) -> int:
    """Return the number of leapfrog steps in an ordinary path with the given step size."""
    return min(int(_PATH_LENGTH / step_size) + 1, _MOST_STEPS)


def mean_steps(step_size: float) -> float:
    """Return the mean number of leapfrog steps in a Hamiltonian move, fine paths included."""
    return _count_steps(step_size) * (1 + _FINE_PROBABILITY * (_FINE_REACH * _FINE_DIVISOR - 1))


@compiled
def _update_momentum(
    target: Target, work: Workspace, point: Point, approximation: Approximation, length: float
) -> None:
    """Add to ``work.momentum`` the log posterior's gradient at ``point``, times ``length``.

    The gradient is by the whitened, straightened vector. ``point`` must be evaluated, and
    ``work.position`` must hold its straightened vector.
    """
    differentiate(target, work, point, False)
    gradient = work.gradient[: approximation.centre.size]
    # By the chain rule, the slope of the ridge's offset adds a term along the ridge's axis.
    row = locate_on_ridge(work.position, approximation)[0]
    offsets = approximation.offsets
    along_ridge = dot(gradient, offsets[row + 1]) - dot(gradient, offsets[row])
    add_scaled(gradient, along_ridge, approximation.axis)
    for p in range(gradient.size):  # multiply by the transposed Cholesky factor
        add_scaled(work.momentum[: p + 1], length * gradient[p], approximation.factor[p])


@compiled
def hamiltonian_move(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    step_size: float,
    rng: np.random.Generator,
) -> bool:
    """Write to ``trial`` the end of a leapfrog path from ``point``; return whether to accept it.

    ``point`` must be evaluated and lie in a region, whose approximation gives the mass matrix. The
    leapfrog steps have a random length of about ``step_size``, in standard deviations.
    """
    n_steps = _count_steps(step_size)
    length = step_size * (_LOWEST_JITTER + (_HIGHEST_JITTER - _LOWEST_JITTER) * uniform(rng))
    if uniform(rng) < _FINE_PROBABILITY:
        n_steps *= _FINE_REACH * _FINE_DIVISOR
        length /= _FINE_DIVISOR

    approximation = regions.members[point.region]
    dimension = approximation.centre.size
    position = work.position[:dimension]
    momentum = work.momentum[:dimension]
    vector = work.vector[:dimension]
    to_vector(point, position, work.identity_order)
    straighten(position, approximation)
    for p in range(dimension):
        momentum[p] = normal(rng)
    first_energy = 0.5 * dot(momentum, momentum) - point.log_posterior

    copy_state(trial, point)
    _update_momentum(target, work, point, approximation, 0.5 * length)
    for count in range(1, n_steps + 1):
        add_whitened(position, length, approximation, momentum)
        assign(vector, position)
        unstraighten(vector, approximation)
        from_vector(trial, vector)
        evaluate(target, trial)
        if trial.log_posterior == -np.inf:
            return False
        momentum_length = 0.5 * length if count == n_steps else length
        _update_momentum(target, work, trial, approximation, momentum_length)

    log_ratio = first_energy + trial.log_posterior - 0.5 * dot(momentum, momentum)
    return log_ratio > log_uniform(rng) and stays_in_region(work, trial, regions)
