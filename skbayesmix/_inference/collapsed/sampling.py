"""Whole runs of a sampler for a conjugate family."""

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

_MANY_CLASSES = 30  # at the start of every other chain
_SIZES_SEARCHED = np.r_[-np.inf, np.zeros(12)]  # as a log prior; the process opens any more itself
_NUMBERS_PER_INDIVIDUAL = 3  # its row, its label, and its place in a split


def _process_chains(chains: list[ProcessChain], mode_search: ModeSearch) -> list[ClassChain]:
    sticks = chains[0].concentration * -np.log(TRUNCATION) * mode_search.target.counts.size
    check_memory(sticks, "The Dirichlet process's tables", "Lower weight_concentration_prior.")
    start = mode_search.heaviest().point.state
    return [chain.start(mode_search.target, start, c % 2 == 1) for c, chain in enumerate(chains)]


def _collapsed_chains(chains: list[CollapsedChain], counts: Array) -> list[ClassChain]:
    n_rows, sizes = int(counts.sum()), chains[0].size_prior
    check_memory(
        _NUMBERS_PER_INDIVIDUAL * n_rows, "One label for each counted row", "Lower sample_weight."
    )
    most = _MANY_CLASSES if sizes is None else min(np.size(sizes) - 1, _MANY_CLASSES)
    firsts = (sizes, sizes) if isinstance(sizes, int) else (1, most)
    return [
        chain.start(counts, chain.rng.integers(firsts[c % 2], size=n_rows))
        for c, chain in enumerate(chains)
    ]


def sample_classes(
    problem: Problem,
    sizes: int | Array | None,
    merged: bool,
    n_predictive: int,
    schedules: Sequence[Schedule],
    workers: Workers,
    rng: np.random.Generator,
) -> Iterator[Run]:
    """Yield runs of the collapsed sampler, or with ``merged`` of the process on merged rows.

    See ``ClassChain`` for ``sizes``. Each run goes on from where the last one ended.
    """
    if isinstance(sizes, np.ndarray):
        sizes = sizes[: np.flatnonzero(np.isfinite(sizes))[-1] + 1]
    target, maxima, n_iter = problem.target(), [], 0
    settings = (problem, sizes, n_predictive, schedules[0])
    generators = rng.spawn(schedules[0].n_chains)
    if merged:
        mode_search = ModeSearch(problem, _SIZES_SEARCHED, 1, rng)
        chains = _process_chains([ProcessChain(*settings, own) for own in generators], mode_search)
        maxima = mode_search.likeliest()
    else:
        collapsed = [CollapsedChain(*settings, own) for own in generators]
        chains = _collapsed_chains(collapsed, problem.rows.counts)
    for schedule in schedules:
        for chain in chains:
            chain.schedule, chain.done = schedule, 0
        chains, outputs = run_chains(chains, target, workers)
        n_iter, predictive = n_iter + schedule.length, concatenate([each for _, each in outputs])
        draws = [outputs.pop(0)[0] for _ in chains]
        yield Run(problem, target, draws, n_iter, maxima, predictive=predictive)
