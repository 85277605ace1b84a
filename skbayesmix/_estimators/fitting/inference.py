"""Samples or optimises a prepared problem, and keeps what a result needs of the outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from skbayesmix._estimators.fitting.design import Design, design_of
from skbayesmix._estimators.fitting.preparation import PreparedFit
from skbayesmix._estimators.fitting.settings import Settings
from skbayesmix._inference.draws import Draws, evenly_spaced, from_states, thinned
from skbayesmix._inference.execution import sample_posterior
from skbayesmix._inference.optimize.point_estimates import (
    estimate,
    for_maximising,
    likelihood_maximum,
)
from skbayesmix._inference.plan import count_first_draws, count_prediction_draws
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._model.weights.dirichlet import DirichletWeights
from skbayesmix._model.weights.logit import LogitWeights
from skbayesmix._numerics.waiting import interruptibly
from skbayesmix._results.convergence import Assessment, assess
from skbayesmix._results.evidence import estimate_evidence
from skbayesmix._results.predictive import select
from skbayesmix._results.redundancy import find_redundant
from skbayesmix._results.result import Posterior, PredictionDraws
from skbayesmix._typing import Array, Parameters
from skbayesmix._warnings import convergence_warning


@dataclass(frozen=True)
class Inference:
    """The outcome of sampling or optimising, in the model's own parameters."""

    model: Model  # holds no training row
    estimates: Parameters  # the posterior means, or the point estimate
    prediction_draws: PredictionDraws
    posterior: Posterior | None
    is_redundant: Array  # (n_components,): marks the components that share one group of rows
    n_iter: int
    convergence_warning: Warning | None  # None if the fit has converged
    has_null: bool = False  # whether component 0 is a fixed null distribution


def infer(prepared: PreparedFit, settings: Settings) -> Inference:
    """Draw from the posterior of a prepared problem, or find a point estimate."""
    problem = prepared.problem
    design = design_of(problem.model, prepared.training)
    if design is not None:
        problem = problem._replace(model=design.model)
    if settings.algorithm != "mcmc":
        return _find_point_estimate(problem, settings)
    sampler = partial(sample_posterior, options=settings.sampling_options, rng=settings.rng)
    runs = sampler(problem) if design is None else design.runs(sampler, problem)
    return _summarise_runs(problem, runs, settings, design)


def _without_training_rows(model: Model) -> Model:
    """Return the model that a fitted mixture keeps, whose weights need no prior and no rows."""
    weights = model.weights
    if isinstance(weights, LogitWeights):
        fitted = LogitWeights(covariates=weights.covariates, distribution=weights.distribution)
        return Model(model.groups, fitted)
    return Model(model.groups, DirichletWeights())


def _find_point_estimate(problem: Problem, settings: Settings) -> Inference:
    """Maximise the likelihood by EM or one of its variants."""
    assert settings.n_components is not None
    maximised = for_maximising(problem)
    limits = (settings.schedules[0].n_chains, settings.max_iter, settings.tol)
    target, outcome = estimate(
        maximised, settings.n_components, settings.algorithm, limits, settings.workers, settings.rng
    )
    draw = from_states([outcome.point.state])
    parameters = draw.named(maximised.model)
    warning = None
    if not outcome.converged:
        warning = convergence_warning(
            f"algorithm={settings.algorithm!r} has not converged in max_iter={settings.max_iter} "
            "iterations. Raise max_iter or tol, or try fewer components."
        )
    return Inference(
        model=_without_training_rows(problem.model),
        estimates=select(parameters, 0),
        prediction_draws=PredictionDraws.of_point(parameters),
        posterior=None,
        is_redundant=find_redundant(maximised, target, draw),
        n_iter=outcome.n_iter,
        convergence_warning=warning,
    )


