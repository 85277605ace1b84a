"""A mixture of approximations, which cuts the states into *regions* and proposes leaps.

Each member is a Student t around a mode or a part of one, for some number of components. As a
density of unordered components, it is its value at the one labelling that is canonical for it; see
``labelling``. A state's region is the member with the greatest share of the mixture's density
there. So the regions are a fixed partition, and a move that keeps the posterior within each one
keeps it as a whole. The marginal moves use their region's approximation, and reject what lies
outside it.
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


class Regions(Struct):
    """The members, the one with the most mass first."""

    members: tuple[Approximation, ...]
    shares: Vector
    freedoms: Vector  # the degrees of freedom of each t
    log_peaks: Vector  # each share times the density at the centre

    @property
    def dimension(self) -> int:
        """The length of the longest vector."""
        return max((member.centre.size for member in self.members), default=0)


def make_regions(members: Sequence[Approximation], shares: Array) -> Regions:
    """Return the mixture. Its tails are as heavy as many dimensions allow at little loss."""
    dimensions = np.array([member.centre.size for member in members], dtype=float)
    freedoms = 4 + dimensions
    log_peaks = gammaln((freedoms + dimensions) / 2) - gammaln(freedoms / 2)
    log_peaks += np.log(shares) - dimensions / 2 * np.log(np.pi * freedoms)
    log_peaks -= [np.log(np.diag(member.factor)).sum() for member in members]
    return Regions(members=tuple(members), shares=shares, freedoms=freedoms, log_peaks=log_peaks)


@compiled
def regions_of_modes(work: Workspace, point: Point, regions: Regions) -> tuple[int, float]:
    """Return a point's region, and the log of the mixture's density there."""
    region, best, relative = NOWHERE, -np.inf, 0.0
    for r in range(len(regions.members)):
        member, freedom = regions.members[r], regions.freedoms[r]
        if member.n_components != point.n_components:
            continue
        is_canonical(work, point, member)
        vector = work.probe[: member.centre.size]
        to_vector(point, vector, work.order)
        whiten(vector, member)
        depth = 0.5 * (freedom + vector.size) * math.log1p(dot(vector, vector) / freedom)
        value = regions.log_peaks[r] - (depth if depth < np.inf else np.inf)
        if region == NOWHERE or value > best:
            relative = 1.0 + (relative * math.exp(best - value) if best > -np.inf else 0.0)
            region, best = r, value
        elif value > -np.inf:
            relative += math.exp(value - best)
    return region, best + math.log(relative)


@compiled
def _find_region(work: Workspace, point: Point, regions: Regions) -> int:
    if len(regions.members) == 1:
        return 0 if regions.members[0].n_components == point.n_components else NOWHERE
    return regions_of_modes(work, point, regions)[0]


@compiled
def stays(work: Workspace, trial: Point, regions: Regions) -> bool:
    """Tell whether a trial is still in the region that it was copied with, and canonical there."""
    member = regions.members[trial.region]
    return is_canonical(work, trial, member) and _find_region(work, trial, regions) == trial.region


@compiled
def enter(work: Workspace, point: Point, regions: Regions, region: int) -> None:
    """Give a point its region, and the labels that are canonical there."""
    point.region = region
    if region != NOWHERE and not is_canonical(work, point, regions.members[region]):
        reorder(point, work.spare, work.order)


@compiled
def relabel_and_evaluate(target: Target, work: Workspace, point: Point, regions: Regions) -> None:
    """Settle a point after a move that treats all labels and regions alike."""
    enter(work, point, regions, _find_region(work, point, regions))
    evaluate(target, point)


@kernel
def _sort_into_regions(work: Workspace, regions: Regions, draws: Draws, found: IntVector) -> None:
    """Write each draw's region to ``found``, and make the draw canonical there."""
    point = work.current
    for index in range(found.size):
        load_draw(point, draws, index)
        enter(work, point, regions, _find_region(work, point, regions))
        found[index] = point.region
        for k in range(point.n_components):
            assign(draws.logits[index, k], point.logits[k])
            assign(draws.theta[index, k], point.theta[k])


def find_regions(model: CompiledModel, regions: Regions, draws: Draws) -> Array:
    """Return each draw's region, and make it canonical there in place."""
    found = np.empty(draws.size, dtype=np.int64)
    work = new_workspace(model, draws.width, regions.dimension, has_rows=False)
    _sort_into_regions(work, regions, draws, found)
    return found
