"""Where the chains start: in the modes that contend for the most mass, and spread around them."""

from collections.abc import Callable, Sequence

import numpy as np

from skbayesmix._inference.optimize.laplace import Mode
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._model.model import State

# The spread of the starts in posterior sds. They lie farther from the mode than a typical draw, so
# that R-hat can tell if the chains have not mixed.
OVERDISPERSION = 1.5
# A mode this far below the heaviest in log mass gets no chain, and is reached by mode jumps alone.
_CONTENDING_LOG_MASS = 4.0
# A start's log posterior may lie below its mode's by this constant, plus an amount for each
# parameter. A typical draw lies lower by a half for each parameter.
_MAX_DEPTH = 10
_MAX_DEPTH_PER_PARAMETER = 2
# The most offsets that are tried for one start, each half as long as the one before.
_MAX_HALVINGS = 12


def _draw_near(objective: Objective, mode: Mode, spread: float, rng: np.random.Generator) -> State:
    """Return a random state around a mode, from a normal ``spread`` times as wide as the posterior.

    The offset from the mode is halved until the log posterior is not too far below the mode's. If
    that fails, the mode itself is returned.
    """
    centre = mode.state.vector()
    noise = spread * rng.standard_normal(centre.size)
    if mode.approximation is None:
        offset = noise * mode.scales
    else:
        offset = np.einsum("pq,q->p", mode.approximation.factor, noise)
    min_log_posterior = mode.log_posterior - _MAX_DEPTH - _MAX_DEPTH_PER_PARAMETER * centre.size
    for n_halvings in range(_MAX_HALVINGS):
        point = objective.evaluate_vector(centre + offset / 2**n_halvings)
        if point.log_posterior > min_log_posterior:
            return point.state
    return mode.state


def draw_starts(
    objective_of: Callable[[int], Objective],
    modes: Sequence[Mode],
    generators: Sequence[np.random.Generator],
    spread: float = OVERDISPERSION,
) -> list[State]:
    """Return a random start for each generator, around each of the heavy modes in turn.

    Parameters
    ----------
    objective_of : callable
        Returns the ``Objective`` for a number of components.
    modes : sequence of Mode
        The modes, heaviest first. Those with far less mass than the first get no start.
    generators : sequence of Generator
        The source of randomness for each start. One generator may occur several times.
    spread : float
        The width of the starts' distribution around a mode, in posterior standard deviations.
    """
    min_log_mass = modes[0].log_mass - _CONTENDING_LOG_MASS
    contenders = [mode for mode in modes if not mode.log_mass < min_log_mass]
    chosen = [contenders[index % len(contenders)] for index in range(len(generators))]
    numbers_of_components = {mode.state.n_components for mode in chosen}
    objectives = {number: objective_of(number) for number in numbers_of_components}
    return [
        _draw_near(objectives[mode.state.n_components], mode, spread, rng)
        for mode, rng in zip(chosen, generators, strict=True)
    ]
