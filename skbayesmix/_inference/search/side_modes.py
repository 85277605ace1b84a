"""The modes beside a mode, where a component has a sharp cusp.

Every value near the cusp then makes a peak in the posterior of its location, and a few close values
make one that holds real mass. Such a mode has the same rows in each component as the main one, so
the search cannot tell them apart. A scan along the location finds it.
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

_REACHES = 4.0 * 2 ** np.arange(8)  # in conditional sds
# A scan ends at the first reach this far below the mode, which few valleys between peaks are.
_DEPTH = 25.0
# Lower states hold no mass. A location that never falls so low has no place of its own.
_VISITED_DEPTH = 10.0
_N_POINTS, _N_CHECKED = 256, 32
_FENCE = 4.0  # in widths; the main mode's approximation serves what lies within
_LEAST_SHARE = 0.003
_MOST_MODES = 4


class _Line(NamedTuple):
    """The log posterior at evenly spaced offsets from a mode, along one parameter."""

    axis: Array
    offsets: Array
    heights: Array


def _scan(objective: Objective, mode: Mode, p: int) -> _Line | None:
    centre, ends = mode.state.vector(), []
    axis = np.arange(centre.size) == p
    for reaches in np.outer([-1, 1], mode.scales[p] * _REACHES):
        depths = mode.log_posterior - objective.log_posteriors(centre + np.outer(reaches, axis))
        if not depths.max() > _VISITED_DEPTH:
            return None
        ends.append(reaches[np.argmax(depths > min(_DEPTH, depths.max() - 1))])
    offsets = np.linspace(ends[0], ends[1], _N_POINTS)
    return _Line(axis, offsets, objective.log_posteriors(centre + np.outer(offsets, axis)))


def _beside(objective: Objective, mode: Mode, line: _Line) -> Iterator[Mode]:
    """Yield a mode for each side on which mass lies far out."""
    assert mode.approximation is not None
    axis, offsets, shares = line.axis, line.offsets, softmax(line.heights)
    # A normal's sd, from the integral of its square, which far mass changes little.
    width = (offsets[1] - offsets[0]) / (2 * np.sqrt(np.pi) * (shares @ shares))
    near = shares[np.abs(offsets) <= _FENCE * width].sum()
    for is_far in (offsets < -_FENCE * width, offsets > _FENCE * width):
        if near > 0 and (share := shares[is_far].sum()) > _LEAST_SHARE:
            mean = shares[is_far] @ offsets[is_far] / share
            variance = shares[is_far] @ (offsets[is_far] - mean) ** 2 / share
            point = objective.evaluate_vector(mode.state.vector() + mean * axis)
            covariance = mode.approximation.covariance + np.diag(variance * axis)
            yield mode._replace(
                state=point.state,
                log_posterior=point.log_posterior,
                approximation=make_approximation(point.state, covariance),
                log_mass=mode.log_mass + np.log(share / near),
            )


class Surroundings:
    """What lies along the locations of a mode's sharp cusps, if leaps can go there."""

    def __init__(self, model: Model, objective_of: Callable[[int], Objective], mode: Mode) -> None:
        self.mode = mode
        self.side_modes: list[Mode] = []  # the heaviest few
        self._lines: list[_Line] = []
        cusps = np.flatnonzero(model.sharp_cusps(mode.state)).tolist()
        if cusps and mode.approximation is not None:
            objective = objective_of(mode.state.n_components)
            self._lines = [line for p in cusps if (line := _scan(objective, mode, p))]
            found = [each for line in self._lines for each in _beside(objective, mode, line)]
            self.side_modes = sorted(found, key=lambda each: -each.log_mass)[:_MOST_MODES]

    def states(self) -> Iterator[Draws]:
        """Yield for each line some states that are spread over all that a chain may visit."""
        state = self.mode.state
        for axis, offsets, heights in self._lines:
            if (high := offsets[heights > heights.max() - _VISITED_DEPTH]).size:
                chosen = high[evenly_spaced(high.size, _N_CHECKED)]
                yield from_vectors(state.vector() + np.outer(chosen, axis), state)
