"""Turns what a sampler or an optimiser returns into a mixture's fitted attributes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skbayesmix._estimators.component_numbers import store_sizes
from skbayesmix._estimators.design import Design
from skbayesmix._estimators.evidence import store_evidence
from skbayesmix._estimators.fit_warnings import unconverged, unfinished, warn_if_unidentified
from skbayesmix._estimators.settings import Settings
from skbayesmix._inference.draws import Draws, evenly_spaced, from_states, thinned
from skbayesmix._inference.optimize.point_estimates import (
    estimate,
    for_maximising,
    likelihood_maximum,
)
from skbayesmix._inference.plan import count_first_draws, count_prediction_draws
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem
from skbayesmix._results.convergence import assess
from skbayesmix._results.predictive import select
from skbayesmix._results.redundancy import find_redundant
from skbayesmix._typing import Array, Parameters


def _store_estimates(mixture: Any, estimates: Parameters) -> None:
    for name, values in estimates.items():
        setattr(mixture, f"{name}_", values.copy())
    mixture.n_components_ = mixture.weights_.size


def store_means(mixture: Any) -> None:
    """Store those of ``posterior_`` over the best chains as the estimates."""
    means = {name: v.mean(axis=1)[mixture.best_chains_] for name, v in mixture.posterior_.items()}
    _store_estimates(mixture, {name: values.mean(axis=0) for name, values in means.items()})


def store_point(mixture: Any, parameters: Parameters) -> None:
    """Store a single draw as the fit."""
    mixture._component_draws = mixture._mixture_draws = mixture._maximum = parameters
    mixture._n_first_draws = 1
    _store_estimates(mixture, select(parameters, 0))
    mixture._twins = np.zeros(mixture.n_components_, dtype=bool)


def store_estimate(mixture: Any, problem: Problem, settings: Settings) -> Warning | None:
    """Find and store a point estimate. Return the warning if it has not converged."""
    assert settings.n_components is not None
    limits = (settings.schedules[0].n_chains, settings.max_iter, settings.tol)
    problem = for_maximising(problem)
    target, result = estimate(
        problem, settings.n_components, settings.algorithm, limits, settings.workers, settings.rng
    )
    draw = from_states([result.point.state])
    store_point(mixture, draw.named(problem.model))
    mixture.n_iter_, mixture._twins = result.n_iter, find_redundant(problem, target, draw)
    warn_if_unidentified(problem.model, settings.n_components)
    return None if result.converged else unfinished(settings)


def _find_maximum(problem: Problem, run: Run, draws: Draws) -> Parameters:
    """Climb from the likeliest draw, and from the search's choices with as many components."""
    likeliest = draws.state(int(draws.log_likelihood.argmax()))
    if run.surrogate and (maximum := run.surrogate.likelihood_maximum()):
        return maximum
    others = [each for each in run.maxima if each.n_components == likeliest.n_components]
    sampled = problem if run.surrogate else run.problem
    return likelihood_maximum(sampled, problem, [likeliest, *others])


def _named(
    problem: Problem, draws: Draws, best: Array, design: Design | None, rng: np.random.Generator
) -> Parameters:
    """Return the draws' parameters, with the uncertainty of the population and of its sample."""
    n_rows = design.n_rows if design else problem.total_exponent
    sizes = problem.model.weights.draw_sizes(draws.logits, n_rows, rng)
    if design:
        design.adjust(draws, sizes, best)
    return draws.named(problem.model) | {"weights": sizes}


def store_posterior(
    mixture: Any, problem: Problem, runs: Iterator[Run], settings: Settings, design: Design | None
) -> Warning | None:
    """Store the first run that converges, and all else that needs the rows, which are not kept.

    Return the warning if none does.
    """
    model, is_inferred = problem.model, settings.n_components is None
    for run in runs:
        result = None  # its draws are as large as this run's
        most = count_prediction_draws(problem, int(run.chains[0].n_components.max()))
        mixture._mixture_draws = (run.predictive or thinned(run.chains, most)).named(model)
        result = assess(run, is_inferred)
        if not (result.failure and (run.can_unite or result.in_best_mode.all())):
            break
    assert result is not None
    mixture._n_first_draws = count_first_draws(problem)
    draws, best = result.draws, result.best_draws()
    mixture._maximum = _find_maximum(problem, run, draws)
    if design:
        mixture._evidence_ = None
    elif hasattr(mixture, "log_marginal_likelihood"):
        store_evidence(mixture, problem, run, draws, best, settings.rng)
    named = _named(problem, draws, best, design, settings.rng)
    layout = (result.in_best_mode.size, -1)
    mixture.posterior_ = {name: v.reshape(*layout, *v.shape[1:]) for name, v in named.items()}
    mixture.best_chains_, mixture._twins = result.in_best_mode, result.twins
    mixture._component_draws = select(named, best[evenly_spaced(best.size, most)])
    store_means(mixture)
    mixture.n_iter_ = run.n_iter
    if is_inferred:
        store_sizes(mixture, model, result.sizes, settings.size_prior)
    return unconverged(result) if result.failure else None


def order_components(mixture: Any, X: Any, weights: Array | None) -> None:
    """Order the components by centre, those that win no row last, and set ``labels_``."""
    model, estimates = mixture._model(), mixture._estimates()
    centres, n_nulls = model.centres(estimates), int(mixture._has_null)  # a null stays first
    order = np.r_[:n_nulls, n_nulls + np.argsort(centres[n_nulls:], kind="stable")]
    # A tie goes to the first in this order, which stays first when the empty ones move back.
    labels = mixture._memberships(model.encode(X))[:, order].argmax(axis=1)
    empty = np.bincount(labels, weights, mixture.n_components_) == 0
    empty[:n_nulls] = False
    shuffle = np.argsort(empty, kind="stable")
    mixture.labels_, mixture._empty = np.argsort(shuffle)[labels], empty[shuffle]
    order, shared = order[shuffle], model.shared_names
    mixture._twins = mixture._twins[order]

    def reordered(parameters: Parameters, axis: int) -> Parameters:
        return {k: v if k in shared else v.take(order, axis) for k, v in parameters.items()}

    _store_estimates(mixture, reordered(estimates, 0))
    mixture._component_draws = reordered(mixture._component_draws, 1)
    if "posterior_" in vars(mixture):
        mixture.posterior_ = reordered(mixture.posterior_, 2)
