"""Whole runs of the general sampler: warm-up, chains, and the checks of their draws.

A run is *repeated* at the same length if its draws are not those of the right posterior: if the
compressed rows or the surrogate likelihood prove inaccurate, or the chains reveal a better mode.
The caller never sees such a run. A run is *extended* by the next, longer schedule if the caller
finds that the chains have not converged, and asks for another.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from skbayesmix._inference.adaptation.mixture_proposal import MixtureProposal
from skbayesmix._inference.adaptation.repeats import estimate_costs
from skbayesmix._inference.adaptation.stages import Warmup, stage_ends
from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.draws import Draws, thinned
from skbayesmix._inference.kernels.regions import Regions
from skbayesmix._inference.plan import Plan, SamplingOptions, make_plan
from skbayesmix._inference.preparation import PreparedPosterior
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.short_runs import reversible_jumps
from skbayesmix._inference.starts import draw_starts
from skbayesmix._inference.surrogate.building import Surrogate
from skbayesmix._inference.target import Problem, Target
from skbayesmix._model.model import State
from skbayesmix._typing import Array

# The most times in a whole fit that a run is repeated because its chains found a better mode.
_MAX_RESTARTS = 2
# The draws of an unconverged run from which the mode search goes on.
_DRAWS_SEARCHED = 24
# The draws of an unconverged run to which the mixture proposal is refitted.
_DRAWS_LEARNED = 4000


class Run(NamedTuple):
    """The draws of one run of a sampler, and what is needed to judge and summarise them."""

    # The problem with the rows that were sampled, which may be compressed. Under a surrogate
    # likelihood it has the mode search's subsample of the rows.
    problem: Problem
    target: Target  # the compiled form of ``problem``
    chains: list[Draws]  # the draws of each chain
    n_iter: int  # the iterations of each chain, those of earlier runs included
    maxima: list[State]  # the states from which to look for the likelihood's maximum
    regions: Regions | None = None  # the mixture proposal that the chains used after warm-up
    can_unite: bool = False  # whether another run might join chains that are in different modes
    # States for predictions that need no labels, if the sampler has better ones than the draws.
    predictive: Draws | None = None
    surrogate: Surrogate | None = None  # the surrogate likelihood, if the chains sampled one


class _Sampler:
    """The state of the general sampler that a fit keeps from one run to the next.

    Attributes
    ----------
    posterior : PreparedPosterior
        The posterior that is sampled, with its modes.
    states : list of State
        The state from which each chain goes on. The list is empty if the chains must start afresh.
    mixture_proposal : MixtureProposal
        The normal approximations that the chains have learned since they last started afresh.
    regions : Regions
        The compiled form of the mixture proposal at the end of the latest warm-up.
    n_iter : int
        The iterations of each chain in all runs so far.
    n_better_modes : int
        How many runs have revealed a clearly better mode than the search had found.
    """

    mixture_proposal: MixtureProposal
    regions: Regions

    def __init__(self, problem: Problem, plan: Plan, rng: np.random.Generator) -> None:
        """Prepare a problem's posterior as the plan says, without running any chain yet."""
        self.posterior = PreparedPosterior(problem, plan, rng)
        self.workers = plan.options.workers
        self.rng = rng
        self.states: list[State] = []
        self.n_iter = 0
        self.n_better_modes = 0

    def _draw_starts(self, generators: Sequence[np.random.Generator]) -> list[State]:
        """Return a start for each generator, scattered around the heaviest modes."""
        sampled = self.posterior.sampled
        return draw_starts(sampled.objective, sampled.modes(), generators)

    def _run_chains(self, schedule: Schedule) -> list[Draws]:
        """Warm up and run the chains once, and return the unchecked draws of each chain.

        The chains go on from ``states``, or start near the modes if there are no states.
        """
        side_modes = self.posterior.find_side_modes()
        sampled = self.posterior.sampled
        generators = self.rng.spawn(schedule.n_chains)
        if not self.states:
            self.mixture_proposal = MixtureProposal(sampled.target.model)
            self.states = self._draw_starts(generators)
        self.mixture_proposal.add(sampled.modes())
        self.mixture_proposal.add(side_modes)

        costs = estimate_costs(sampled.problem, sampled.target)
        warmup = Warmup(sampled.problem, costs, self.mixture_proposal)
        jumps = reversible_jumps(sampled, warmup)
        chains = [
            GeneralChain(state, warmup.regions, warmup.tuning(), jumps, schedule, generator)
            for state, generator in zip(self.states, generators, strict=True)
        ]
        pauses = stage_ends(schedule.n_warmup)
        chains, streams = run_chains(chains, sampled.target, self.workers, pauses, warmup.learn)

        self.states = [chain.state for chain in chains]
        self.regions = warmup.regions
        self.n_iter += schedule.length
        return [draws for (draws,) in streams]

    def run(self, schedule: Schedule) -> list[Draws]:
        """Return the draws of each chain, from the first run of a schedule that passes all checks.

        The chains start afresh if their draws show that the compressed rows or the surrogate
        likelihood are inaccurate, or that the search has missed a clearly better mode.
        """
        posterior = self.posterior
        while True:
            chains = self._run_chains(schedule)
            if posterior.refine_compression_at_draws(chains):
                posterior.mode_search.search_from(self.states)
            elif not posterior.surrogate_fails_at(chains) and not self._should_restart(chains):
                return chains
            self.states = []
            posterior.refine_compression_at_modes()
            posterior.build_surrogate()

    def _should_restart(self, chains: list[Draws]) -> bool:
        """Return whether the chains have revealed a clearly better mode, and may still restart.

        The mode search goes on from the last state of each chain and from the likeliest draw.
        """
        likeliest_chain = max(chains, key=lambda draws: draws.log_likelihood.max())
        likeliest_draw = likeliest_chain.state(int(likeliest_chain.log_likelihood.argmax()))
        if not self.posterior.mode_search.search_from([*self.states, likeliest_draw]):
            return False
        self.n_better_modes += 1
        return self.n_better_modes <= _MAX_RESTARTS

    def describe_run(self, chains: list[Draws], is_first: bool) -> Run:
        """Return the ``Run`` that holds the draws of the latest run, which may be the fit's first.

        After the first run, a deeper mode search may still join chains that lie in different
        modes. After a later run, only mode jumps can, and these need a mixture proposal.
        """
        mode_search = self.posterior.mode_search
        surrogate = self.posterior.surrogate
        rows_holder = mode_search if surrogate is None else mode_search.multistart
        return Run(
            problem=rows_holder.problem,
            target=rows_holder.target,
            chains=chains,
            n_iter=self.n_iter,
            maxima=mode_search.likeliest(),
            regions=self.regions,
            can_unite=is_first or bool(self.regions.members),
            surrogate=surrogate,
        )

    def thin_for_next_run(self, chains: list[Draws]) -> list[Draws]:
        """Return as many of each chain's draws as ``prepare_longer_run`` can make use of."""
        n_per_chain = _DRAWS_LEARNED // len(chains) if self.regions.members else _DRAWS_SEARCHED
        return [thinned([draws], n_per_chain) for draws in chains]

    def prepare_longer_run(self, chains: list[Draws]) -> None:
        """Learn from the draws of chains that have not converged, before the chains go on.

        The mixture proposal is refitted to the draws, and the mode search is deepened. A chain that
        is stuck in a clearly lighter mode than the best gets a new start.
        """
        mode_search = self.posterior.mode_search
        visited = thinned(chains, _DRAWS_SEARCHED)
        if self.regions.members:
            self.mixture_proposal.learn(chains, final=False)
        mode_search.deepen()
        mode_search.search_from(visited.state(index) for index in range(visited.size))
        if self.posterior.surrogate_is_outdated():
            self.states = []
            self.posterior.build_surrogate()
        new_starts = self._draw_starts([self.rng] * len(self.states))
        for chain, new_start in enumerate(new_starts):
            nearest_optimum = mode_search.multistart.run_from(self.states[chain])
            if mode_search.is_clearly_lighter(nearest_optimum):
                self.states[chain] = new_start


