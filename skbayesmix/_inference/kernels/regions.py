"""A mixture of approximations, which cuts the states into *regions* and proposes mode jumps.

Each member is a Student t around a mode or a part of one, for some number of components. As a
density of unordered components, it is its value at the one labelling that is canonical for it; see
``labelling``. A state's region is the member with the greatest share of the mixture's density
there. So the regions are a fixed partition, and a move that keeps the posterior within each region
keeps it as a whole. The joint updates use their region's approximation, and reject what lies
outside the region.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from skbayesmix._inference.draws import Draws, load_draw
from skbayesmix._inference.kernels.approximation import Approximation, whiten
from skbayesmix._inference.kernels.labelling import is_canonical, reorder
from skbayesmix._inference.point import Point, to_vector
from skbayesmix._inference.target import Target, evaluate
from skbayesmix._inference.workspace import Workspace, new_workspace
from skbayesmix._model.model import CompiledModel
from skbayesmix._numerics.jit import Struct, compiled, kernel
from skbayesmix._numerics.linear import assign, dot
from skbayesmix._typing import Array, IntVector, Vector

NOWHERE = -1  # the region of a state whose number of components has no member
# A member's degrees of freedom are this plus its dimension. Its tails are then as heavy as that
# many dimensions allow at little loss of acceptance.
_BASE_DEGREES_OF_FREEDOM = 4


class Regions(Struct):
    """A mixture of Student t distributions, the member with the most posterior mass first."""

    members: tuple[Approximation, ...]  # the centre, scale matrix and shear of each t
    weights: Vector  # (n_members,): they sum to one
    degrees_of_freedom: Vector  # (n_members,)
    log_peaks: Vector  # (n_members,): the log of each weight times the density at the centre

    @property
    def dimension(self) -> int:
        """The length of the longest parameter vector of any member, or zero without members."""
        return max((member.centre.size for member in self.members), default=0)


def make_regions(members: Sequence[Approximation], weights: Array) -> Regions:
    """Return the mixture of a Student t for each approximation, with ``weights`` (n_members,)."""
    dimensions = np.array([member.centre.size for member in members], dtype=float)
    degrees = _BASE_DEGREES_OF_FREEDOM + dimensions
    log_peaks = gammaln((degrees + dimensions) / 2) - gammaln(degrees / 2)
    log_peaks += np.log(weights) - dimensions / 2 * np.log(np.pi * degrees)
    log_peaks -= [np.log(np.diag(member.factor)).sum() for member in members]
    return Regions(
        members=tuple(members), weights=weights, degrees_of_freedom=degrees, log_peaks=log_peaks
    )


@compiled
def region_and_log_density(work: Workspace, point: Point, regions: Regions) -> tuple[int, float]:
    """Return the member with the greatest weighted density at a point, and the log of their sum.

    Only members with the point's number of components count, each under the labelling that is
    canonical for it. With no such member the region is ``NOWHERE``. ``work.probe`` and
    ``work.order`` are overwritten.
    """
    region = NOWHERE
    largest = -np.inf  # the largest log term so far
    relative_sum = 0.0  # the sum of the terms so far, over the largest
    for r in range(len(regions.members)):
        member = regions.members[r]
        if member.n_components != point.n_components:
            continue
        is_canonical(work, point, member)  # for the order that it leaves
        vector = work.probe[: member.centre.size]
        to_vector(point, vector, work.order)
        whiten(vector, member)
        degrees = regions.degrees_of_freedom[r]
        drop = 0.5 * (degrees + vector.size) * math.log1p(dot(vector, vector) / degrees)
        log_term = regions.log_peaks[r] - (drop if drop < np.inf else np.inf)  # NaN is infinite
        if region == NOWHERE or log_term > largest:
            earlier = relative_sum * math.exp(largest - log_term) if largest > -np.inf else 0.0
            relative_sum = 1.0 + earlier
            region = r
            largest = log_term
        elif log_term > -np.inf:
            relative_sum += math.exp(log_term - largest)
    return region, largest + math.log(relative_sum)


@compiled
def _find_region(work: Workspace, point: Point, regions: Regions) -> int:
    """Return the index of a point's region, or ``NOWHERE``. A single member needs no density."""
    if len(regions.members) == 1:
        return 0 if regions.members[0].n_components == point.n_components else NOWHERE
    return region_and_log_density(work, point, regions)[0]


@compiled
def stays_in_region(work: Workspace, trial: Point, regions: Regions) -> bool:
    """Return whether a moved point is still in the region ``trial.region``, and canonical there."""
    member = regions.members[trial.region]
    return is_canonical(work, trial, member) and _find_region(work, trial, regions) == trial.region


@compiled
def enter_region(work: Workspace, point: Point, regions: Regions, region: int) -> None:
    """Set a point's region, and put its components in the order that is canonical there."""
    point.region = region
    if region != NOWHERE and not is_canonical(work, point, regions.members[region]):
        reorder(point, work.spare, work.order)


@compiled
def relabel_and_evaluate(target: Target, work: Workspace, point: Point, regions: Regions) -> None:
    """Find a point's region, give the point its canonical labels there, and evaluate the point.

    This follows every move that treats all labels and regions alike.
    """
    enter_region(work, point, regions, _find_region(work, point, regions))
    evaluate(target, point)


@kernel
def _sort_into_regions(work: Workspace, regions: Regions, draws: Draws, found: IntVector) -> None:
    """Write each draw's region to ``found`` (n_draws,), and relabel the draw canonically there."""
    point = work.current
    for index in range(found.size):
        load_draw(point, draws, index)
        enter_region(work, point, regions, _find_region(work, point, regions))
        found[index] = point.region
        for k in range(point.n_components):
            assign(draws.logits[index, k], point.logits[k])
            assign(draws.theta[index, k], point.theta[k])


def find_regions(model: CompiledModel, regions: Regions, draws: Draws) -> Array:
    """Return each draw's region, (n_draws,), and relabel the draws in place to be canonical."""
    found = np.empty(draws.size, dtype=np.int64)
    work = new_workspace(model, draws.width, regions.dimension, has_rows=False)
    _sort_into_regions(work, regions, draws, found)
    return found
