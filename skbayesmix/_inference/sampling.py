"""A whole run of the general sampler: compression, starts, chains."""

from typing import NamedTuple

import numpy as np

from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.compression import FEWEST_ROWS, Compression
from skbayesmix._inference.draws import Draws, from_states, thinned
from skbayesmix._inference.model import State
from skbayesmix._inference.moves.reversible_jump import Jumps
from skbayesmix._inference.optimisation.laplace import Mode, describe_mode
from skbayesmix._inference.optimisation.modes import ROUGH_TOLERANCE, climb
from skbayesmix._inference.optimisation.objective import Objective
from skbayesmix._inference.optimisation.starts import find_modes, modes_of_any_size
from skbayesmix._inference.point import Snapshot
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.target import Problem, Target
from skbayesmix._inference.warmup.repeats import estimate_costs

# A mode this far below the best, in log posterior or else in log mass, deserves no chain.
_HEIGHT_MARGIN, _MASS_MARGIN = 6.0, 3.0
_OVERDISPERSION = 1.5  # of the starts, in sds
# A start is pulled in until it is at most a + b * dimension below its mode; draws lie half a
# dimension below.
_DEEPEST_START, _MOST_HALVINGS = (10, 2), 12
_BINS, _BINS_WITH_JUMPS = 48, 80  # jumps visit narrow components that no start has
_STARTS_CHECKED, _DRAWS_CHECKED = 4, 8
_SETTLING_MARGINS = (0.3, 0.6, 0.6, 0.6, 1.0, 1.0)  # as shares of the compression's tolerance


class Run(NamedTuple):
    """What a sampler returns."""

    problem: Problem  # with the rows that were sampled, which may be compressed
    target: Target
    chains: list[Draws]
    modes: list[State]
    # States for label-free predictions, where the sampler has better ones than the draws.
    predictive: Draws | None = None


def _near_best(points: list[Snapshot]) -> list[Snapshot]:
    points = sorted(points, key=lambda point: -point.log_posterior)
    return [p for p in points if p.log_posterior >= points[0].log_posterior - _HEIGHT_MARGIN]


def _objectives(target: Target, modes: list[Mode]) -> dict[int, Objective]:
    sizes = {mode.state.n_components for mode in modes}
    return {size: Objective(target, size) for size in sizes}


def _contenders(modes: list[Mode]) -> list[Mode]:
    """Return the modes that deserve a chain. Those of one size were sifted when they were found."""
    if len({mode.state.n_components for mode in modes}) == 1:
        return modes
    least = max(mode.log_mass for mode in modes) - _MASS_MARGIN
    return [mode for mode in modes if not mode.log_mass < least]


def _scatter(objective: Objective, mode: Mode, rng: np.random.Generator) -> State:
    """Return a start farther from the mode than a typical draw, so that R-hat can tell."""
    centre = mode.state.vector()
    noise = _OVERDISPERSION * rng.standard_normal(centre.size)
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


def _starts(
    target: Target, modes: list[Mode], generators: list[np.random.Generator]
) -> list[tuple[Mode, State]]:
    """Return a start for each generator, from the contending modes in turn."""
    contenders = _contenders(modes)
    objectives = _objectives(target, contenders)
    chosen = [contenders[index % len(contenders)] for index in range(len(generators))]
    return [
        (mode, _scatter(objectives[mode.state.n_components], mode, rng))
        for mode, rng in zip(chosen, generators, strict=True)
    ]


def _first_modes(
    problem: Problem, target: Target, n_components: int | Jumps, rng: np.random.Generator
) -> list[Mode]:
    if isinstance(n_components, Jumps):
        return modes_of_any_size(problem, range(1, n_components.max_components + 1), rng)
    objective = Objective(target, n_components)
    points = _near_best(find_modes(problem, objective, rng))
    return [describe_mode(problem, objective, point) for point in points]


def _moved_to(problem: Problem, modes: list[Mode]) -> list[Mode]:
    """Return the same modes under refined rows."""
    objectives = _objectives(problem.target(), modes)
    states = [mode.state for mode in modes]
    points = [climb(problem.model, objectives[s.n_components], s, ROUGH_TOLERANCE) for s in states]
    if len(objectives) == 1:
        points = _near_best(points)
    return [describe_mode(problem, objectives[p.state.n_components], p) for p in points]


def _settle(
    compression: Compression, problem: Problem, modes: list[Mode], rng: np.random.Generator
) -> tuple[Problem, list[Mode]]:
    """Refine the nodes until they hold around the modes, which move as they are refined."""
    for margin in _SETTLING_MARGINS:
        starts = _starts(problem.target(), modes, [rng] * _STARTS_CHECKED)
        if not compression.refine(from_states([state for _, state in starts]), margin):
            break
        problem = compression.problem()
        modes = _moved_to(problem, modes)
    return problem, modes


def sample(
    problem: Problem,
    n_components: int | Jumps,
    compress: bool,
    schedule: Schedule,
    workers: Workers,
    rng: np.random.Generator,
) -> Run:
    """Draw from the posterior, with a fixed number of components or with jumps.

    Compressed rows are checked against the exact likelihood around the modes, and again at the
    draws. A run that fails the second check is repeated on finer nodes.
    """
    jumps = n_components if isinstance(n_components, Jumps) else None
    compression, values = None, problem.rows.values
    if compress and values.column is not None and len(values) > FEWEST_ROWS:
        compression = Compression(problem, _BINS_WITH_JUMPS if jumps else _BINS)
        problem = compression.problem()
    target = problem.target()
    modes = _first_modes(problem, target, n_components, rng)
    while True:
        if compression is not None:
            problem, modes = _settle(compression, problem, modes, rng)
            target = problem.target()
        generators, chains = rng.spawn(schedule.n_chains), []
        costs = estimate_costs(problem, target)
        for (own, state), generator in zip(
            _starts(target, modes, generators), generators, strict=True
        ):
            known = {
                m.state.n_components: m.approximation for m in [*modes, own] if m.approximation
            }
            chains.append(GeneralChain(problem, costs, state, known, jumps, schedule, generator))
        draws = [streams[0] for streams in run_chains(chains, target, workers)[1]]
        if compression is None or not compression.refine(thinned(draws, _DRAWS_CHECKED), 1.0):
            return Run(problem, target, draws, [mode.state for mode in modes])
        compression.halve()  # the next run will visit other states; this ends at the exact rows
        problem = compression.problem()
        modes = _moved_to(problem, modes)
