"""The entry to the engine's samplers: makes the plan for a problem, and carries the plan out."""

from collections.abc import Iterator

import numpy as np

from skbayesmix._inference.collapsed.sampling import sample_classes
from skbayesmix._inference.plan import Sampler, SamplingOptions, make_plan
from skbayesmix._inference.sampling import Run, sample
from skbayesmix._inference.target import Problem


def sample_posterior(
    problem: Problem, options: SamplingOptions, rng: np.random.Generator
) -> Iterator[Run]:
    """Yield runs of the chains, each longer than the last, while the caller asks for another."""
    plan = make_plan(problem, options)
    collapsed_runs = None
    if plan.sampler is not Sampler.GENERAL:
        collapsed_runs = sample_classes(
            problem,
            options.sizes,
            plan.sampler is Sampler.MERGED_PROCESS,
            plan.n_collapsed_draws,
            options.schedules,
            options.workers,
            rng,
        )
        if plan.sampler is not Sampler.SURROGATE_OR_COLLAPSED:
            return collapsed_runs
    assert options.sizes is not None
    return sample(
        problem,
        options.sizes,
        options.may_compress,
        options.schedules,
        options.workers,
        rng,
        without_surrogate=collapsed_runs,
    )
