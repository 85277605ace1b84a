"""A marginal step along the few axes on which the sweep is slowest, which follows each sweep.

The sweep moves by about the sds that the parameters would have were the allocations known. It
crawls along the axes whose variance is far more than that. With many parameters those are few, and
a step in all of them at once has to be short. A ``crank_nicolson`` step in those few coordinates of
the straightened vector, with the others held, can be long.
"""

import numpy as np

from skbayesmix._inference.kernels.approximation import Approximation, straighten, unstraighten
from skbayesmix._inference.kernels.crank_nicolson import propose
from skbayesmix._inference.kernels.regions import Regions, stays_in_region
from skbayesmix._inference.point import Point, copy_state, from_vector, to_vector
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._numerics.linear import add_scaled, assign, dot
from skbayesmix._numerics.variates import log_uniform
from skbayesmix._typing import Array

_FEWEST_PARAMETERS = 48  # with fewer, a step in all of them does as well
_MOST_AXES, _LEAST_INFLATION = 12, 4.0


def with_axes(
    approximation: Approximation, scales: Array, least: float, most: int
) -> Approximation:
    """Give it the principal axes, in units of ``scales``, whose variance is at least so much."""
    variances, axes = np.linalg.eigh(approximation.covariance / np.outer(scales, scales))
    kept = np.flatnonzero(variances >= least)[-most:]
    sds, axes = np.sqrt(variances[kept, None]), np.ascontiguousarray(axes.T[kept])
    return approximation.replace(slow_axes=axes * scales * sds, slow_duals=axes / (scales * sds))


def with_slow_axes(approximation: Approximation, scales: Array) -> Approximation:
    """Give it any that are worth a step. ``scales`` are the conditional sds."""
    if scales.size < _FEWEST_PARAMETERS:
        return approximation
    return with_axes(approximation, scales, _LEAST_INFLATION, _MOST_AXES)


@compiled
def slow_axes_move(
    target: Target,
    work: Workspace,
    point: Point,
    trial: Point,
    regions: Regions,
    step: float,
    rng: np.random.Generator,
) -> bool:
    """Move once."""
    approximation = regions.members[point.region]
    n_axes, size = approximation.slow_axes.shape
    vector, old, new = work.vector[:size], work.momentum[:n_axes], work.position[:n_axes]
    to_vector(point, vector, work.identity_order)
    straighten(vector, approximation)
    for a in range(n_axes):
        dual = approximation.slow_duals[a]
        old[a] = dot(dual, vector) - dot(dual, approximation.centre)
    assign(new, old)
    log_ratio = propose(new, work.probe[:n_axes], step, rng)
    for a in range(n_axes):
        add_scaled(vector, new[a] - old[a], approximation.slow_axes[a])
    unstraighten(vector, approximation)
    copy_state(trial, point)
    from_vector(trial, vector)
    evaluate(target, trial)
    log_ratio += trial.log_posterior - point.log_posterior
    return log_ratio > log_uniform(rng) and stays_in_region(work, trial, regions)
