"""Whole runs of the general sampler: compression, the survey of modes, warm-up and chains."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.adaptation.mixture_proposal import Atlas
from skbayesmix._inference.adaptation.repeats import count_jumps, estimate_costs
from skbayesmix._inference.adaptation.stages import Warmup, stage_ends
from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.compression import FEWEST_ROWS, Compression
from skbayesmix._inference.draws import Draws, from_states, thinned
from skbayesmix._inference.kernels.regions import Regions
from skbayesmix._inference.kernels.reversible_jump import Jumps
from skbayesmix._inference.optimize.laplace import Mode
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.search.mode_search import Survey
from skbayesmix._inference.starts import OVERDISPERSION, draw_starts
from skbayesmix._inference.surrogate.building import StandIn, is_promising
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
    stand_in: StandIn | None = None  # if that was sampled; the problem then has a sample of rows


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
        survey = self.survey = Survey(problem, sizes, _SEARCH_EFFORT, rng)
        self.workers, self.rng = workers, rng
        self.stand_in: StandIn | None = None
        self.states: list[State] = []  # where the chains go on from, if they do
        self.n_iter = self.n_restarts = 0
        is_table = compress and values.column is None and isinstance(sizes, int)
        can_settle = is_table and is_promising(problem, survey.target, sizes, n_iterations)
        self._strictnesses = list(_STRICTNESSES) if can_settle else []
        self._refine_nodes()
        # Many rows make valleys that no such tempering lets a chain cross.
        has_valleys = survey.search.problem is survey.problem or values.column is not None
        if has_valleys and not (isinstance(sizes, int) and sizes == 1):
            self._roam()
        self._find_stand_in()

    @property
    def sampled(self) -> Survey | StandIn:
        """What holds the posterior that the chains sample, and its modes."""
        return self.stand_in or self.survey

    def _starts(
        self, generators: Sequence[np.random.Generator], spread: float = OVERDISPERSION
    ) -> list[State]:
        return draw_starts(self.sampled.objective, self.sampled.modes(), generators, spread)

    def _refine_nodes(self) -> None:
        """Refine any nodes until they hold around the modes, which move as they are refined."""
        survey, compression = self.survey, self.compression
        if compression is None:
            return
        for n_starts, margin in _NODE_CHECKS:
            modes = survey.modes(in_haste=True)
            starts = draw_starts(survey.objective, modes, [self.rng] * n_starts)
            if not compression.refine(from_states(starts), margin):
                break
            survey.move_to(compression.problem())

    def _find_stand_in(self) -> None:
        """Build a stand-in until it holds in a short run, if that pays, or do without one."""
        survey = self.survey
        if not self._strictnesses or (top := survey.sole_top()) is None:
            self.stand_in = None
            return
        if self.stand_in is None or self.stand_in.top is not top:
            size = top.point.state.n_components
            self.stand_in = StandIn(survey.problem, survey.objective(size), top, self.rng)
        stand_in = self.stand_in
        while self._strictnesses and stand_in.build(self._strictnesses.pop(0)):
            if not stand_in.deserves_trial(self._n_iterations):
                return
            chains = self._visit(stand_in.problem, stand_in.target, _TRIAL_RUN, spread=1.0)
            if stand_in.holds_for(chains, _TRIAL_MARGIN):
                return
        self.stand_in = None

    def _jumps(self, warmup: Warmup) -> Jumps | None:
        survey = self.survey
        if isinstance(survey.sizes, int):
            return None
        counts = count_jumps(warmup.costs, survey.target, survey.modes()[0].state.n_components)
        return Jumps(survey.sizes, *survey.prior, *counts)

    def _visit(
        self, problem: Problem, target: Target, schedule: Schedule, spread: float
    ) -> list[Draws]:
        """Return the draws of short chains, which learn nothing."""
        atlas, generators = Atlas(target.model), self.rng.spawn(schedule.n_chains)
        atlas.add(self.sampled.modes())
        warmup = Warmup(problem, estimate_costs(problem, target), atlas)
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
        survey, best = self.survey, self.survey.modes()[0]
        tempered = survey.problem._replace(power=_ROAMING_POWER * survey.problem.power)
        n_chains = _ROAMING.n_chains if survey.is_rugged() else 1 + survey.has_several_ends()
        short = _ROAMING._replace(n_chains=n_chains)
        chains = self._visit(tempered, tempered.target(), short, OVERDISPERSION)
        for s in reversed(range(_ROAMING.n_draws)):
            survey.finds_better(draws.state(s) for draws in chains)
            if s <= _ROAMING.n_draws - _FEWEST_ROAMED and not survey.is_rugged():
                break
        if survey.is_rugged():
            survey.follow_lines()
        if survey.modes()[0] is not best:
            self._refine_nodes()

    def _side_modes(self) -> list[Mode]:
        """Return the secondary modes near a cusp.

        The compressed data is refined first, because coarse bins can hide such a mode or create a
        false one.
        """
        survey, compression = self.survey, self.compression
        if self.stand_in is not None:
            return []
        if compression is not None:
            changes = [compression.refine(each, 1.0) for each in survey.surroundings().states()]
            if any(changes):
                survey.move_to(compression.problem())
        return survey.surroundings().side_modes

    def _run_once(self, schedule: Schedule) -> list[Draws]:
        side_modes = self._side_modes()
        sampled, generators = self.sampled, self.rng.spawn(schedule.n_chains)
        problem, target = sampled.problem, sampled.target
        if not self.states:
            self.atlas, self.states = Atlas(target.model), self._starts(generators)
        self.atlas.add(sampled.modes())
        self.atlas.add(side_modes)
        warmup = Warmup(problem, estimate_costs(problem, target), self.atlas)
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
        survey, compression = self.survey, self.compression
        while True:
            chains = self._run_once(schedule)
            checked = thinned(chains, _DRAWS_CHECKED)
            if compression is not None and compression.refine(checked, 1.0, on_all_rows=True):
                compression.halve()  # the next run will visit other states; this ends at the rows
                survey.move_to(compression.problem())
                survey.finds_better(self.states)
            elif self._stand_in_holds(chains) and not self._finds_better(chains):
                return chains
            self.states = []
            self._refine_nodes()
            self._find_stand_in()

    def _stand_in_holds(self, chains: list[Draws]) -> bool:
        return self.stand_in is None or self.stand_in.holds_for(chains, 1.0)

    def _finds_better(self, chains: list[Draws]) -> bool:
        likeliest = max(chains, key=lambda draws: draws.log_likelihood.max())
        states = [*self.states, likeliest.state(int(likeliest.log_likelihood.argmax()))]
        self.n_restarts += (is_better := self.survey.finds_better(states))
        return is_better and self.n_restarts <= _MOST_RESTARTS

    def go_on(self, chains: list[Draws]) -> None:
        """Prepare a longer run: search further, learn from the draws, and move lost chains."""
        survey, visited = self.survey, thinned(chains, _DRAWS_SEARCHED)
        if self.regions.members:
            self.atlas.learn(chains, final=False)
        survey.deepen()
        survey.finds_better(map(visited.state, range(visited.size)))
        if self.stand_in and self.stand_in.top is not survey.sole_top():
            self.states = []
            self._find_stand_in()
        starts = self._starts([self.rng] * len(self.states))
        self.states = [
            start if survey.is_clearly_lighter(survey.search.offer(state)) else state
            for state, start in zip(self.states, starts, strict=True)
        ]


def sample(
    problem: Problem,
    sizes: int | Array,
    compress: bool,
    schedules: Sequence[Schedule],
    workers: Workers,
    rng: np.random.Generator,
    without_stand_in: Iterator[Run] | None = None,
) -> Iterator[Run]:
    """Yield a run for each schedule, for as long as the caller asks for another.

    ``sizes`` is the number of components, or the log prior of each number from zero. Compressed
    rows are checked around the modes, and against the exact likelihood at the draws.
    Another sampler's runs may be given, to be used if no stand-in is found.
    """
    sampler = _Sampler(problem, sizes, compress, schedules[0], workers, rng)
    if without_stand_in is not None and sampler.stand_in is None:
        del sampler
        yield from without_stand_in
        return
    for index, schedule in enumerate(schedules):
        chains, survey = sampler.run(schedule), sampler.survey
        can_unite, regions = index == 0 or bool(sampler.regions.members), sampler.regions
        is_last = index == len(schedules) - 1
        each = _DRAWS_LEARNED // len(chains) if regions.members else _DRAWS_SEARCHED
        kept = [] if is_last else [thinned([draws], each) for draws in chains]
        stand_in, found = sampler.stand_in, (chains, sampler.n_iter, survey.likeliest())
        rows = survey.search if stand_in else survey
        yield Run(rows.problem, rows.target, *found, regions, can_unite, stand_in=stand_in)
        if not is_last:
            sampler.go_on(kept)
