"""Where the chains start: in the modes that contend for the most mass, and spread around them."""

from collections.abc import Callable, Sequence

import numpy as np

from skbayesmix._inference.optimize.laplace import Mode
from skbayesmix._inference.optimize.objective import Objective
from skbayesmix._model.model import State

_CONTENDING = 4.0  # in log mass; a lighter mode gets no chain, and is reached by leaps alone
OVERDISPERSION = 1.5  # in sds; farther from the mode than a typical draw, so that R-hat can tell
# A start is pulled in until it is at most a + b * dimension below its mode; draws lie half a
# dimension below.
_DEEPEST_START, _MOST_HALVINGS = (10, 2), 12


def _scatter(objective: Objective, mode: Mode, spread: float, rng: np.random.Generator) -> State:
    centre = mode.state.vector()
    noise = spread * rng.standard_normal(centre.size)
    if mode.approximation is None:
        offset = noise * mode.scales
    else:
        offset = np.einsum("pq,q->p", mode.approximation.factor, noise)
    lowest = mode.log_posterior - _DEEPEST_START[0] - _DEEPEST_START[1] * centre.size
    for halvings in range(_MOST_HALVINGS):
        point = objective.evaluate_vector(centre + offset / 2**halvings)
        if point.log_posterior > lowest:
            return point.state
    return mode.state


def draw_starts(
    objective_of: Callable[[int], Objective],
    modes: Sequence[Mode],
    generators: Sequence[np.random.Generator],
    spread: float = OVERDISPERSION,
) -> list[State]:
    """Return a start for each generator, from the contending modes in turn."""
    contenders = [mode for mode in modes if not mode.log_mass < modes[0].log_mass - _CONTENDING]
    chosen = [contenders[index % len(contenders)] for index in range(len(generators))]
    objectives = {size: objective_of(size) for size in {m.state.n_components for m in chosen}}
    return [
        _scatter(objectives[mode.state.n_components], mode, spread, rng)
        for mode, rng in zip(chosen, generators, strict=True)
    ]
