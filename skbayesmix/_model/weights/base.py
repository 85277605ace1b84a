"""What a model of the weights offers to the engine.

Its parameters are a matrix of ``logits`` (n_components, n_terms). The first column holds the log
weights, at a typical row if they vary, and is kept normalised. Any further columns are for slopes.
Adding one vector to every component must change nothing, so the free parameters are the differences
from the last component, and the prior is a density on those.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from skbayesmix._numerics.jit import Struct
from skbayesmix._typing import Array, Matrix, Parameters


class CompiledWeights(Struct):
    """A model of the weights with its rows. Each function is a ``callback``.

    All take ``data`` and the logits. An *allocation* is the count of each row in each component,
    shape (n_components or more, n_rows), and the *prior power* multiplies the log prior.
    """

    data: Any
    n_terms: int
    slope_sd: float = 0.0  # of the independent normal priors of any slopes

    # Write each component's log weight at each row to a matrix shaped like an allocation.
    write_log_weights: Callable[[Any, Matrix, Matrix], None]
    # Return the log prior, normalised and with its Jacobian.
    log_prior: Callable[[Any, Matrix], float]
    # Given an allocation and a prior power, write the log posterior's gradient to the last matrix.
    differentiate: Callable[[Any, Matrix, Matrix, float, Matrix], None]
    # Given an allocation, change the logits by a move that is reversible for their posterior.
    update: Callable[[Any, Matrix, Matrix, np.random.Generator], None]
    # Given an allocation and a prior power, raise their log posterior.
    maximise: Callable[[Any, Matrix, Matrix, float], None]


class WeightModel(ABC):
    """The same for Python code. The defaults suit weights that are equal in all rows."""

    @property
    def n_terms(self) -> int:
        """The width of the logits."""
        return 1

    def encode(self, X: Any) -> Array:
        """Return the covariates (n_rows, n_covariates), with NaN where one is missing."""
        return np.empty((X.shape[0], 0))

    @abstractmethod
    def compile(self, covariates: Array) -> CompiledWeights:
        """Return the form that the engine takes."""

    @abstractmethod
    def without_prior(self) -> Self:
        """Return the model with the prior of which maximum likelihood keeps a trace."""

    @abstractmethod
    def information(self, logits: Array, n_rows: float) -> Array:
        """Return the information in each logit given the allocations, the prior's included."""

    def log_probability_of_empty(self, n_rows: float, n_components: int, n_occupied: int) -> float:
        """Return the log prior probability that some ``n_occupied`` components hold all rows.

        Given that, the weights of those must have the prior of a mixture of their number.
        """
        return 0.0 if n_occupied == n_components else -np.inf

    def with_summarised(self, sizes: Array) -> CompiledWeights:
        """Return the compiled form of equal weights, with so many more rows in each component."""
        raise NotImplementedError

    def empty_logits(self, n_rows: float) -> Array:
        """Return the mean and the sd (2, n_terms) of the logits of a component without rows."""
        raise NotImplementedError

    def average(self, logits: Array) -> Array:
        """Return the weights averaged over the training rows, with any leading axes."""
        return np.exp(logits[..., 0])

    def draw_sizes(self, logits: Array, n_rows: float, rng: np.random.Generator) -> Array:
        """Return those of the population, which so many rows stand for, under each draw."""
        return self.average(logits)

    def constrain(self, logits: Array) -> Parameters:
        """Return the named parameters, likewise."""
        return {"weights": self.average(logits)}

    def unconstrain(self, parameters: Parameters) -> Array:
        """Invert ``constrain``."""
        with np.errstate(divide="ignore"):
            return np.log(parameters["weights"])[..., None]
