"""The modes beside a mode, where a component has a sharp cusp.

Every value near the cusp then makes a peak in the posterior of its location, and a few close values
make one that holds real mass. Such a mode has the same rows in each component as the main one, so
the search cannot tell them apart. A scan along the location finds it.
"""

import numpy as np
from scipy.special import logsumexp

from skbayesmix._inference.model import Model
from skbayesmix._inference.moves.approximation import make_approximation
from skbayesmix._inference.optimisation.laplace import Mode
from skbayesmix._inference.optimisation.objective import Objective
from skbayesmix._typing import Array

_REACHES = 4.0 * 2 ** np.arange(8)  # in conditional sds
# A scan ends at the first reach this far below the mode, which few valleys between peaks are.
_DEPTH = 25.0
_LEAST_DEPTH = 10.0  # a component that can leave its rows for less has no place of its own
_N_POINTS = 256
_FENCE = 4.0  # in widths; the main mode's approximation serves what lies within
_LEAST_SHARE = 0.003
_MOST_MODES = 4


def _scan(objective: Objective, mode: Mode, p: int) -> tuple[Array, Array] | None:
    """Return evenly spaced offsets in one parameter, with their shares of the mass on that line."""
    centre = mode.state.vector()
    axis = np.arange(centre.size) == p
    ends = []
    for reaches in np.outer([-1, 1], mode.scales[p] * _REACHES):
        depths = mode.log_posterior - objective.log_posteriors(centre + np.outer(reaches, axis))
        if not depths.max() > _LEAST_DEPTH:
            return None
        ends.append(reaches[np.argmax(depths > min(_DEPTH, depths.max() - 1))])
    offsets = np.linspace(ends[0], ends[1], _N_POINTS)
    heights = objective.log_posteriors(centre + np.outer(offsets, axis))
    return offsets, np.exp(heights - logsumexp(heights))


def _beside(objective: Objective, mode: Mode, p: int) -> list[Mode]:
    """Return a mode for each side of parameter p on which much mass lies far out."""
    if mode.approximation is None or (scan := _scan(objective, mode, p)) is None:
        return []
    offsets, shares = scan
    # A normal's sd, from the integral of its square, which far mass changes little.
    width = (offsets[1] - offsets[0]) / (2 * np.sqrt(np.pi) * (shares @ shares))
    sides = [sign * offsets > _FENCE * width for sign in (-1, 1)]
    near, found = shares[~(sides[0] | sides[1])].sum(), []
    for is_far in sides:
        if near > 0 and (share := shares[is_far].sum()) > _LEAST_SHARE:
            mean = shares[is_far] @ offsets[is_far] / share
            vector, covariance = mode.state.vector().copy(), mode.approximation.covariance
            vector[p] += mean
            covariance[p, p] += shares[is_far] @ (offsets[is_far] - mean) ** 2 / share
            point = objective.evaluate_vector(vector)
            approximation = make_approximation(point.state, covariance)
            log_mass = mode.log_mass + np.log(share / near)
            found.append(
                Mode(point.state, point.log_posterior, mode.scales, approximation, log_mass)
            )
    return found


def side_modes(model: Model, objective: Objective, mode: Mode) -> list[Mode]:
    """Return the heaviest few."""
    cusps = np.flatnonzero(model.sharp_cusps(mode.state)).tolist()
    found = [each for p in cusps for each in _beside(objective, mode, p)]
    return sorted(found, key=lambda each: -each.log_mass)[:_MOST_MODES]
