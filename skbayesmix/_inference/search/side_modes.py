"""The *side modes* beside a mode in which a component's density has a sharp cusp.

Every value near the cusp then makes a peak in the posterior of the component's location, and a few
close values make a peak that holds real mass. Such a mode has the same rows in each component as
the main mode, so the multistart search cannot tell them apart. A scan along the location finds it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skbayesmix._inference.draws import Draws, evenly_spaced, from_vectors
from skbayesmix._inference.kernels.approximation import make_approximation
from skbayesmix._inference.optimize.laplace import Mode
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._model.model import Model
from skbayesmix._typing import Array

# The distances from the mode, in conditional sds, at which a scan may end on either side.
_SCAN_DISTANCES = 4.0 * 2 ** np.arange(8)
# A scan ends at the first distance where the log posterior is this far below the mode. Few valleys
# between peaks are so deep.
_SCAN_DEPTH = 25.0
# States that lie lower than this below the peak hold no mass. A location whose log posterior never
# falls so far is not determined by the rows, and is not scanned.
_VISITED_DEPTH = 10.0
# The evenly spaced points of a scan.
_N_SCAN_POINTS = 256
# The points of a scan at which compressed rows are checked.
_N_CHECKED_POINTS = 32
# The main mode's own approximation serves what lies within so many widths of its peak.
_MAIN_PEAK_WIDTHS = 4.0
# The least share of a scan's mass for which a side mode is made.
_MIN_SIDE_SHARE = 0.003
# The most side modes that are kept, over all cusps.
_MAX_SIDE_MODES = 4


class _Profile(NamedTuple):
    """The log posterior at evenly spaced offsets from a mode, along one parameter."""

    axis: Array  # (dimension,): true for the parameter that varies
    offsets: Array  # (n_points,): the differences from the parameter's value at the mode
    log_posteriors: Array  # (n_points,)


def _scan(objective: Objective, mode: Mode, parameter: int) -> _Profile | None:
    """Return the log posterior along one parameter, as far to both sides as it may hold mass.

    ``parameter`` is an index into the mode's vector. The result is None if the log posterior does
    not fall clearly on both sides of the mode.
    """
    centre = mode.state.vector()
    axis = np.arange(centre.size) == parameter
    limits = []
    for side in (-1, 1):
        offsets = side * (mode.scales[parameter] * _SCAN_DISTANCES)
        depths = mode.log_posterior - objective.log_posteriors(centre + np.outer(offsets, axis))
        if not depths.max() > _VISITED_DEPTH:
            return None
        is_deep_enough = depths > min(_SCAN_DEPTH, depths.max() - 1)
        limits.append(offsets[np.argmax(is_deep_enough)])
    offsets = np.linspace(limits[0], limits[1], _N_SCAN_POINTS)
    return _Profile(axis, offsets, objective.log_posteriors(centre + np.outer(offsets, axis)))


def _side_modes_of(objective: Objective, mode: Mode, profile: _Profile) -> Iterator[Mode]:
    """Yield a mode for each side of a profile on which some mass lies far from the main peak.

    The new mode is the main mode, shifted to the mean of the far mass and widened by its variance.
    """
    assert mode.approximation is not None
    offsets = profile.offsets
    shares = softmax(profile.log_posteriors)
    # The sd of a normal density follows from the integral of its square. Far mass changes that
    # integral little, so this measures the width of the main peak alone.
    width = (offsets[1] - offsets[0]) / (2 * np.sqrt(np.pi) * (shares @ shares))
    radius = _MAIN_PEAK_WIDTHS * width
    main_share = shares[np.abs(offsets) <= radius].sum()
    for is_far in (offsets < -radius, offsets > radius):
        far_share = shares[is_far].sum()
        if not (main_share > 0 and far_share > _MIN_SIDE_SHARE):
            continue
        mean = shares[is_far] @ offsets[is_far] / far_share
        variance = shares[is_far] @ (offsets[is_far] - mean) ** 2 / far_share
        point = objective.evaluate_vector(mode.state.vector() + mean * profile.axis)
        covariance = mode.approximation.covariance + np.diag(variance * profile.axis)
        yield mode._replace(
            state=point.state,
            log_posterior=point.log_posterior,
            approximation=make_approximation(point.state, covariance),
            log_mass=mode.log_mass + np.log(far_share / main_share),
        )


class CuspScan:
    """The posterior along the location of each sharp cusp of a mode.

    Attributes
    ----------
    mode : Mode
        The mode from which the scans start.
    side_modes : list of Mode
        The heaviest few side modes that the scans found, heaviest first.
    """

    def __init__(self, model: Model, objective_of: Callable[[int], Objective], mode: Mode) -> None:
        """Scan the cusps of a mode. ``objective_of`` takes a number of components.

        Nothing is scanned if the mode has no normal approximation, because then no mode jump could
        go to a side mode.
        """
        self.mode = mode
        self.side_modes: list[Mode] = []
        self._profiles: list[_Profile] = []
        cusp_locations = np.flatnonzero(model.sharp_cusps(mode.state)).tolist()
        if not cusp_locations or mode.approximation is None:
            return
        objective = objective_of(mode.state.n_components)
        for parameter in cusp_locations:
            profile = _scan(objective, mode, parameter)
            if profile is not None:
                self._profiles.append(profile)
        found: list[Mode] = []
        for profile in self._profiles:
            found.extend(_side_modes_of(objective, mode, profile))
        found.sort(key=lambda side_mode: -side_mode.log_mass)
        self.side_modes = found[:_MAX_SIDE_MODES]

    def states_to_check(self) -> Iterator[Draws]:
        """Yield, for each scanned cusp, states that span all the locations a chain may visit."""
        state = self.mode.state
        for axis, offsets, log_posteriors in self._profiles:
            visited = offsets[log_posteriors > log_posteriors.max() - _VISITED_DEPTH]
            if visited.size:
                chosen = visited[evenly_spaced(visited.size, _N_CHECKED_POINTS)]
                yield from_vectors(state.vector() + np.outer(chosen, axis), state)
