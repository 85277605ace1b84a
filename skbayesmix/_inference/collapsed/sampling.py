"""Whole runs of the samplers over the classes of a conjugate family."""

from collections.abc import Iterator, Sequence

import numpy as np

from skbayesmix._checks import check_memory
from skbayesmix._inference.collapsed.chain import ClassChain, CollapsedChain
from skbayesmix._inference.collapsed.dirichlet_process import TRUNCATION, ProcessChain
from skbayesmix._inference.draws import concatenate
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.search.mode_search import ModeSearch
from skbayesmix._inference.target import Problem
from skbayesmix._typing import Array

# If the number of components is inferred, every second collapsed chain starts from so many classes.
_MANY_CLASSES = 30
# The mode that starts a Dirichlet process is sought among 1 to 12 components, under this flat log
# prior. The process opens any further classes itself.
_SEARCH_LOG_PRIOR = np.r_[-np.inf, np.zeros(12)]
# The numbers that are stored for each individual: its row, its label, and its place in a split.
_NUMBERS_PER_INDIVIDUAL = 3


def _start_process_chains(chains: list[ProcessChain], mode_search: ModeSearch) -> list[ClassChain]:
    """Start Dirichlet process chains from the heaviest mode, every second one with extra classes.

    The memory that the sticks' memberships will need is checked first.
    """
    target = mode_search.target
    n_sticks = chains[0].concentration * -np.log(TRUNCATION)
    check_memory(
        n_sticks * target.counts.size,
        "The Dirichlet process's tables",
        "Lower weight_concentration_prior.",
    )
    mode = mode_search.heaviest().point.state
    return [chain.start(target, mode, crowded=c % 2 == 1) for c, chain in enumerate(chains)]


def _start_collapsed_chains(chains: list[CollapsedChain], counts: Array) -> list[ClassChain]:
    """Start collapsed chains from random labels, for rows with the given ``counts`` (n_rows,).

    If the number of components is inferred, the chains start in turn from one class and from many.
    """
    n_individuals = int(counts.sum())
    check_memory(
        _NUMBERS_PER_INDIVIDUAL * n_individuals,
        "One label for each counted row",
        "Lower sample_weight.",
    )
    n_components = chains[0].n_components
    if isinstance(n_components, int):
        first_classes = (n_components, n_components)
    elif n_components is None:
        first_classes = (1, _MANY_CLASSES)
    else:
        first_classes = (1, min(n_components.size - 1, _MANY_CLASSES))
    return [
        chain.start(counts, chain.rng.integers(first_classes[c % 2], size=n_individuals))
        for c, chain in enumerate(chains)
    ]


def sample_classes(
    problem: Problem,
    n_components: int | Array | None,
    merged: bool,
    n_predictive: int,
    schedules: Sequence[Schedule],
    workers: Workers,
    rng: np.random.Generator,
) -> Iterator[Run]:
    """Yield a run of a sampler over classes for each schedule, each continuing the previous run.

    ``n_components`` is a fixed number, or the log prior of each number from zero, or None for a
    Dirichlet process. ``merged`` selects the blocked Gibbs sampler of the process on merged rows,
    instead of the collapsed sampler. A run keeps about ``n_predictive`` states for prediction.
    """
    if isinstance(n_components, np.ndarray):
        largest = np.flatnonzero(np.isfinite(n_components))[-1]
        n_components = n_components[: largest + 1]
    target = problem.target()
    settings = (problem, n_components, n_predictive, schedules[0])
    generators = rng.spawn(schedules[0].n_chains)
    if merged:
        mode_search = ModeSearch(problem, _SEARCH_LOG_PRIOR, 1, rng)
        process_chains = [ProcessChain(*settings, generator) for generator in generators]
        chains = _start_process_chains(process_chains, mode_search)
        maxima = mode_search.likeliest()
    else:
        collapsed_chains = [CollapsedChain(*settings, generator) for generator in generators]
        chains = _start_collapsed_chains(collapsed_chains, problem.rows.counts)
        maxima = []
    n_iter = 0
    for schedule in schedules:
        for chain in chains:
            chain.schedule = schedule
            chain.done = 0
        chains, streams = run_chains(chains, target, workers)
        n_iter += schedule.length
        predictive = concatenate([predictive_states for _, predictive_states in streams])
        # Popping leaves this generator with no second reference to the draws.
        draws = [streams.pop(0)[0] for _ in chains]
        yield Run(problem, target, draws, n_iter, maxima, predictive=predictive)
