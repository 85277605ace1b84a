"""Whole runs of the general sampler: compression, the survey of modes, warm-up and chains."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.adaptation.mixture_proposal import MixtureProposal
from skbayesmix._inference.adaptation.repeats import count_jumps, estimate_costs
from skbayesmix._inference.adaptation.stages import Warmup, stage_ends
from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.compression import FEWEST_ROWS, Compression
from skbayesmix._inference.draws import Draws, from_states, thinned
from skbayesmix._inference.kernels.regions import Regions
from skbayesmix._inference.kernels.reversible_jump import Jumps
from skbayesmix._inference.optimize.laplace import Mode
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.search.mode_search import ModeSearch
from skbayesmix._inference.starts import OVERDISPERSION, draw_starts
from skbayesmix._inference.surrogate.building import Surrogate, is_promising
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.model import State
from skbayesmix._typing import Array

_BINS, _BINS_WITH_JUMPS = 48, 80  # jumps visit narrow components that no start has
_DRAWS_CHECKED = 8
# The starts in each check of the nodes, and its share of their tolerance. Nodes that fail twice
# have a cusp, whose error lies in another bin at each state, so that a few states say little.
_NODE_CHECKS = ((4, 0.3), (4, 0.6), (16, 0.5), (32, 0.5), (32, 0.7), (32, 1.0))
_SEARCH_EFFORT = 2
# The power of the likelihood in the tempered runs of the mode search, and their length.
_ROAMING_POWER = 0.3
_ROAMING = Schedule(n_chains=4, n_warmup=0, n_draws=8, thin=9)
_FEWEST_ROAMED = 2  # of those draws are searched from, if no second mode shows
_MOST_RESTARTS = 2  # for better modes, in a whole fit
# Of each stand-in in turn. The first has too close states. The last is for errors with a heavy
# tail, as when a small class is now and then wide, which a few states seldom show.
_STRICTNESSES = (1.4, 1.0, 1.5, 2.5, 20.0)
_TRIAL_RUN, _TRIAL_MARGIN = Schedule(4, 12, 4, 5), 0.85
_DRAWS_SEARCHED, _DRAWS_LEARNED = 24, 4000  # of a run that has not converged


class Run(NamedTuple):
    """What a sampler returns."""

    problem: Problem  # with the rows that were sampled, which may be compressed
    target: Target
    chains: list[Draws]
    n_iter: int  # of each chain, earlier runs included
    maxima: list[State]  # where to look for the likelihood's maximum
    regions: Regions | None = None
    can_unite: bool = False  # whether another run might bring chains together that are apart
    # States for label-free predictions, where the sampler has better ones than the draws.
    predictive: Draws | None = None
    surrogate: Surrogate | None = None  # if that was sampled; the problem then has a sample of rows


class _Sampler:
    """What a fit keeps from one run to the next."""

    def __init__(
        self,
        problem: Problem,
        sizes: int | Array,
        compress: bool,
        schedule: Schedule,
        workers: Workers,
        rng: np.random.Generator,
    ) -> None:
        self.compression, values = None, problem.rows.values
        if not isinstance(sizes, int):
            sizes = sizes + np.arange(sizes.size) * problem.model.log_prior_constant()
        if compress and values.column is not None and len(values) > FEWEST_ROWS:
            bins = _BINS if isinstance(sizes, int) else _BINS_WITH_JUMPS
            self.compression = Compression(problem, bins)
            problem = self.compression.problem()
        n_iterations = self._n_iterations = schedule.n_chains * schedule.length
        mode_search = self.mode_search = ModeSearch(problem, sizes, _SEARCH_EFFORT, rng)
        self.workers, self.rng = workers, rng
        self.surrogate: Surrogate | None = None
        self.states: list[State] = []  # where the chains go on from, if they do
        self.n_iter = self.n_restarts = 0
        is_table = compress and values.column is None and isinstance(sizes, int)
        can_settle = is_table and is_promising(problem, mode_search.target, sizes, n_iterations)
        self._strictnesses = list(_STRICTNESSES) if can_settle else []
        self._refine_nodes()
        # Many rows make valleys that no such tempering lets a chain cross.
        has_valleys = mode_search.search.problem is mode_search.problem or values.column is not None
        if has_valleys and not (isinstance(sizes, int) and sizes == 1):
            self._roam()
        self._find_surrogate()

    @property
    def sampled(self) -> ModeSearch | Surrogate:
        """What holds the posterior that the chains sample, and its modes."""
        return self.surrogate or self.mode_search

    def _starts(
        self, generators: Sequence[np.random.Generator], spread: float = OVERDISPERSION
    ) -> list[State]:
        return draw_starts(self.sampled.objective, self.sampled.modes(), generators, spread)

    def _refine_nodes(self) -> None:
        """Refine any nodes until they hold around the modes, which move as they are refined."""
        mode_search, compression = self.mode_search, self.compression
        if compression is None:
            return
        for n_starts, margin in _NODE_CHECKS:
            modes = mode_search.modes(in_haste=True)
            starts = draw_starts(mode_search.objective, modes, [self.rng] * n_starts)
            if not compression.refine(from_states(starts), margin):
                break
            mode_search.move_to(compression.problem())

    def _find_surrogate(self) -> None:
        """Build a stand-in until it holds in a short run, if that pays, or do without one."""
        mode_search = self.mode_search
        if not self._strictnesses or (top := mode_search.only_mode()) is None:
            self.surrogate = None
            return
        if self.surrogate is None or self.surrogate.top is not top:
            size = top.point.state.n_components
            self.surrogate = Surrogate(
                mode_search.problem, mode_search.objective(size), top, self.rng
            )
        surrogate = self.surrogate
        while self._strictnesses and surrogate.build(self._strictnesses.pop(0)):
            if not surrogate.deserves_trial(self._n_iterations):
                return
            chains = self._visit(surrogate.problem, surrogate.target, _TRIAL_RUN, spread=1.0)
            if surrogate.holds_for(chains, _TRIAL_MARGIN):
                return
        self.surrogate = None

    def _jumps(self, warmup: Warmup) -> Jumps | None:
        mode_search = self.mode_search
        if isinstance(mode_search.sizes, int):
            return None
        counts = count_jumps(
            warmup.costs, mode_search.target, mode_search.modes()[0].state.n_components
        )
        return Jumps(mode_search.sizes, *mode_search.prior, *counts)

    def _visit(
        self, problem: Problem, target: Target, schedule: Schedule, spread: float
    ) -> list[Draws]:
        """Return the draws of short chains, which learn nothing."""
        mixture_proposal, generators = (
            MixtureProposal(target.model),
            self.rng.spawn(schedule.n_chains),
        )
        mixture_proposal.add(self.sampled.modes())
        warmup = Warmup(problem, estimate_costs(problem, target), mixture_proposal)
        jumps = self._jumps(warmup)
        chains = [
            GeneralChain(state, warmup.regions, warmup.tuning(), jumps, schedule, own)
            for state, own in zip(self._starts(generators, spread), generators, strict=True)
        ]
        workers = Workers(self.workers.n_jobs if schedule.n_chains > 1 else None)
        streams = run_chains(chains, target, workers)[1]
        return [draws.take(slice(-schedule.n_draws, None)) for (draws,) in streams]

    def _roam(self) -> None:
        """Search on from where tempered chains go, which cross the low valleys between modes."""
        mode_search, best = self.mode_search, self.mode_search.modes()[0]
        tempered = mode_search.problem._replace(power=_ROAMING_POWER * mode_search.problem.power)
        n_chains = (
            _ROAMING.n_chains if mode_search.is_rugged() else 1 + mode_search.has_several_optima()
        )
        short = _ROAMING._replace(n_chains=n_chains)
        chains = self._visit(tempered, tempered.target(), short, OVERDISPERSION)
        for s in reversed(range(_ROAMING.n_draws)):
            mode_search.finds_better(draws.state(s) for draws in chains)
            if s <= _ROAMING.n_draws - _FEWEST_ROAMED and not mode_search.is_rugged():
                break
        if mode_search.is_rugged():
            mode_search.follow_lines()
        if mode_search.modes()[0] is not best:
            self._refine_nodes()

    def _side_modes(self) -> list[Mode]:
        """Return the secondary modes near a cusp.

        The compressed data is refined first, because coarse bins can hide such a mode or create a
        false one.
        """
        mode_search, compression = self.mode_search, self.compression
        if self.surrogate is not None:
            return []
        if compression is not None:
            changes = [
                compression.refine(each, 1.0) for each in mode_search.surroundings().states()
            ]
            if any(changes):
                mode_search.move_to(compression.problem())
        return mode_search.surroundings().side_modes

    def _run_once(self, schedule: Schedule) -> list[Draws]:
        side_modes = self._side_modes()
        sampled, generators = self.sampled, self.rng.spawn(schedule.n_chains)
        problem, target = sampled.problem, sampled.target
        if not self.states:
            self.mixture_proposal, self.states = (
                MixtureProposal(target.model),
                self._starts(generators),
            )
        self.mixture_proposal.add(sampled.modes())
        self.mixture_proposal.add(side_modes)
        warmup = Warmup(problem, estimate_costs(problem, target), self.mixture_proposal)
        jumps, pauses = self._jumps(warmup), stage_ends(schedule.n_warmup)
        chains = [
            GeneralChain(state, warmup.regions, warmup.tuning(), jumps, schedule, generator)
            for state, generator in zip(self.states, generators, strict=True)
        ]
        chains, streams = run_chains(chains, target, self.workers, pauses, warmup.learn)
        self.states, self.regions = [chain.state for chain in chains], warmup.regions
        self.n_iter += schedule.length
        return [draws for (draws,) in streams]

    def run(self, schedule: Schedule) -> list[Draws]:
        """Run the chains, and again if their draws show a fault in the rows or a better mode."""
        mode_search, compression = self.mode_search, self.compression
        while True:
            chains = self._run_once(schedule)
            checked = thinned(chains, _DRAWS_CHECKED)
            if compression is not None and compression.refine(checked, 1.0, on_all_rows=True):
                compression.halve()  # the next run will visit other states; this ends at the rows
                mode_search.move_to(compression.problem())
                mode_search.finds_better(self.states)
            elif self._surrogate_holds(chains) and not self._finds_better(chains):
                return chains
            self.states = []
            self._refine_nodes()
            self._find_surrogate()

    def _surrogate_holds(self, chains: list[Draws]) -> bool:
        return self.surrogate is None or self.surrogate.holds_for(chains, 1.0)

    def _finds_better(self, chains: list[Draws]) -> bool:
        likeliest = max(chains, key=lambda draws: draws.log_likelihood.max())
        states = [*self.states, likeliest.state(int(likeliest.log_likelihood.argmax()))]
        self.n_restarts += (is_better := self.mode_search.finds_better(states))
        return is_better and self.n_restarts <= _MOST_RESTARTS

    def go_on(self, chains: list[Draws]) -> None:
        """Prepare a longer run: search further, learn from the draws, and move lost chains."""
        mode_search, visited = self.mode_search, thinned(chains, _DRAWS_SEARCHED)
        if self.regions.members:
            self.mixture_proposal.learn(chains, final=False)
        mode_search.deepen()
        mode_search.finds_better(map(visited.state, range(visited.size)))
        if self.surrogate and self.surrogate.top is not mode_search.only_mode():
            self.states = []
            self._find_surrogate()
        starts = self._starts([self.rng] * len(self.states))
        self.states = [
            start if mode_search.is_clearly_lighter(mode_search.search.offer(state)) else state
            for state, start in zip(self.states, starts, strict=True)
        ]


def sample(
    problem: Problem,
    sizes: int | Array,
    compress: bool,
    schedules: Sequence[Schedule],
    workers: Workers,
    rng: np.random.Generator,
    without_surrogate: Iterator[Run] | None = None,
) -> Iterator[Run]:
    """Yield a run for each schedule, for as long as the caller asks for another.

    ``sizes`` is the number of components, or the log prior of each number from zero. Compressed
    rows are checked around the modes, and against the exact likelihood at the draws.
    Another sampler's runs may be given, to be used if no stand-in is found.
    """
    sampler = _Sampler(problem, sizes, compress, schedules[0], workers, rng)
    if without_surrogate is not None and sampler.surrogate is None:
        del sampler
        yield from without_surrogate
        return
    for index, schedule in enumerate(schedules):
        chains, mode_search = sampler.run(schedule), sampler.mode_search
        can_unite, regions = index == 0 or bool(sampler.regions.members), sampler.regions
        is_last = index == len(schedules) - 1
        each = _DRAWS_LEARNED // len(chains) if regions.members else _DRAWS_SEARCHED
        kept = [] if is_last else [thinned([draws], each) for draws in chains]
        surrogate, found = sampler.surrogate, (chains, sampler.n_iter, mode_search.likeliest())
        rows = mode_search.search if surrogate else mode_search
        yield Run(rows.problem, rows.target, *found, regions, can_unite, surrogate=surrogate)
        if not is_last:
            sampler.go_on(kept)
