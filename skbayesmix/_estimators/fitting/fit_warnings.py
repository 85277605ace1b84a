"""The warnings of a fit whose result cannot be trusted as it stands."""

import math

import numpy as np

from skbayesmix._estimators.fitting.settings import Settings
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._inference.target import Problem
from skbayesmix._model.families.student.family import StudentFamily
from skbayesmix._model.model import Model
from skbayesmix._model.weights.logit import LogitWeights
from skbayesmix._results.predictive import select
from skbayesmix._results.result import Result
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_LARGEST_QUIET_LOSS = 0.01  # the share of a prior's mass that may lie beyond the sampler's range
_MOST_AT_CAP = 0.1  # the share of the draws that may have ``max_components`` components
_SMALL_WEIGHT = 0.02  # below which a class of a Dirichlet process is taken as surplus
_MANY_SURPLUS = 2  # the number of surplus classes from which a fit warns
_LEAST_INFORMATION = 1e-3  # a standard error of 30 in a slope, whose prior's sd would be 2.5
_DRAWS_JUDGED = 15  # in which rounded columns are checked for fixing each other


def warn_of_unreliable_result(result: Result, problem: Problem, settings: Settings) -> None:
    """Issue each warning that applies to a result, apart from that about convergence."""
    if result.posterior is None:
        _warn_if_unidentified(problem.model.without_prior(), result.n_components)
        _warn_if_coefficients_are_arbitrary(result, problem)
    elif result.posterior.n_components_probabilities is not None:
        warn_of_lost_prior_mass(problem.model, "the posterior of the number of components")
        if not settings.counts_components:
            _warn_if_process_overcounts(result)
        elif settings.has_default_cap:
            _warn_if_cap_is_reached(result.posterior.n_components_probabilities)
    elif not result.has_null:
        _warn_if_prior_empties_components(result, problem)
    _warn_of_entangled_columns(result)


def warn_of_lost_prior_mass(model: Model, affected: str) -> None:
    """Warn if a prior is so vague that its truncation shows in what counts empty components."""
    for family in model.families:
        for name, lost in family.lost_prior_mass().items():
            if lost > _LARGEST_QUIET_LOSS:
                found = f"{name} puts {lost:.0%} of its mass beyond the values that can be sampled"
                warn(UserWarning(f"{found}, which affects {affected}. Use a less vague {name}."))


def _warn_if_unidentified(model: Model, n_components: int) -> None:
    """Warn of a point estimate with more parameters than the table of outcomes has free cells."""
    outcomes = [family.count_outcomes() for family in model.families]
    if math.inf in outcomes or model.weights.n_terms > 1:  # covariates give more such tables
        return
    n_parameters = model.dimension(n_components)
    n_free_cells = math.prod(outcomes) - 1
    if n_parameters > n_free_cells:
        warn(
            UserWarning(
                f"n_components={n_components} has more parameters ({n_parameters}) than the table "
                f"of answers has free cells ({n_free_cells}), so many estimates fit equally well "
                "and this one is arbitrary. Use fewer components or more columns, or "
                "algorithm='mcmc', whose intervals show what is unknown."
            )
        )


def _warn_if_coefficients_are_arbitrary(result: Result, problem: Problem) -> None:
    """Warn of estimated effects of covariates that the likelihood leaves free in some direction."""
    weights = problem.model.weights
    if not isinstance(weights, LogitWeights):
        return
    logits = weights.covariates.to_logits(result.prediction_draws.relabelled["coef"][0])
    if weights.least_information(logits) < _LEAST_INFORMATION:
        warn(
            UserWarning(
                "The likelihood does not fix every entry of coef_, so some are arbitrary: the "
                "covariates separate the components, or follow from each other, or a component is "
                "empty. With algorithm='mcmc', a prior holds them."
            )
        )


def _warn_if_cap_is_reached(probabilities: Array) -> None:
    """Warn if the largest allowed number of components is likely, given each one's probability."""
    cap = probabilities.size - 1
    if cap > 1 and probabilities[cap] > min(_MOST_AT_CAP, probabilities[:cap].max()):
        warn(
            UserWarning(
                f"The number of components reached its cap, max_components={cap}, in "
                f"{probabilities[cap]:.0%} of the draws, so it may be too low. Raise "
                "max_components."
            )
        )


def _warn_if_process_overcounts(result: Result) -> None:
    """Warn if a Dirichlet process has several classes that are small or redundant."""
    is_small = result.weights < _SMALL_WEIGHT
    n_redundant = int(np.count_nonzero(result.is_redundant & ~is_small))
    n_surplus = np.count_nonzero(is_small) + max(n_redundant - 1, 0)
    if n_surplus >= _MANY_SURPLUS:
        warn(
            UserWarning(
                f"{n_surplus} of the {is_small.size} classes are small, or share their rows with "
                "another. A Dirichlet process overcounts the classes, though it predicts well. To "
                "count them, use n_components_prior='geometric'."
            )
        )


def _warn_if_prior_empties_components(result: Result, problem: Problem) -> None:
    """Warn of a posterior that leaves components empty, and so may fit worse than the truth does.

    The log-likelihood of the true parameters lies about half their number below the maximum.
    """
    n_empty = np.count_nonzero(result.is_empty & ~result.is_redundant)
    if not n_empty:
        return
    rows, counts = problem.rows
    at_maximum = result.predictor(result.prediction_draws.maximum).log_density(rows) @ counts
    under_posterior = result.density_predictor().log_density(rows) @ counts
    shortfall = at_maximum - under_posterior
    if shortfall > result.model.count_fitted(result.n_components) / 2:
        warn(
            UserWarning(
                f"The posterior leaves {n_empty} of the {result.n_components} components empty. "
                f"With them the log-likelihood can be {shortfall:.0f} higher, but under these "
                "priors that does not pay for their parameters. Lower n_components; or, if you "
                "expect so many groups, drop the columns that do not tell them apart, or give "
                "narrower priors."
            )
        )


def _warn_of_entangled_columns(result: Result) -> None:
    """Warn of rounded Student columns that, in most draws, fix each other within one step."""
    relabelled = result.prediction_draws.relabelled
    judged = evenly_spaced(len(relabelled["weights"]), _DRAWS_JUDGED)
    entangled = []
    for group in result.model.groups:
        if isinstance(group.family, StudentFamily):
            draws = (select(group.own(relabelled), (s, ~result.is_empty)) for s in judged)
            shares = np.mean([group.family.entangled_intervals(draw) for draw in draws], axis=0)
            entangled += group.columns[shares > 0.5].tolist()
    if entangled:
        warn(
            UserWarning(
                f"Within a component, {result.encoder.columns.describe(sorted(entangled))} fix "
                "each other more finely than they were recorded. The Student family is then only "
                "approximate, and its correlations and degrees of freedom may be biased. Drop a "
                "column that follows from the others, or make coarse ones 'categorical'."
            )
        )
