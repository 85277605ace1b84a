"""The entry to the engine's samplers: makes the plan for a problem, and carries the plan out."""

from collections.abc import Iterator

import numpy as np

from skbayesmix._inference.collapsed.sampling import sample_classes
from skbayesmix._inference.plan import Sampler, SamplingOptions, make_plan
from skbayesmix._inference.sampling import Run, sample_by_plan
from skbayesmix._inference.target import Problem


def sample_posterior(
    problem: Problem, options: SamplingOptions, rng: np.random.Generator
) -> Iterator[Run]:
    """Return an iterator over runs of the sampler that suits a problem, one run for each schedule.

    No sampling is done until a run is asked for. Each run goes on from the one before, so the
    caller stops at the first run whose chains have converged.
    """
    plan = make_plan(problem, options)
    if plan.sampler is Sampler.GENERAL:
        return sample_by_plan(problem, plan, rng)
    collapsed_runs = sample_classes(
        problem,
        options.sizes,
        plan.sampler is Sampler.MERGED_PROCESS,
        plan.n_collapsed_draws,
        options.schedules,
        options.workers,
        rng,
    )
    if plan.sampler is Sampler.SURROGATE_OR_COLLAPSED:
        return sample_by_plan(problem, plan, rng, without_surrogate=collapsed_runs)
    return collapsed_runs
