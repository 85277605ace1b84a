"""Short chains of the general sampler that start at the modes and do not adapt.

They serve the tempered runs of the mode search, and the trial of a surrogate likelihood.
"""

import numpy as np

from skbayesmix._inference.adaptation.mixture_proposal import MixtureProposal
from skbayesmix._inference.adaptation.repeats import count_jumps, estimate_costs
from skbayesmix._inference.adaptation.stages import Warmup
from skbayesmix._inference.chain import GeneralChain
from skbayesmix._inference.draws import Draws
from skbayesmix._inference.kernels.reversible_jump import Jumps
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.search.mode_search import ModeSearch
from skbayesmix._inference.starts import draw_starts
from skbayesmix._inference.surrogate.building import Surrogate
from skbayesmix._inference.target import Problem


def reversible_jumps(source: ModeSearch | Surrogate, warmup: Warmup) -> Jumps | None:
    """Return the settings of the reversible jumps, or None if the number of components is fixed.

    ``source`` supplies the prior and the heaviest mode, and ``warmup`` the costs of the moves. A
    surrogate likelihood always has a fixed number of components.
    """
    if isinstance(source, Surrogate) or isinstance(source.n_components, int):
        return None
    best_number = source.modes()[0].state.n_components
    jump_counts = count_jumps(warmup.costs, source.target, best_number)
    return Jumps(source.n_components, *source.prior, *jump_counts)


def run_short_chains(
    problem: Problem,
    source: ModeSearch | Surrogate,
    schedule: Schedule,
    spread: float,
    n_jobs: int | None,
    rng: np.random.Generator,
) -> list[Draws]:
    """Run chains with the initial tuning and no progress bar, and return the draws of each chain.

    Parameters
    ----------
    problem : Problem
        The posterior to sample: that of ``source``, or a tempered version of it.
    source : ModeSearch or Surrogate
        Supplies the modes, which give the chains their starts and their proposals.
    schedule : Schedule
        The number and the length of the chains. The warm-up is discarded and tunes nothing.
    spread : float
        The distance of the starts from the modes, in posterior standard deviations.
    n_jobs : int or None
        The number of chains that may run at once.
    rng : Generator
        The generator from which that of each chain is spawned.
    """
    target = source.target if problem is source.problem else problem.target()
    generators = rng.spawn(schedule.n_chains)
    mixture_proposal = MixtureProposal(target.model)
    mixture_proposal.add(source.modes())
    warmup = Warmup(problem, estimate_costs(problem, target), mixture_proposal)
    jumps = reversible_jumps(source, warmup)
    starts = draw_starts(source.objective, source.modes(), generators, spread)
    chains = [
        GeneralChain(start, warmup.regions, warmup.tuning(), jumps, schedule, generator)
        for start, generator in zip(starts, generators, strict=True)
    ]
    workers = Workers(n_jobs if schedule.n_chains > 1 else None)
    _, streams = run_chains(chains, target, workers)
    return [draws.take(slice(-schedule.n_draws, None)) for (draws,) in streams]
