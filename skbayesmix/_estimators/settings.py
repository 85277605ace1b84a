"""Checks of the parameters that all mixtures have, before any sampling."""

from typing import Any, NamedTuple

import numpy as np

from skbayesmix._checks import (
    check_choice,
    check_integer,
    check_memory,
    check_n_jobs,
    check_number,
    is_auto,
)
from skbayesmix._estimators.component_numbers import check_size_prior
from skbayesmix._inference.optimize.modes import MAX_DENSE_DIMENSION
from skbayesmix._inference.optimize.point_estimates import VARIANTS
from skbayesmix._inference.runner import Schedule, Workers
from skbayesmix._inference.target import Problem
from skbayesmix._model.rows import are_whole
from skbayesmix._numerics.random import as_generator
from skbayesmix._results.diagnostics import FEWEST_DRAWS, MIN_ESS
from skbayesmix._typing import Array

_LATER_THINS = (3, 7)  # by default, all three runs together are 8.3 times as long as the first
_EXTRAS_PER_DRAW = 4  # numbers that a draw holds beside its free parameters


class Settings(NamedTuple):
    """An estimator's common parameters, checked."""

    n_components: int | None  # None if it is to be inferred
    size_prior: Array | None  # then the log prior of each K from zero, unless it is a process
    schedules: list[Schedule]  # of the first run, and of those that follow if it has not converged
    algorithm: str
    max_iter: int
    tol: float
    concentration: float
    workers: Workers
    rng: np.random.Generator

    @property
    def sizes(self) -> Any:
        """The number of components, or else its prior."""
        return self.n_components or self.size_prior


def _check_schedules(mixture: Any) -> list[Schedule]:
    first = Schedule(
        check_integer("n_chains", mixture.n_chains, 1),
        check_integer("n_warmup", mixture.n_warmup, 0),
        check_integer("n_draws", mixture.n_draws, 1),
        1 if is_auto(mixture.thin) else check_integer("thin", mixture.thin, 1, " or 'auto'"),
    )
    can_converge = first.n_chains * first.n_draws >= MIN_ESS and first.n_draws >= FEWEST_DRAWS
    later = _LATER_THINS if is_auto(mixture.thin) and can_converge else ()
    return [first, *(first._replace(thin=thin) for thin in later)]


def check_settings(mixture: Any) -> Settings:
    """Read an estimator's parameters. One without ``algorithm`` has no point estimates."""
    size, is_inferred = mixture.n_components, is_auto(mixture.n_components)
    n_components = None if is_inferred else check_integer("n_components", size, 1, " or 'auto'")
    algorithm = check_choice(
        "algorithm", getattr(mixture, "algorithm", "mcmc"), ["mcmc", *VARIANTS]
    )
    if is_inferred and algorithm != "mcmc":
        raise ValueError(
            f"algorithm={algorithm!r} cannot infer n_components='auto'. Give a number of "
            "components, or use algorithm='mcmc'."
        )
    verbose = mixture.verbose is True or check_integer("verbose", mixture.verbose or 0, 0)
    return Settings(
        n_components,
        check_size_prior(mixture, is_inferred),
        _check_schedules(mixture),
        algorithm,
        check_integer("max_iter", getattr(mixture, "max_iter", 1), 1),
        check_number("tol", getattr(mixture, "tol", 0), 0),
        check_number("weight_concentration_prior", mixture.weight_concentration_prior, 1e-10, 1e10),
        Workers(check_n_jobs(mixture.n_jobs), verbose),
        as_generator(mixture.random_state),
    )


def check_counts(settings: Settings, weights: Array | None, n_rows: int) -> None:
    """Refuse weights that the prior on K cannot take, and fewer rows than components."""
    if settings.sizes is None and weights is not None and not are_whole(weights):
        raise ValueError(
            "A Dirichlet process counts the classes of whole rows, so it takes no fractional "
            "sample_weight, and no unequal sampling weights. Pass n_components_prior='geometric', "
            "or a number as n_components."
        )
    n_components = settings.n_components
    if n_components is not None and n_rows < n_components:
        raise ValueError(
            f"n_components={n_components} is more than the number of rows, n_samples={n_rows}. "
            "Lower n_components."
        )


def check_size(settings: Settings, problem: Problem) -> None:
    """Refuse what would not fit in memory."""
    prior, name = settings.size_prior, "n_components"
    width = settings.n_components or 1
    if prior is not None:
        width, name = prior.size - 1, "max_components"
    n_rows, dimension = problem.rows.counts.size, problem.model.dimension(width)
    tables = f"The tables of {width:,} components for {n_rows:,} distinct rows"
    check_memory(width * max(n_rows, width) + dimension, tables, f"Lower {name}.")
    if settings.algorithm == "mcmc":
        n_chains, n_warmup, n_draws, _ = settings.schedules[0]
        draws = f"{n_chains:,} chains of {n_draws:,} draws of {dimension:,} parameters"
        remedy = f"Lower n_draws, n_chains or {name}; thin runs longer without keeping more."
        check_memory(n_chains * n_draws * (dimension + _EXTRAS_PER_DRAW), draws, remedy)
        kept = n_chains * n_warmup / 2 * min(dimension + _EXTRAS_PER_DRAW, MAX_DENSE_DIMENSION)
        check_memory(kept, f"The draws that n_warmup={n_warmup:,} learns from", "Lower n_warmup.")
