"""The canonical labelling of a state, within which the joint updates work.

The posterior is the same under all K! labellings, but its normal approximation belongs to one. A
state is *canonical* if matching its components to the approximation's, likeliest pairs first,
leaves them in order. Exactly one relabelling of any state is canonical, so the canonical states are
a fundamental domain, and the posterior restricted to them gives the right distribution of
everything that does not depend on labels.

The joint updates keep that restricted posterior by rejecting what is not canonical. The other moves
treat all labels alike, so they may run anywhere and be followed by a relabelling.
"""

import numpy as np

from skbayesmix._inference.kernels.approximation import Approximation
from skbayesmix._inference.point import Point, copy_component, copy_state
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._typing import Array

# The cap on a term of a distance. Distances stay finite, so that every component finds a match.
_LARGEST_TERM = 1e290


@compiled
def match(theta: Array, approximation: Approximation, distances: Array, order: Array) -> bool:
    """Match components greedily to an approximation's labels, and return whether none has to move.

    ``theta`` (n_components, n_parameters) holds the components. The distance of a component from a
    label is minus twice its log density under that label's independent normals, up to a constant.
    The component that takes each label is written to ``order`` (n_components,). ``distances``
    (n_components, n_components) is scratch.
    """
    n_components, n_parameters = theta.shape
    centre = approximation.centre
    precision = approximation.precision
    for label in range(n_components):
        for k in range(n_components):
            distance = approximation.log_widths[label]  # or a wide label would claim any component
            for p in range(n_parameters):
                gap = theta[k, p] - centre[label * n_parameters + p]
                term = gap * gap * precision[label * n_parameters + p]
                distance += term if term < _LARGEST_TERM else _LARGEST_TERM
            distances[label, k] = distance
    is_identity = True
    for _ in range(n_components):
        least_distance = np.inf
        best_label = 0
        best_component = 0
        for label in range(n_components):
            for k in range(n_components):
                if distances[label, k] < least_distance:
                    least_distance = distances[label, k]
                    best_label = label
                    best_component = k
        order[best_label] = best_component
        if best_component != best_label:
            is_identity = False
        for other in range(n_components):  # neither of the pair can be matched again
            distances[best_label, other] = np.inf
            distances[other, best_component] = np.inf
    return is_identity


@compiled
def is_canonical(work: Workspace, point: Point, approximation: Approximation) -> bool:
    """Return whether a point's components are in the order that matches an approximation's.

    The order that does match is left in ``work.order``.
    """
    theta = point.theta[: point.n_components]
    return match(theta, approximation, work.distances, work.order)


@compiled
def reorder(point: Point, spare: Point, order: Array) -> None:
    """Move component ``order[k]`` of a point to place k, for all k. ``spare`` is overwritten."""
    copy_state(spare, point)
    for k in range(point.n_components):
        copy_component(point, k, spare, order[k])
