"""A marginal move that needs no gradient: a Crank-Nicolson step around a Student t.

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
"""

import math

import numpy as np

from skbayesmix._inference.kernels.approximation import unwhiten, whiten
from skbayesmix._inference.kernels.regions import Regions, stays
from skbayesmix._inference.point import Point, copy_state, from_vector, to_vector
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import dot
from skbayesmix._numerics.variates import gamma_variate, log_uniform, normal, uniform
from skbayesmix._typing import Array

_DEGREES_OF_FREEDOM = 8.0  # tails well above a normal's, at little loss of acceptance
# In more than a few dimensions they do cost acceptance. Where warm-up has found the approximation
# good, as a step near one shows, the long steps get more freedom for each further dimension.
_FEW_DIMENSIONS, TRUSTING_STEP, _FREEDOM_PER_DIMENSION = 10, 0.8, 2.0
# Long steps cannot leave a state that the approximation underrates, so some are shortened: fewer
# where it is good.
_SHORT_CHANCES, _SHORT_FACTOR = (0.25, 0.1), 0.45
_FULL_STEP = 0.9  # a longer step counts as one, as adaptation only hovers below that bound


def antithetic_gain(step: float, dimension: int) -> float:
    """Return about how much farther the parameters go than an independent draw would take them."""
    return 1.0 + (step > _FULL_STEP) * math.sqrt(2 / (math.pi * dimension))


@compiled
def propose(whitened: Array, noise: Array, step: float, rng: np.random.Generator) -> float:
    """Step in place, and return the log of the t's density before over that after."""
    size, freedom, is_trusted = whitened.size, _DEGREES_OF_FREEDOM, step > TRUSTING_STEP
    if uniform(rng) < (_SHORT_CHANCES[1] if is_trusted else _SHORT_CHANCES[0]):
        step *= _SHORT_FACTOR
    elif is_trusted:
        step = 1.0 if step > _FULL_STEP else step
        freedom += _FREEDOM_PER_DIMENSION * max(size - _FEW_DIMENSIONS, 0)
    gamma_shape = 0.5 * (freedom + whitened.size)
    before = freedom + dot(whitened, whitened)
    spread = step * math.sqrt(0.5 * before / gamma_variate(gamma_shape, rng))
    memory = math.sqrt(1.0 - step * step)
    for p in range(size):
        noise[p] = normal(rng)
    if memory == 0.0 and dot(noise, whitened) > 0.0:
        spread = -spread
    for p in range(size):
        whitened[p] = memory * whitened[p] + spread * noise[p]
    return gamma_shape * math.log((freedom + dot(whitened, whitened)) / before)


@compiled
def crank_nicolson_move(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    step: float,
    rng: np.random.Generator,
) -> bool:
    """Move once, with ``step`` as h."""
    approximation = regions.members[point.region]
    size = approximation.centre.size
    whitened, vector = work.position[:size], work.vector[:size]
    to_vector(point, whitened, work.same_order)
    whiten(whitened, approximation)
    correction = propose(whitened, vector, step, rng)
    unwhiten(vector, approximation, whitened)
    copy_state(trial, point)
    from_vector(trial, vector)
    evaluate(target, trial)
    log_ratio = trial.log_posterior - point.log_posterior + correction
    return log_ratio > log_uniform(rng) and stays(work, trial, regions)