def _summarise_runs(
    problem: Problem, runs: Iterator[Run], settings: Settings, design: Design | None
) -> Inference:
    """Take runs until one has converged, and compute from that run all that needs the rows."""
    model = problem.model
    is_inferred = settings.n_components is None
    for run in runs:
        assessment = None  # frees the last run's draws, which are as large as this run's
        n_kept = count_prediction_draws(problem, int(run.chains[0].n_components.max()))
        unlabelled = (run.predictive or thinned(run.chains, n_kept)).named(model)
        assessment = assess(run, is_inferred)
        may_improve = run.can_unite or assessment.in_best_mode.all()
        if not (assessment.failure and may_improve):
            break
    assert assessment is not None

    draws = assessment.draws
    best = assessment.best_draws()
    maximum = _find_likelihood_maximum(problem, run, draws)
    evidence = None
    if settings.needs_evidence and design is None:
        evidence = _estimate_evidence(problem, run, draws, best, settings.rng)
    parameters = _name_parameters(problem, draws, best, design, settings.rng)
    n_chains = assessment.in_best_mode.size
    by_chain = {
        name: values.reshape(n_chains, -1, *values.shape[1:]) for name, values in parameters.items()
    }
    posterior = Posterior(by_chain, assessment.in_best_mode, evidence)
    if is_inferred:
        posterior = _with_numbers_of_components(posterior, assessment.sizes, settings)
    return Inference(
        model=_without_training_rows(model),
        estimates=posterior.means(),
        prediction_draws=PredictionDraws(
            relabelled=select(parameters, best[evenly_spaced(best.size, n_kept)]),
            unlabelled=unlabelled,
            maximum=maximum,
            n_first=count_first_draws(problem),
        ),
        posterior=posterior,
        is_redundant=assessment.is_redundant,
        n_iter=run.n_iter,
        convergence_warning=_explain_failure(assessment) if assessment.failure else None,
    )


def _find_likelihood_maximum(problem: Problem, run: Run, draws: Draws) -> Parameters:
    """Return the likelihood's maximum as a single draw.

    The optimiser starts from the likeliest draw, and from those optima of the mode search that have
    as many components.
    """
    likeliest = draws.state(int(draws.log_likelihood.argmax()))
    if run.surrogate is not None:
        maximum = run.surrogate.likelihood_maximum()
        if maximum:
            return maximum
    others = [state for state in run.maxima if state.n_components == likeliest.n_components]
    sampled = run.problem if run.surrogate is None else problem
    return likelihood_maximum(sampled, problem, [likeliest, *others])


def _estimate_evidence(
    problem: Problem, run: Run, draws: Draws, index: Array, rng: np.random.Generator
) -> dict[str, float]:
    """Return the estimates of the log evidence in the data's units, from the draws at ``index``."""
    target = run.target if run.surrogate is None else run.surrogate.target
    evidence = interruptibly(
        draws.are_many(), estimate_evidence, problem.model, target, draws, index, run.regions, rng
    )
    rows = problem.rows
    log_jacobian = float(np.sum(rows.counts * problem.model.log_jacobian(rows.values)))
    return {
        name: value if name == "error" else value + log_jacobian for name, value in evidence.items()
    }


def _name_parameters(
    problem: Problem, draws: Draws, best: Array, design: Design | None, rng: np.random.Generator
) -> Parameters:
    """Return the draws as named parameters, whose weights are those of the population.

    Under sampling weights, the draws at the indices ``best`` first get the design's spread.
    """
    n_rows = problem.total_exponent if design is None else design.n_rows
    weights = problem.model.weights.draw_sizes(draws.logits, n_rows, rng)
    if design is not None:
        design.adjust(draws, weights, best)
    return draws.named(problem.model) | {"weights": weights}


def _with_numbers_of_components(
    posterior: Posterior, trace: Array, settings: Settings
) -> Posterior:
    """Return a posterior with the number of components in each draw, and each number's share."""
    prior = settings.log_prior_of_n_components
    counts = np.bincount(trace.ravel(), minlength=2 if prior is None else prior.size)
    probabilities = counts / counts.sum()
    return replace(posterior, n_components_trace=trace, n_components_probabilities=probabilities)


def _explain_failure(assessment: Assessment) -> Warning:
    """Return the warning about chains that have not converged, with advice that fits the cause."""
    in_best_mode = assessment.in_best_mode
    if in_best_mode.all():
        advice = "Run them longer with a larger thin or n_draws, or try fewer components."
    else:
        advice = (
            "They settled in different modes, and did not move between them. The components, "
            f"predict, predict_proba, waic and the evidence come from the {in_best_mode.sum()} of "
            f"{in_best_mode.size} in the best mode, and miss any mass that the others hold. The "
            "scores, cdf, impute and any posterior of n_components weigh each mode by its number "
            "of chains, not by its mass. Try another n_components."
        )
    found = f"The chains have not converged: {assessment.failure}."
    return convergence_warning(f"{found} {advice}", assessment.spread)
