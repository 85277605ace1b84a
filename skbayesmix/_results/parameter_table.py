"""Builds a fitted mixture's table of parameters."""

from itertools import compress
from typing import Any

import numpy as np

from skbayesmix._results.summary import (
    Axis,
    Summary,
    exponentiated,
    is_shown,
    label_rows,
    statistics_of_draws,
)

_ON_ODDS_RATIOS = (
    "An odds ratio is the exponential of coef: against component 0, per unit or the first level."
)


def notes_on(mixture: Any) -> list[str]:
    """Return what the reader of a mixture's estimates should know."""
    notes = []
    if "posterior_" not in vars(mixture):
        notes.append("Point estimates. Intervals need a posterior: fit with algorithm='mcmc'.")
    elif not mixture.best_chains_.all():
        notes.append("Chains found different modes: means and intervals are of the best.")
    if "n_components_posterior_" in vars(mixture):
        chance = mixture.n_components_posterior_[mixture.n_components_]
        notes.append(f"All rows are conditional on K, whose probability is {chance:.2f}.")
    if mixture._has_null:
        notes.append("Component 0 is the null, beside K alternatives. Its weight is null_share_.")
    if mixture._twins.any():
        notes.append("Twins share one group of rows, so their own values mean little.")
    if not mixture.converged_:
        notes.append("The fit has not converged.")
    return notes


def summarise(mixture: Any, axes: dict[str, Axis]) -> Summary:
    """Return the table of the weights, and of the parameters that have the given axes."""
    estimates = {name: getattr(mixture, f"{name}_") for name in ["weights", *axes]}
    title, notes = f"{type(mixture).__name__}, K = {mixture.n_components_}", notes_on(mixture)
    if "posterior_" in vars(mixture):
        draws, best = mixture.posterior_, mixture.best_chains_
        parts = {name: statistics_of_draws(draws[name], best) for name in estimates}
        title += ", {} chains of {} draws".format(*draws["weights"].shape)
    else:
        parts = {name: {"estimate": values.ravel()} for name, values in estimates.items()}
    if "coef" in estimates:
        first = {name: estimates[name] for name in ("weights", "coef")}
        estimates = first | {"odds_ratios": first["coef"]} | estimates
        parts["odds_ratios"] = exponentiated(parts["coef"])
        axes = axes | {"odds_ratios": axes["coef"]}
        notes.append(_ON_ODDS_RATIOS)
    labels, owners = label_rows(estimates, axes)
    columns = {s: np.concatenate([parts[name][s] for name in estimates]) for s in parts["weights"]}
    shown = np.concatenate([is_shown(*each) for each in estimates.items()])
    for name, marks in (("empty", mixture._empty), ("twin", mixture._twins)):
        columns[name] = np.append(marks, False)[owners]
    columns = {name: values[shown] for name, values in columns.items()}
    return Summary(list(compress(labels, shown)), columns, title, notes)
