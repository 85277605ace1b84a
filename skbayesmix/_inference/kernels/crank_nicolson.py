"""A joint update that needs no gradient: a Crank-Nicolson step around a Student t.

Let w be the straightened vector, whitened by the ``approximation``, in d dimensions. The step

    1 / v ~ Gamma((nu + d) / 2, rate (nu + |w|^2) / 2)
    w' = sqrt(1 - h^2) w + h sqrt(v) Normal(0, I)

draws the variance of a Student t's scale mixture given w, then takes the preconditioned
Crank-Nicolson step of Cotter, Roberts, Stuart and White (2013) at that variance. It is reversible
for the t with nu degrees of freedom (Grumitt, Karamanis and Seljak, 2024), so it is accepted by the
ratio of posterior to t density, if it stays in its region; see ``regions``. With h = 1 it forgets
the direction of w; a small h is a random walk. The t's heavy tails keep a chain from sticking where
the approximation is too thin.

At h = 1 the step is also *antithetic*: of w' and -w', which are equally likely, it takes the one
that points away from w. That condition is symmetric, so the ratio stays as it is. Even functions of
w mix as before, and odd ones, such as the parameters themselves, faster.

The step can also be taken in a subspace, with the other coordinates held: w is then the
straightened vector's coordinates on the approximation's ``slow_axes``, and d their number.
"""

import math

import numpy as np

from skbayesmix._inference.kernels.approximation import (
    Approximation,
    straighten,
    unstraighten,
    unwhiten,
    whiten,
)
from skbayesmix._inference.kernels.regions import Regions, stays_in_region
from skbayesmix._inference.point import Point, copy_state, from_vector, to_vector
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import add_scaled, assign, dot
from skbayesmix._numerics.variates import gamma_variate, log_uniform, normal, uniform
from skbayesmix._typing import Array

# The t's tails lie well above a normal's, at little loss of acceptance.
_DEGREES_OF_FREEDOM = 8.0
# Warm-up reaches a step size above this only if the approximation is good. It is then *trusted*.
TRUSTED_STEP_SIZE = 0.8
# In more than a few dimensions heavy tails do cost acceptance. So the long steps of a trusted
# approximation get more degrees of freedom for each further dimension.
_FEW_DIMENSIONS = 10
_DEGREES_PER_DIMENSION = 2.0
# Long steps cannot leave a state that the approximation underrates, so some are shortened.
_SHORT_PROBABILITY = 0.25
_SHORT_PROBABILITY_IF_TRUSTED = 0.1
_SHORT_FACTOR = 0.45
# A step size above this counts as one, as adaptation only hovers below its bound of one.
_FULL_STEP_SIZE = 0.9


def antithetic_gain(step_size: float, dimension: int) -> float:
    """Return the factor by which antithetic steps raise the expected squared jump distance.

    The factor is approximate. It is one unless the step size counts as one.
    """
    if step_size > _FULL_STEP_SIZE:
        return 1.0 + math.sqrt(2 / (math.pi * dimension))
    return 1.0


@compiled
def _propose(whitened: Array, noise: Array, step_size: float, rng: np.random.Generator) -> float:
    """Move a whitened vector in place by a Crank-Nicolson step that is reversible for a Student t.

    Return the proposal's term of the log acceptance ratio: the log of the t's density before the
    step over its density after. ``noise`` is scratch, as long as ``whitened``.
    """
    dimension = whitened.size
    degrees = _DEGREES_OF_FREEDOM
    is_trusted = step_size > TRUSTED_STEP_SIZE
    if uniform(rng) < (_SHORT_PROBABILITY_IF_TRUSTED if is_trusted else _SHORT_PROBABILITY):
        step_size *= _SHORT_FACTOR
    elif is_trusted:
        if step_size > _FULL_STEP_SIZE:
            step_size = 1.0
        degrees += _DEGREES_PER_DIMENSION * max(dimension - _FEW_DIMENSIONS, 0)

    gamma_shape = 0.5 * (degrees + dimension)
    twice_rate = degrees + dot(whitened, whitened)
    noise_scale = step_size * math.sqrt(0.5 * twice_rate / gamma_variate(gamma_shape, rng))
    correlation = math.sqrt(1.0 - step_size * step_size)
    for p in range(dimension):
        noise[p] = normal(rng)
    if correlation == 0.0 and dot(noise, whitened) > 0.0:  # the antithetic choice of sign
        noise_scale = -noise_scale
    for p in range(dimension):
        whitened[p] = correlation * whitened[p] + noise_scale * noise[p]
    return gamma_shape * math.log((degrees + dot(whitened, whitened)) / twice_rate)


@compiled
def _step_in_all_parameters(
    vector: Array,
    approximation: Approximation,
    work: Workspace,
    step_size: float,
    rng: np.random.Generator,
) -> float:
    """Move a parameter vector (dimension,) in place by a Crank-Nicolson step in every direction.

    Return the proposal's term of the log acceptance ratio.
    """
    whitened = work.position[: vector.size]
    assign(whitened, vector)
    whiten(whitened, approximation)
    log_proposal_ratio = _propose(whitened, work.probe[: vector.size], step_size, rng)
    unwhiten(vector, approximation, whitened)
    return log_proposal_ratio


@compiled
def _step_along_slow_axes(
    vector: Array,
    approximation: Approximation,
    work: Workspace,
    step_size: float,
    rng: np.random.Generator,
) -> float:
    """Move a parameter vector (dimension,) in place by a Crank-Nicolson step on the slow axes.

    The straightened vector keeps its other coordinates. Return the proposal's term of the log
    acceptance ratio.
    """
    n_axes = len(approximation.slow_axes)
    old = work.momentum[:n_axes]  # the coordinates on the axes, in standard deviations
    new = work.position[:n_axes]
    straighten(vector, approximation)
    for a in range(n_axes):
        dual = approximation.slow_duals[a]
        old[a] = dot(dual, vector) - dot(dual, approximation.centre)
    assign(new, old)
    log_proposal_ratio = _propose(new, work.probe[:n_axes], step_size, rng)
    for a in range(n_axes):
        add_scaled(vector, new[a] - old[a], approximation.slow_axes[a])
    unstraighten(vector, approximation)
    return log_proposal_ratio


@compiled
def crank_nicolson_move(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    step_size: float,
    along_slow_axes: bool,
    rng: np.random.Generator,
) -> bool:
    """Write to ``trial`` a Crank-Nicolson step from ``point``, and return whether to accept it.

    ``point`` must be evaluated and lie in a region, whose approximation whitens the parameters.
    ``step_size`` is in (0, 1]: a small one gives a random walk, and one an independent direction.
    If ``along_slow_axes``, the step stays in the span of the approximation's slow axes.
    """
    approximation = regions.members[point.region]
    vector = work.vector[: approximation.centre.size]
    to_vector(point, vector, work.identity_order)
    if along_slow_axes:
        log_proposal_ratio = _step_along_slow_axes(vector, approximation, work, step_size, rng)
    else:
        log_proposal_ratio = _step_in_all_parameters(vector, approximation, work, step_size, rng)
    copy_state(trial, point)
    from_vector(trial, vector)
    evaluate(target, trial)
    log_ratio = trial.log_posterior - point.log_posterior + log_proposal_ratio
    return log_ratio > log_uniform(rng) and stays_in_region(work, trial, regions)
