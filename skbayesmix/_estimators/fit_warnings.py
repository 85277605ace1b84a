"""What a fit says when it cannot be trusted as it stands."""

import math
from typing import Any

import numpy as np

from skbayesmix._estimators.settings import Settings
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._results.convergence import Assessment
from skbayesmix._results.predictive import Predictor
from skbayesmix._warnings import convergence_warning, warn


def unconverged(result: Assessment) -> Warning:
    """Return the warning about chains that have not converged."""
    found, best = f"The chains have not converged: {result.failure}.", result.in_best_mode
    if best.all():
        advice = "Run them longer with a larger thin or n_draws, or try fewer components."
    else:
        advice = (
            "They settled in different modes, and did not move between them. The components, "
            f"predict, predict_proba, waic and the evidence come from the {best.sum()} of "
            f"{best.size} in the best mode, and miss any mass that the others hold. The scores, "
            "cdf, impute and any posterior of n_components weigh each mode by its number of "
            "chains, not by its mass. Try another n_components."
        )
    return convergence_warning(f"{found} {advice}", result.spread)


def unfinished(settings: Settings) -> Warning:
    """Return the warning about a point estimate that has not converged."""
    return convergence_warning(
        f"algorithm={settings.algorithm!r} has not converged in max_iter={settings.max_iter} "
        "iterations. Raise max_iter or tol, or try fewer components."
    )


def warn_if_unidentified(model: Model, n_components: int) -> None:
    """Warn of a point estimate with more parameters than the table of outcomes has free cells."""
    outcomes = [family.count_outcomes() for family in model.families]
    if math.inf in outcomes or model.weights.n_terms > 1:  # covariates give more such tables
        return
    if (n_parameters := model.dimension(n_components)) > (n_cells := math.prod(outcomes) - 1):
        warn(
            UserWarning(
                f"n_components={n_components} has more parameters ({n_parameters}) than the table "
                f"of answers has free cells ({n_cells}), so many estimates fit equally well and "
                "this one is arbitrary. Use fewer components or more columns, or algorithm='mcmc', "
                "whose intervals show what is unknown."
            )
        )


def warn_if_prior_empties(mixture: Any, problem: Problem) -> None:
    """Warn of a posterior that leaves components empty, and so may fit worse than the truth does.

    The true parameters lie about half their number below the likelihood's maximum.
    """
    model, (values, counts), size = problem.model, problem.rows, mixture.n_components_
    if not (n_empty := np.count_nonzero(mixture._empty & ~mixture._twins)):
        return
    highest, own = (
        Predictor(model, draws, mixture._n_first_draws).log_density(values) @ counts
        for draws in (mixture._maximum, mixture._mixture_draws)
    )
    if highest - own > model.count_fitted(size) / 2:
        warn(
            UserWarning(
                f"The posterior leaves {n_empty} of the {size} components empty. With them the "
                f"log-likelihood can be {highest - own:.0f} higher, but under these priors that "
                "does not pay for their parameters. Lower n_components; or, if you expect so many "
                "groups, drop the columns that do not tell them apart, or give narrower priors."
            )
        )
