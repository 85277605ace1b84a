"""The evidence of a mixture. An estimator takes ``log_marginal_likelihood`` as a method."""

from typing import Any

import numpy as np

from skbayesmix._checks import check_choice
from skbayesmix._inference.draws import Draws
from skbayesmix._inference.sampling import Run
from skbayesmix._inference.target import Problem
from skbayesmix._model.model import Model
from skbayesmix._numerics.waiting import interruptibly
from skbayesmix._results.evidence import estimate_evidence
from skbayesmix._typing import Array
from skbayesmix._warnings import warn

_LARGEST_QUIET_ERROR = 0.25
_LARGEST_QUIET_LOSS = 0.01  # of a prior's mass


def store_evidence(
    mixture: Any, exact: Problem, run: Run, draws: Draws, index: Array, rng: np.random.Generator
) -> None:
    """Estimate the evidence from the rows that were sampled, and store it in the data's units."""
    arguments = exact.model, (run.surrogate or run).target, draws, index, run.regions, rng
    evidence = interruptibly(draws.are_many(), estimate_evidence, *arguments)
    shift = float(np.sum(exact.rows.counts * exact.model.log_jacobian(exact.rows.values)))
    mixture._evidence_ = {name: v if name == "error" else v + shift for name, v in evidence.items()}


def warn_of_lost_mass(model: Model, result: str) -> None:
    """Warn if a prior is so vague that its truncation shows in what counts empty components."""
    for family in model.families:
        for name, lost in family.lost_prior_mass().items():
            if lost > _LARGEST_QUIET_LOSS:
                found = f"{name} puts {lost:.0%} of its mass beyond the values that can be sampled"
                warn(UserWarning(f"{found}, which affects {result}. Use a less vague {name}."))


def log_marginal_likelihood(self: Any, method: str = "bridge") -> float:
    """Return the log evidence of the training rows, in the data's units.

    The priors are normalised, and all K! labellings are counted. With ``n_components="auto"`` it is
    the evidence for ``n_components_``.

    Parameters
    ----------
    method : {"bridge", "laplace"}, default="bridge"
        Bridge sampling, which warns when its Monte Carlo error exceeds 0.25; or the
        Laplace-Metropolis estimate, which is biased where the posterior is far from normal.

    Returns
    -------
    float
        Higher is better.
    """
    self._require_draws("log_marginal_likelihood")
    check_choice("method", method, ["bridge", "laplace"])
    if self._evidence_ is None:
        raise ValueError(
            "Unequal sampling weights give no evidence, as their likelihood is no probability of "
            "the rows. Compare by bic or waic."
        )
    if not self._evidence_:
        raise ValueError("There are too few draws to estimate the evidence. Raise n_draws.")
    warn_of_lost_mass(self._model(), "the evidence wherever a component may be empty")
    if method == "bridge" and (error := self._evidence_["error"]) > _LARGEST_QUIET_ERROR:
        message = f"The log evidence has a Monte Carlo error of at least {error:.2g}."
        warn(UserWarning(f"{message} Raise n_draws, or compare by waic or bic."))
    return self._evidence_[method]