def sample_by_plan(
    problem: Problem,
    plan: Plan,
    rng: np.random.Generator,
    without_surrogate: Iterator[Run] | None = None,
) -> Iterator[Run]:
    """Yield a run of the general sampler for each of a plan's schedules, while the caller asks.

    Each run goes on from the one before. ``without_surrogate`` may give the runs of another
    sampler, which are yielded instead if no surrogate likelihood is found.
    """
    sampler = _Sampler(problem, plan, rng)
    if without_surrogate is not None and sampler.posterior.surrogate is None:
        del sampler  # frees its memory while the other sampler runs
        yield from without_surrogate
        return
    schedules = plan.options.schedules
    for index, schedule in enumerate(schedules):
        chains = sampler.run(schedule)
        run = sampler.describe_run(chains, is_first=index == 0)
        if index == len(schedules) - 1:
            yield run
            return
        # These draws are set aside first, because the caller empties the list of chains.
        kept = sampler.thin_for_next_run(chains)
        yield run
        sampler.prepare_longer_run(kept)


def sample(
    problem: Problem,
    n_components: int | Array,
    compress: bool,
    schedules: Sequence[Schedule],
    workers: Workers,
    rng: np.random.Generator,
) -> Iterator[Run]:
    """Yield a run of the general sampler for each schedule, for as long as the caller asks.

    ``n_components`` is the number of components, or the log prior of each number from zero.
    ``compress`` allows compressed rows or a surrogate likelihood to replace all the rows. These are
    checked around the modes, and against the exact likelihood at the draws.
    """
    options = SamplingOptions(n_components, tuple(schedules), workers, may_compress=compress)
    return sample_by_plan(problem, make_plan(problem, options), rng)
