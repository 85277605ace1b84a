"""The mode jump: an independence proposal from the mixture of ``regions``.

The posterior density of K unordered components is K! p(K) times that of one labelling, and the
proposal's is the mixture's density q. A jump from x to y is accepted with probability

    min(1, posterior(y) q(x) / (posterior(x) q(y))),

as by Tierney (1994). A draw from a member that is not canonical for that member is rejected at
once, which is why q counts only one labelling of each. So a chain visits every mode by its mass,
however wrong the members' weights are. Modes with different K may be members too.
"""

import math

import numpy as np

from skbayesmix._inference.kernels.approximation import unwhiten
from skbayesmix._inference.kernels.labelling import is_canonical
from skbayesmix._inference.kernels.regions import (
    NOWHERE,
    Regions,
    enter_region,
    region_and_log_density,
)
from skbayesmix._inference.point import Point, copy_state, from_vector, resize
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.variates import gamma_variate, log_uniform, normal, uniform
from skbayesmix._typing import Array


@compiled
def _draw_member(regions: Regions, rng: np.random.Generator) -> int:
    """Return the index of a member of the mixture, drawn with its weight as the probability."""
    r = 0
    level = uniform(rng)
    while level > regions.weights[r] and r < len(regions.members) - 1:
        level -= regions.weights[r]
        r += 1
    return r


@compiled
def jump_between_modes(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    log_size_prior: Array,
    rng: np.random.Generator,
) -> bool:
    """Draw ``trial`` from the mixture of the modes' approximations; return whether to accept it.

    ``point`` is the current, evaluated point. ``log_size_prior`` is the log prior of each number of
    components from zero, and is read only if the jump changes that number.
    """
    if point.region == NOWHERE:  # the mixture could not propose the jump back
        return False
    r = _draw_member(regions, rng)
    member = regions.members[r]
    whitened = work.position[: member.centre.size]
    vector = work.vector[: member.centre.size]
    gamma_shape = 0.5 * regions.degrees_of_freedom[r]
    scale = math.sqrt(gamma_shape / gamma_variate(gamma_shape, rng))  # which makes the normal a t
    for p in range(whitened.size):
        whitened[p] = scale * normal(rng)
    unwhiten(vector, member, whitened)
    copy_state(trial, point)
    resize(trial, member.n_components)
    from_vector(trial, vector)
    if not is_canonical(work, trial, member):
        return False
    region, log_forward = region_and_log_density(work, trial, regions)
    enter_region(work, trial, regions, region)
    evaluate(target, trial)
    log_backward = region_and_log_density(work, point, regions)[1]
    log_ratio = trial.log_posterior - point.log_posterior
    log_ratio += log_backward - log_forward
    if trial.n_components != point.n_components:
        log_ratio += log_size_prior[trial.n_components] + math.lgamma(trial.n_components + 1.0)
        log_ratio -= log_size_prior[point.n_components] + math.lgamma(point.n_components + 1.0)
    return log_ratio > log_uniform(rng)
