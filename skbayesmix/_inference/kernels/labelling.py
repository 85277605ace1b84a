"""The canonical labelling of a state, within which the marginal moves work.

The posterior is the same under all K! labellings, but its normal approximation belongs to one. A
state is *canonical* if matching its components to the approximation's, likeliest pairs first,
leaves them in order. Exactly one relabelling of any state is canonical, so the canonical states are
a fundamental domain, and the posterior restricted to them gives the right law of everything that
does not depend on labels.

The marginal moves keep that restricted posterior by rejecting what is not canonical. The other
moves treat all labels alike, so they may run anywhere and be followed by a relabelling.
"""

import numpy as np

from skbayesmix._inference.kernels.approximation import Approximation
from skbayesmix._inference.point import Point, copy_component, copy_state
from skbayesmix._inference.workspace import Workspace
from skbayesmix._numerics.jit import compiled
from skbayesmix._typing import Array

_LARGEST_TERM = 1e290  # so that a distance stays finite, and every component finds its match


@compiled
def match(theta: Array, approximation: Approximation, distances: Array, order: Array) -> bool:
    """Write the component that takes each label to ``order``, and tell if that is the identity."""
    n_components, size = theta.shape
    centre, precision = approximation.centre, approximation.precision
    for label in range(n_components):
        for k in range(n_components):
            distance = approximation.log_widths[label]  # or a wide label would claim every one
            for p in range(size):
                gap = theta[k, p] - centre[label * size + p]
                term = gap * gap * precision[label * size + p]
                distance += term if term < _LARGEST_TERM else _LARGEST_TERM
            distances[label, k] = distance
    is_identity = True
    for _ in range(n_components):
        least, best_label, best = np.inf, 0, 0
        for label in range(n_components):
            for k in range(n_components):
                if distances[label, k] < least:
                    least, best_label, best = distances[label, k], label, k
        order[best_label] = best
        is_identity &= best == best_label
        for other in range(n_components):
            distances[best_label, other] = distances[other, best] = np.inf
    return is_identity


@compiled
def is_canonical(work: Workspace, point: Point, approximation: Approximation) -> bool:
    """Tell whether a point is canonical, and leave the order that makes it so in ``work``."""
    theta = point.theta[: point.n_components]
    return match(theta, approximation, work.distances, work.order)


@compiled
def reorder(point: Point, spare: Point, order: Array) -> None:
    """Put a point's components in an order, by way of a spare point."""
    copy_state(spare, point)
    for k in range(point.n_components):
        copy_component(point, k, spare, order[k])
