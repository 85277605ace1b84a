"""Builds a fitted mixture's table of parameters."""

from itertools import compress

import numpy as np

from skbayesmix._results.result import Result
from skbayesmix._results.summary import (
    Summary,
    exponentiated,
    is_shown,
    label_rows,
    statistics_of_draws,
)

_ON_ODDS_RATIOS = (
    "An odds ratio is the exponential of coef: against component 0, per unit or the first level."
)


def notes_on(result: Result) -> list[str]:
    """Return the sentences that the reader of a fit's estimates should know."""
    notes = []
    posterior = result.posterior
    if posterior is None:
        notes.append("Point estimates. Intervals need a posterior: fit with algorithm='mcmc'.")
    elif not posterior.best_chains.all():
        notes.append("Chains found different modes: means and intervals are of the best.")
    if posterior is not None and posterior.n_components_probabilities is not None:
        probability = posterior.n_components_probabilities[result.n_components]
        notes.append(f"All rows are conditional on K, whose probability is {probability:.2f}.")
    if result.has_null:
        notes.append("Component 0 is the null, beside K alternatives. Its weight is null_share_.")
    if result.is_redundant.any():
        notes.append("Twins share one group of rows, so their own values mean little.")
    if not result.converged:
        notes.append("The fit has not converged.")
    return notes


def summarise(result: Result, estimator_name: str) -> Summary:
    """Return the table with a row for each entry of each reported parameter."""
    axes = result.layout.axes()
    estimates = {name: result.estimates[name] for name in ["weights", *axes]}
    title = f"{estimator_name}, K = {result.n_components}"
    notes = notes_on(result)
    posterior = result.posterior
    if posterior is None:
        statistics = {name: {"estimate": values.ravel()} for name, values in estimates.items()}
    else:
        statistics = {
            name: statistics_of_draws(posterior.draws[name], posterior.best_chains)
            for name in estimates
        }
        n_chains, n_draws = posterior.draws["weights"].shape[:2]
        title += f", {n_chains} chains of {n_draws} draws"
    if "coef" in estimates:  # the odds ratios follow the coefficients
        first_rows = {name: estimates[name] for name in ("weights", "coef")}
        estimates = first_rows | {"odds_ratios": estimates["coef"]} | estimates
        statistics["odds_ratios"] = exponentiated(statistics["coef"])
        axes["odds_ratios"] = axes["coef"]
        notes.append(_ON_ODDS_RATIOS)

    labels, component_of_row = label_rows(estimates, axes)
    columns = {
        statistic: np.concatenate([statistics[name][statistic] for name in estimates])
        for statistic in statistics["weights"]
    }
    # The row of a shared parameter belongs to no component, and gets the appended mark.
    columns["empty"] = np.append(result.is_empty, False)[component_of_row]
    columns["twin"] = np.append(result.is_redundant, False)[component_of_row]
    shown = np.concatenate([is_shown(name, values) for name, values in estimates.items()])
    columns = {statistic: values[shown] for statistic, values in columns.items()}
    return Summary(list(compress(labels, shown)), columns, title, notes)
