"""A whole run of a sampler for a conjugate family."""

import numpy as np

from skbayesmix._checks import check_memory
from skbayesmix._inference.classes import ClassChain, CollapsedChain
from skbayesmix._inference.draws import concatenate
from skbayesmix._inference.process import TRUNCATION, ProcessChain
from skbayesmix._inference.runner import Schedule, Workers, run_chains
from skbayesmix._inference.sampling import Run, modes_of_any_size
from skbayesmix._inference.target import Problem

_MANY_CLASSES = 30  # at the start of every other chain
_SIZES_SEARCHED = (1, 2, 3, 4, 5, 6, 8, 12)  # the process opens any further classes itself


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
    generators = rng.spawn(schedule.n_chains)
    chains: list[ClassChain]
    if merged:
        sticks = problem.concentration * -np.log(TRUNCATION) * counts.size
        check_memory(sticks, "The Dirichlet process's tables", "Lower weight_concentration_prior.")
        modes = [mode.point for mode in modes_of_any_size(problem, _SIZES_SEARCHED, rng)]
        chains = [
            ProcessChain(*settings, own).start(target, modes[0], index % 2 == 1)
            for index, own in enumerate(generators)
        ]
    else:
        check_memory(3 * counts.sum(), "One label for each counted row", "Lower sample_weight.")
        modes, firsts = [], (n_components or 1, n_components or _MANY_CLASSES)
        chains = [
            CollapsedChain(*settings, own).start(counts, firsts[index % 2])
            for index, own in enumerate(generators)
        ]
    _, outputs = run_chains(chains, target, workers)
    predictive = concatenate([states for _, states in outputs])
    return Run(problem, [draws for draws, _ in outputs], modes, predictive)
