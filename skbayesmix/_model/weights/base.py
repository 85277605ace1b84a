"""The interface between a model of the mixing weights and the inference code.

The parameters are a matrix of ``logits`` (n_components, n_terms). Its first column holds the log
weights, at a typical row if they vary, and is kept normalised. Any further columns hold regression
slopes. Adding one vector to the logits of every component must change nothing. So the free
parameters are the differences from the last component, and the prior is a density on those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skbayesmix._numerics.jit import Struct
from skbayesmix._typing import Array, Matrix, Parameters


class CompiledWeights(Struct):
    """A model of the weights, bound to some rows. Each function is a ``callback``.

    Every function takes ``data`` and then the logits. An *allocation* is the count of each row in
    each component, (n_components or more, n_rows). The *prior power* multiplies the log prior.
    """

    data: Any  # a ``Struct`` with the prior and the rows' covariates
    n_terms: int  # the width of the logits
    slope_sd: float = 0.0  # of the independent normal priors of any slopes

    # Write each component's log weight at each row to a matrix shaped like an allocation.
    write_log_weights: Callable[[Any, Matrix, Matrix], None]
    # Return the log prior of the logits, normalised and with its Jacobian.
    log_prior: Callable[[Any, Matrix], float]
    # Given an allocation and a prior power, write the log posterior's gradient to the last matrix.
    differentiate: Callable[[Any, Matrix, Matrix, float, Matrix], None]
    # Given an allocation, change the logits by a move that is reversible for their posterior.
    update: Callable[[Any, Matrix, Matrix, np.random.Generator], None]
    # Given an allocation and a prior power, change the logits so as to raise their log posterior.
    maximise: Callable[[Any, Matrix, Matrix, float], None]


class WeightModel(ABC):
    """A model of the mixing weights, as Python code uses it.

    The default methods suit weights that are equal in all rows.
    """

    @property
    def n_terms(self) -> int:
        """The number of logits of one component: one, plus the number of slopes."""
        return 1

    def encode(self, X: Any) -> Array:
        """Return the covariates (n_rows, n_covariates) of the data, with NaN for missing values."""
        return np.empty((X.shape[0], 0))

    @abstractmethod
    def compile(self, covariates: Array) -> CompiledWeights:
        """Bind the model to rows with ``covariates`` (n_rows, n_covariates), for compiled code."""

    @abstractmethod
    def without_prior(self) -> Self:
        """Return the model for maximum likelihood, which keeps only a trace of its prior."""

    @abstractmethod
    def information(self, logits: Array, n_rows: float) -> Array:
        """Return the information in each logit given the allocations, the prior's included.

        The result is shaped like ``logits``, (n_components, n_terms).
        """

    def log_probability_of_empty(self, n_rows: float, n_components: int, n_occupied: int) -> float:
        """Return the log prior probability that some ``n_occupied`` components hold all rows.

        Given that event, the weights of the occupied components must have the prior of a mixture
        with ``n_occupied`` components.
        """
        return 0.0 if n_occupied == n_components else -np.inf

    def with_summarised(self, counts: Array) -> CompiledWeights:
        """Return the compiled model with ``counts`` (n_components,) further rows in the components.

        These are the summarised rows of a surrogate likelihood. The weights must not vary by row.
        """
        raise NotImplementedError

    def empty_logits(self, n_rows: float) -> Array:
        """Return the mean and the sd (2, n_terms) of the logits of a component without rows.

        ``n_rows`` is the number of rows in the other components.
        """
        raise NotImplementedError

    def average(self, logits: Array) -> Array:
        """Return the weights (..., n_components) averaged over the training rows.

        ``logits`` is (..., n_components, n_terms).
        """
        return np.exp(logits[..., 0])

    def draw_sizes(self, logits: Array, n_rows: float, rng: np.random.Generator) -> Array:
        """Return the components' shares of the population under each draw, (n_draws, n_components).

        The training data is a sample of ``n_rows`` from that population. Weights that do not vary
        by row are these shares themselves.
        """
        return self.average(logits)

    def constrain(self, logits: Array) -> Parameters:
        """Return the named parameters of logits (..., n_components, n_terms)."""
        return {"weights": self.average(logits)}

    def unconstrain(self, parameters: Parameters) -> Array:
        """Return the logits (..., n_components, n_terms) of named parameters."""
        with np.errstate(divide="ignore"):
            return np.log(parameters["weights"])[..., None]
