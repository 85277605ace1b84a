"""A leap between modes: an independence proposal from the mixture of ``regions``.

The posterior density of K unordered components is K! p(K) times that of one labelling, and the
proposal's is the mixture's density q. A leap from x to y is accepted with probability

    min(1, posterior(y) q(x) / (posterior(x) q(y))),

as by Tierney (1994). A draw from a member that is not canonical for it is rejected at once, which
is why q counts only one labelling of each. So a chain visits every mode by its mass, however wrong
the members' shares are. Modes with different K may be members too.
"""

import math

import numpy as np

from skbayesmix._inference.kernels.approximation import unwhiten
from skbayesmix._inference.kernels.labelling import is_canonical
from skbayesmix._inference.kernels.regions import NOWHERE, Regions, enter, regions_of_modes
from skbayesmix._inference.point import Point, copy_state, from_vector, resize
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.variates import gamma_variate, log_uniform, normal, uniform
from skbayesmix._typing import Array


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
    """Leap once. The prior of K is read only if K changes."""
    if point.region == NOWHERE:
        return False
    r, level = 0, uniform(rng)
    while level > regions.shares[r] and r < len(regions.members) - 1:
        r, level = r + 1, level - regions.shares[r]
    member, half = regions.members[r], 0.5 * regions.freedoms[r]
    whitened, vector = work.position[: member.centre.size], work.vector[: member.centre.size]
    spread = math.sqrt(half / gamma_variate(half, rng))
    for p in range(whitened.size):
        whitened[p] = spread * normal(rng)
    unwhiten(vector, member, whitened)
    copy_state(trial, point)
    resize(trial, member.n_components)
    from_vector(trial, vector)
    if not is_canonical(work, trial, member):
        return False
    region, log_proposal = regions_of_modes(work, trial, regions)
    enter(work, trial, regions, region)
    evaluate(target, trial)
    log_ratio = trial.log_posterior - point.log_posterior
    log_ratio += regions_of_modes(work, point, regions)[1] - log_proposal
    old, new = point.n_components, trial.n_components
    if new != old:
        log_ratio += log_size_prior[new] + math.lgamma(new + 1.0)
        log_ratio -= log_size_prior[old] + math.lgamma(old + 1.0)
    return log_ratio > log_uniform(rng)
