"""Checks of the parameters that all mixtures have, before any sampling."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from skbayesmix._checks import (
    check_choice,
    check_flag,
    check_integer,
    check_memory,
    check_n_jobs,
    check_number,
    is_auto,
)
from skbayesmix._data.training import TrainingRows
from skbayesmix._estimators.fitting.component_numbers import check_prior_on_components
from skbayesmix._inference.optimize.em_variants import VARIANTS
from skbayesmix._inference.plan import MAX_DENSE_DIMENSION, SamplingOptions
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.target import Problem
from skbayesmix._model.rows import are_whole
from skbayesmix._numerics.random import as_generator
from skbayesmix._results.diagnostics import FEWEST_DRAWS, MIN_ESS
from skbayesmix._typing import Array, Seed

# The thinning of the later runs of ``thin="auto"``. By default all three runs together are 8.3
# times as long as the first.
_LATER_THINS = (3, 7)
_EXTRAS_PER_DRAW = 4  # the numbers that a draw holds beside its free parameters


class CommonParameters(Protocol):
    """The public parameters that all mixtures have, as a user gave them."""

    n_components: int | str
    n_components_prior: Any
    max_components: int
    weight_concentration_prior: float
    compress: bool
    n_draws: int
    n_warmup: int
    n_chains: int
    thin: int | str
    algorithm: str
    max_iter: int
    tol: float
    n_jobs: int | None
    random_state: Seed
    verbose: int


@dataclass(frozen=True)
class Settings:
    """An estimator's common parameters, checked."""

    n_components: int | None  # None if the number is to be inferred
    # For an inferred number, the log prior of each number from zero; None for a Dirichlet process.
    log_prior_of_n_components: Array | None
    has_default_cap: bool  # whether that prior ends at ``max_components``, and not as it was given
    concentration: float  # of the weights' Dirichlet prior or process
    algorithm: str
    max_iter: int
    tol: float
    schedules: tuple[Schedule, ...]  # the first run, and the longer runs until the chains converge
    workers: Workers
    may_compress: bool
    may_collapse: bool  # whether the estimator's model suits the collapsed samplers
    needs_evidence: bool
    rng: np.random.Generator

    @property
    def counts_components(self) -> bool:
        """Whether the number of components is inferred under a prior, and not by a process."""
        return self.log_prior_of_n_components is not None

    @property
    def sampling_options(self) -> SamplingOptions:
        """The settings from which the engine makes its plan."""
        return SamplingOptions(
            sizes=self.n_components or self.log_prior_of_n_components,
            schedules=self.schedules,
            workers=self.workers,
            may_compress=self.may_compress,
            may_collapse=self.may_collapse,
        )


def _check_schedules(given: CommonParameters) -> tuple[Schedule, ...]:
    """Return the length of the first run, and of any longer runs that ``thin="auto"`` allows."""
    first = Schedule(
        n_chains=check_integer("n_chains", given.n_chains, 1),
        n_warmup=check_integer("n_warmup", given.n_warmup, 0),
        n_draws=check_integer("n_draws", given.n_draws, 1),
        thin=1 if is_auto(given.thin) else check_integer("thin", given.thin, 1, " or 'auto'"),
    )
    can_converge = first.n_chains * first.n_draws >= MIN_ESS and first.n_draws >= FEWEST_DRAWS
    if is_auto(given.thin) and can_converge:
        return first, *(first._replace(thin=thin) for thin in _LATER_THINS)
    return (first,)


def check_settings(given: CommonParameters, is_conjugate: bool, needs_evidence: bool) -> Settings:
    """Check an estimator's common parameters, and return them with a random generator.

    A conjugate model may use the collapsed samplers, and so a Dirichlet process too.
    """
    is_inferred = is_auto(given.n_components)
    n_components = None
    if not is_inferred:
        n_components = check_integer("n_components", given.n_components, 1, " or 'auto'")
    algorithm = check_choice("algorithm", given.algorithm, ["mcmc", *VARIANTS])
    if is_inferred and algorithm != "mcmc":
        raise ValueError(
            f"algorithm={algorithm!r} cannot infer n_components='auto'. Give a number of "
            "components, or use algorithm='mcmc'."
        )
    verbose = 1 if given.verbose is True else check_integer("verbose", given.verbose or 0, 0)
    return Settings(
        n_components=n_components,
        log_prior_of_n_components=check_prior_on_components(
            given.n_components_prior, given.max_components, is_inferred, is_conjugate
        ),
        has_default_cap=isinstance(given.n_components_prior, str),
        concentration=check_number(
            "weight_concentration_prior", given.weight_concentration_prior, 1e-10, 1e10
        ),
        algorithm=algorithm,
        max_iter=check_integer("max_iter", given.max_iter, 1),
        tol=check_number("tol", given.tol, 0),
        schedules=_check_schedules(given),
        workers=Workers(check_n_jobs(given.n_jobs), verbose),
        may_compress=check_flag("compress", given.compress),
        may_collapse=is_conjugate,
        needs_evidence=needs_evidence,
        rng=as_generator(given.random_state),
    )


def check_enough_rows(settings: Settings, training: TrainingRows) -> None:
    """Refuse fewer rows than components, and weights that a Dirichlet process cannot take."""
    is_process = settings.n_components is None and not settings.counts_components
    if is_process and training.counts is not None and not are_whole(training.counts):
        raise ValueError(
            "A Dirichlet process counts the classes of whole rows, so it takes no fractional "
            "sample_weight, and no unequal sampling weights. Pass n_components_prior='geometric', "
            "or a number as n_components."
        )
    if settings.n_components is not None and training.n_counted < settings.n_components:
        raise ValueError(
            f"n_components={settings.n_components} is more than the number of rows, "
            f"n_samples={training.n_counted}. Lower n_components."
        )


def check_fits_in_memory(settings: Settings, problem: Problem) -> None:
    """Refuse a fit whose memberships or draws would exceed the limit on memory."""
    if settings.log_prior_of_n_components is None:
        max_components = settings.n_components or 1
        parameter = "n_components"
    else:
        max_components = settings.log_prior_of_n_components.size - 1
        parameter = "max_components"
    n_rows = problem.rows.counts.size
    dimension = problem.model.dimension(max_components)
    check_memory(
        max_components * max(n_rows, max_components) + dimension,
        f"The tables of {max_components:,} components for {n_rows:,} distinct rows",
        f"Lower {parameter}.",
    )
    if settings.algorithm != "mcmc":
        return
    n_chains, n_warmup, n_draws, _ = settings.schedules[0]
    numbers_per_draw = dimension + _EXTRAS_PER_DRAW
    check_memory(
        n_chains * n_draws * numbers_per_draw,
        f"{n_chains:,} chains of {n_draws:,} draws of {dimension:,} parameters",
        f"Lower n_draws, n_chains or {parameter}; thin runs longer without keeping more.",
    )
    check_memory(
        n_chains * n_warmup / 2 * min(numbers_per_draw, MAX_DENSE_DIMENSION),
        f"The draws that n_warmup={n_warmup:,} learns from",
        "Lower n_warmup.",
    )
