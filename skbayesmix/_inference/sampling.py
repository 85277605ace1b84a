"""A whole run of the shared sampler: compression, starts, chains."""

import math
from typing import NamedTuple

import numpy as np

from skbayesmix._families.hooks import State
from skbayesmix._inference.chain import SharedChain
from skbayesmix._inference.compression import FEWEST_ROWS, Compression
from skbayesmix._inference.draws import Draws, concatenate, evenly_spaced, from_state
from skbayesmix._inference.jumps import Jumps
from skbayesmix._inference.marginal import Proposal
from skbayesmix._inference.optimise import (
    MAX_DENSE_DIMENSION,
    climb,
    conditional_scales,
    laplace_proposal,
    point_at,
    vector_of,
)
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.starts import find_modes
from skbayesmix._inference.target import Point, Problem, Target
from skbayesmix._numerics.special import LOG_SQRT_2PI

_RIVAL_MARGIN = 6.0  # a mode this far below the best has too little mass to deserve a chain
_STATES_CHECKED = 8
_MOST_COMPRESSED_RUNS = 3


class Run(NamedTuple):
    """What a sampler returns."""

    problem: Problem  # with the rows that were sampled, which may be compressed
    chains: list[Draws]
    modes: list[Point]
    # States for label-free predictions, where the sampler has better ones than the draws.
    predictive: Draws | None = None


class Mode(NamedTuple):
    """A mode, with the normal picture around it if the dimension allows one."""

    point: Point
    proposal: Proposal | None

    @property
    def n_components(self) -> int:
        """The number of components."""
        return self.point.state.log_weights.size

    def log_mass(self, target: Target) -> float:
        """Return Laplace's estimate of the evidence, all labellings included."""
        if self.proposal is None:
            widths = conditional_scales(target, self.point)
        else:
            widths = np.diag(self.proposal.factor)
        volume = np.log(widths).sum() + widths.size * LOG_SQRT_2PI
        return self.point.log_posterior + volume + math.lgamma(self.n_components + 1)


def _describe(target: Target, point: Point) -> Mode:
    dense = vector_of(point.state).size <= MAX_DENSE_DIMENSION
    return Mode(point, laplace_proposal(target, point) if dense else None)


def modes_of_fixed_size(
    problem: Problem, n_components: int, rng: np.random.Generator
) -> list[Point]:
    """Return the modes that deserve a chain, best first."""
    points = find_modes(problem, n_components, rng)
    return [p for p in points if p.log_posterior >= points[0].log_posterior - _RIVAL_MARGIN]


def modes_of_any_size(problem: Problem, most: int, rng: np.random.Generator) -> list[Mode]:
    """Return the best mode of each size, best first, up to two sizes past the best."""
    target, modes, scores = problem.target(), [], []
    for n_components in range(1, most + 1):
        modes.append(_describe(target, find_modes(problem, n_components, rng)[0]))
        scores.append(modes[-1].log_mass(target))
        if len(scores) - np.argmax(scores) > 2:
            break
    return [modes[i] for i in np.argsort(scores)[::-1]]


def _scatter(target: Target, mode: Mode, rng: np.random.Generator) -> State:
    """Return a start farther from the mode than a typical draw, so that R-hat can tell."""
    centre = vector_of(mode.point.state)
    noise = 1.5 * rng.standard_normal(centre.size)
    if mode.proposal is None:
        offset = noise * conditional_scales(target, mode.point)
    else:
        offset = np.einsum("pq,q->p", mode.proposal.factor, noise)
    for halvings in range(12):
        point = point_at(target, mode.point.state, centre + offset / 2**halvings)
        if point.log_posterior > mode.point.log_posterior - 2 * centre.size - 10:
            return point.state
    return mode.point.state


def _make_chains(
    problem: Problem,
    modes: list[Mode],
    jumps: Jumps | None,
    schedule: Schedule,
    rng: np.random.Generator,
) -> list[SharedChain]:
    target, rivals = problem.target(), modes
    if len({mode.n_components for mode in modes}) > 1:
        least = modes[0].log_mass(target) - _RIVAL_MARGIN / 2
        rivals = [modes[0]] + [mode for mode in modes[1:] if mode.log_mass(target) >= least]
    chains = []
    for index, generator in enumerate(rng.spawn(schedule.n_chains)):
        own = rivals[index % len(rivals)]
        proposals = {mode.n_components: mode.proposal for mode in [*modes, own] if mode.proposal}
        state = _scatter(target, own, generator)
        chains.append(SharedChain(problem, state, proposals, jumps, schedule, generator))
    return chains


def _first_modes(
    problem: Problem, n_components: int | Jumps, rng: np.random.Generator
) -> list[Mode]:
    if isinstance(n_components, Jumps):
        return modes_of_any_size(problem, n_components.max_components, rng)
    target = problem.target()
    return [_describe(target, point) for point in modes_of_fixed_size(problem, n_components, rng)]


def _moved_to(problem: Problem, modes: list[Mode]) -> list[Mode]:
    """Return the same modes under refined rows."""
    target = problem.target()
    points = [climb(target, mode.point, 1e-2) for mode in modes]
    if len({mode.n_components for mode in modes}) == 1:
        points.sort(key=lambda point: -point.log_posterior)
        points = [p for p in points if p.log_posterior >= points[0].log_posterior - _RIVAL_MARGIN]
    return [_describe(target, point) for point in points]


def sample(
    problem: Problem,
    n_components: int | Jumps,
    compress: bool,
    schedule: Schedule,
    workers: Workers,
    rng: np.random.Generator,
) -> Run:
    """Draw from the posterior, with a fixed number of components or with jumps.

    Compressed rows are checked against the exact likelihood at the starts, and again at the draws.
    A run that fails the second check is repeated on finer nodes, and in the end on every row.
    """
    jumps = n_components if isinstance(n_components, Jumps) else None
    if jumps is None and problem.family.can_jump:
        jumps = Jumps(0, 0, 0)  # one compiled loop then serves fixed and unknown sizes
    exact, compression = problem, None
    values = problem.rows.values
    if compress and values.shape[1] == 1 and values.shape[0] > FEWEST_ROWS:
        compression = Compression(problem.family, problem.rows)
        problem = exact._replace(rows=compression.rows())
    modes = _first_modes(problem, n_components, rng)
    chains = _make_chains(problem, modes, jumps, schedule, rng)
    if compression is not None:
        spares = _make_chains(problem, modes, jumps, schedule._replace(n_chains=4), rng)
        if compression.refine(concatenate([from_state(chain.state) for chain in spares]), 0.3):
            problem = exact._replace(rows=compression.rows())
            modes = _moved_to(problem, modes)
            chains = _make_chains(problem, modes, jumps, schedule, rng)
    for attempt in range(1, _MOST_COMPRESSED_RUNS + 2):
        draws = [streams[0] for streams in run_chains(chains, problem.target(), workers)[1]]
        if compression is None or problem is exact:
            break
        joined = concatenate(draws)
        if not compression.refine(joined.take(evenly_spaced(joined.size, _STATES_CHECKED)), 1.0):
            break
        last = attempt == _MOST_COMPRESSED_RUNS
        problem = exact if last else exact._replace(rows=compression.rows())
        modes = _moved_to(problem, modes)
        chains = _make_chains(problem, modes, jumps, schedule, rng)
    return Run(problem, draws, [mode.point for mode in modes])
