"""A whole run of a sampler for a conjugate family."""

import numpy as np

from skbayesmix._checks import check_memory
from skbayesmix._inference.collapsed.chain import ClassChain, CollapsedChain
from skbayesmix._inference.collapsed.dirichlet_process import TRUNCATION, ProcessChain
from skbayesmix._inference.draws import concatenate
from skbayesmix._inference.optimisation.starts import modes_of_any_size
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem

_MANY_CLASSES = 30  # at the start of every other chain
_SIZES_SEARCHED = (1, 2, 3, 4, 5, 6, 8, 12)  # the process opens any further classes itself
_NUMBERS_PER_INDIVIDUAL = 3  # its row, its label, and its place in a split


def sample_classes(
    problem: Problem,
    n_components: int | None,
    merged: bool,
    n_predictive: int,
    schedule: Schedule,
    workers: Workers,
    rng: np.random.Generator,
) -> Run:
    """Run the collapsed sampler, or with ``merged`` the Dirichlet process on merged rows."""
    target, counts = problem.target(), problem.rows.counts
    settings = (problem, n_components, n_predictive, schedule)
    generators, modes = rng.spawn(schedule.n_chains), []
    chains: list[ClassChain] = []
    if merged:
        processes = [ProcessChain(*settings, own) for own in generators]
        sticks = processes[0].concentration * -np.log(TRUNCATION) * counts.size
        check_memory(sticks, "The Dirichlet process's tables", "Lower weight_concentration_prior.")
        modes = [mode.state for mode in modes_of_any_size(problem, _SIZES_SEARCHED, rng)]
        chains += [chain.start(target, modes[0], c % 2 == 1) for c, chain in enumerate(processes)]
    else:
        size = int(counts.sum())
        check_memory(
            _NUMBERS_PER_INDIVIDUAL * size, "One label for each counted row", "Lower sample_weight."
        )
        for c, own in enumerate(generators):
            labels = own.integers(n_components or (_MANY_CLASSES if c % 2 else 1), size=size)
            chains.append(CollapsedChain(*settings, own).start(counts, labels))
    _, outputs = run_chains(chains, target, workers)
    predictive = concatenate([states for _, states in outputs])
    return Run(problem, target, [draws for draws, _ in outputs], modes, predictive)
