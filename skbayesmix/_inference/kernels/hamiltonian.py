"""A marginal move along the gradient: Hamiltonian Monte Carlo (Neal, 2011).

The position is the straightened vector, whitened by the ``approximation``, and has unit mass.
Leapfrog steps follow H = -log posterior + |momentum|^2 / 2, and the end is accepted with
probability min(1, exp(H_start - H_end)) if it stays in its region; see ``regions``. Leapfrog is
reversible and keeps volumes under any force that depends on the position alone, so a rough gradient
costs acceptance but not correctness. The length and the number of the steps are drawn whatever the
state.

Shared parameters that walk have no gradient, so warm-up gives this move no turn if there are any.
"""

import numpy as np

from skbayesmix._inference.conditional import differentiate
from skbayesmix._inference.kernels.approximation import Approximation, add_whitened, locate, shear
from skbayesmix._inference.kernels.regions import Regions, stays
from skbayesmix._inference.point import Point, copy_state, from_vector, to_vector
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import add_scaled, assign, dot
from skbayesmix._numerics.variates import log_uniform, normal, uniform

_PATH_LENGTH = 1.5  # a quarter turn takes a normal target to an independent draw
_MOST_STEPS = 12  # bounds the cost of a move while its step is still small
_JITTER = (0.6, 1.2)  # the range of a factor on the step, against periodic paths
# Only short steps can follow a ridge where it curves away. Some paths take them, and go farther.
_FINE_CHANCE, _FINE_DIVISOR, _FINE_REACH = 0.25, 4, 2


@compiled
def _count_steps(step: float) -> int:
    return min(int(_PATH_LENGTH / step) + 1, _MOST_STEPS)


def mean_steps(step: float) -> float:
    """Return the mean number of leapfrog steps in a move."""
    return _count_steps(step) * (1 + _FINE_CHANCE * (_FINE_REACH * _FINE_DIVISOR - 1))


@compiled
def _kick(
    target: Target, work: Workspace, point: Point, approximation: Approximation, length: float
) -> None:
    """Add the gradient by the whitened, straightened vector to the momentum."""
    differentiate(target, work, point, False)
    force, offsets = work.gradient[: approximation.centre.size], approximation.offsets
    row = locate(work.position, approximation)[0]
    # By the chain rule, the shear adds a pull along the axis.
    add_scaled(force, dot(force, offsets[row + 1]) - dot(force, offsets[row]), approximation.axis)
    for p in range(force.size):
        add_scaled(work.momentum[: p + 1], length * force[p], approximation.factor[p])


@compiled
def hamiltonian_move(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    step: float,
    rng: np.random.Generator,
) -> bool:
    """Move once, in leapfrog steps of about ``step``."""
    n_steps = _count_steps(step)
    length = step * (_JITTER[0] + (_JITTER[1] - _JITTER[0]) * uniform(rng))
    if uniform(rng) < _FINE_CHANCE:
        n_steps, length = _FINE_REACH * _FINE_DIVISOR * n_steps, length / _FINE_DIVISOR
    approximation = regions.members[point.region]
    size = approximation.centre.size
    position, momentum, vector = work.position[:size], work.momentum[:size], work.vector[:size]
    to_vector(point, position, work.same_order)
    shear(position, approximation, -1.0)
    for p in range(momentum.size):
        momentum[p] = normal(rng)
    energy = 0.5 * dot(momentum, momentum) - point.log_posterior
    copy_state(trial, point)
    _kick(target, work, point, approximation, 0.5 * length)
    for count in range(1, n_steps + 1):
        add_whitened(position, length, approximation, momentum)
        assign(vector, position)
        shear(vector, approximation, 1.0)
        from_vector(trial, vector)
        evaluate(target, trial)
        if trial.log_posterior == -np.inf:
            return False
        _kick(target, work, trial, approximation, 0.5 * length if count == n_steps else length)
    log_ratio = energy + trial.log_posterior - 0.5 * dot(momentum, momentum)
    return log_ratio > log_uniform(rng) and stays(work, trial, regions)
