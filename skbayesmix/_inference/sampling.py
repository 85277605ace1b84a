"""A whole run of the shared sampler: compression, starts, chains."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skbayesmix._families.hooks import State
from skbayesmix._inference.chain import SharedChain
from skbayesmix._inference.compression import FEWEST_ROWS, Compression
from skbayesmix._inference.draws import Draws, concatenate, from_state, thinned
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
_BINS, _BINS_WITH_JUMPS = 48, 80  # jumps visit narrow components that no start has
_MOST_SHARED = 16  # a marginal move rebuilds every table, which with more costs more than it gives
_STATES_CHECKED = 8
_SETTLING_MARGINS = (0.3, 0.6, 0.6, 0.6, 1.0, 1.0)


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
    dense &= point.state.shared.size <= _MOST_SHARED
    return Mode(point, laplace_proposal(target, point) if dense else None)


def _near_best(points: list[Point]) -> list[Point]:
    points = sorted(points, key=lambda point: -point.log_posterior)
    return [p for p in points if p.log_posterior >= points[0].log_posterior - _RIVAL_MARGIN]


def modes_of_any_size(
    problem: Problem, sizes: Iterable[int], rng: np.random.Generator
) -> list[Mode]:
    """Return the best mode of each size, best first, up to two sizes past the best."""
    target, modes, scores = problem.target(), [], []
    for n_components in sizes:
        modes.append(_describe(target, find_modes(problem, n_components, rng, 2)[0]))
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


def _rivals(target: Target, modes: list[Mode]) -> list[Mode]:
    """Return the modes that deserve a chain. Those of one size were sifted when they were found."""
    if len({mode.n_components for mode in modes}) == 1:
        return modes
    masses = [mode.log_mass(target) for mode in modes]
    return [
        mode
        for mode, mass in zip(modes, masses, strict=True)
        if not mass < max(masses) - _RIVAL_MARGIN / 2
    ]


def _make_chains(
    problem: Problem,
    modes: list[Mode],
    jumps: Jumps | None,
    schedule: Schedule,
    rng: np.random.Generator,
) -> list[SharedChain]:
    target = problem.target()
    rivals = _rivals(target, modes)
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
        return modes_of_any_size(problem, range(1, n_components.max_components + 1), rng)
    target = problem.target()
    return [
        _describe(target, point) for point in _near_best(find_modes(problem, n_components, rng))
    ]


def _moved_to(problem: Problem, modes: list[Mode]) -> list[Mode]:
    """Return the same modes under refined rows."""
    target = problem.target()
    points = [climb(target, mode.point, 1e-2) for mode in modes]
    if len({mode.n_components for mode in modes}) == 1:
        points = _near_best(points)
    return [_describe(target, point) for point in points]


def _settle(
    compression: Compression, problem: Problem, modes: list[Mode], rng: np.random.Generator
) -> tuple[Problem, list[Mode]]:
    """Refine the nodes until they hold around the modes, which move as they are refined."""
    for margin in _SETTLING_MARGINS:
        target = problem.target()
        rivals = _rivals(target, modes)
        states = [_scatter(target, rivals[index % len(rivals)], rng) for index in range(4)]
        if not compression.refine(concatenate([from_state(state) for state in states]), margin):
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
    if jumps is None and problem.family.can_jump:
        jumps = Jumps(0, 0, 0)  # one compiled loop then serves fixed and unknown sizes
    compression, values = None, problem.rows.values
    if compress and values.shape[1] == 1 and values.shape[0] > FEWEST_ROWS:
        n_bins = _BINS_WITH_JUMPS if isinstance(n_components, Jumps) else _BINS
        compression = Compression(problem, n_bins)
        problem = compression.problem()
    modes = _first_modes(problem, n_components, rng)
    while True:
        if compression is not None:
            problem, modes = _settle(compression, problem, modes, rng)
        chains = _make_chains(problem, modes, jumps, schedule, rng)
        draws = [streams[0] for streams in run_chains(chains, problem.target(), workers)[1]]
        if compression is None or not compression.refine(thinned(draws, _STATES_CHECKED), 1.0):
            return Run(problem, draws, [mode.point for mode in modes])
        compression.halve()  # the next run will visit other states; this ends at the exact rows
        problem = compression.problem()
        modes = _moved_to(problem, modes)
