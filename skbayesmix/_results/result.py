"""The result of a fit. Summaries, criteria, predictions and plots read nothing else.

Parameters come in two forms. The *model's* parameters are those that its families take, and lack
the constant and the empty columns. The *reported* parameters are those that users see. A *layout*
maps between the two.
"""

import functools
from dataclasses import dataclass

import numpy as np

from skbayesmix._data.binary_coding import BinaryCoding
from skbayesmix._data.encoder import Encoder
from skbayesmix._inference.draws import evenly_spaced
from skbayesmix._model.model import Model
from skbayesmix._results.column_layout import ColumnLayout
from skbayesmix._results.constants import Constants
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._results.table_layout import TableLayout
from skbayesmix._typing import Array, Parameters


@dataclass(frozen=True)
class Posterior:
    """What MCMC gives beyond a point estimate."""

    draws: Parameters  # relabelled, each of shape (n_chains, n_draws, ...)
    best_chains: Array  # (n_chains,): marks the chains that are in the best mode
    # The log evidence by "bridge" and by "laplace", and the first one's Monte Carlo "error". It is
    # empty after too few draws, and None if the estimator or its sampling weights give no evidence.
    evidence: dict[str, float] | None = None
    # If the number of components was inferred: that number in each draw (n_chains, n_draws), and
    # the probability of each number from zero.
    n_components_trace: Array | None = None
    n_components_probabilities: Array | None = None

    def means(self) -> Parameters:
        """Return each parameter's mean over the draws of the best chains."""
        return {
            name: values.mean(axis=1)[self.best_chains].mean(axis=0)
            for name, values in self.draws.items()
        }


@dataclass(frozen=True)
class PredictionDraws:
    """The model's parameters from which a fit predicts. Each array has a first axis of draws."""

    relabelled: Parameters  # from the best mode, for what depends on the components' labels
    unlabelled: Parameters  # from all chains and all numbers of components, for the density
    maximum: Parameters  # the likelihood's maximum, as a single draw
    n_first: int  # the number of draws that suffice for a typical row: see ``Predictor``

    @classmethod
    def of_point(cls, draw: Parameters) -> "PredictionDraws":
        """Return the prediction draws of a point estimate, which is given as a single draw."""
        return cls(relabelled=draw, unlabelled=draw, maximum=draw, n_first=1)


@dataclass(frozen=True)
class Result:
    """Everything that a fitted mixture knows. It holds no training row."""

    encoder: Encoder
    model: Model
    constants: Constants | None
    prediction_draws: PredictionDraws
    estimates: Parameters  # reported: the posterior means, or the point estimate
    posterior: Posterior | None  # with reported draws; None for a point estimate
    is_empty: Array  # (n_components,): marks the components that win no training row
    is_redundant: Array  # (n_components,): marks the components that share one group of rows
    converged: bool = True
    n_iter: int = 0
    n_training_rows: float = 0.0  # the sum of their counts
    n_weighted_rows: int = 0  # the number of training rows, if they had weights other than one
    has_null: bool = False  # whether component 0 is a fixed null distribution
    coefficient_labels: tuple[str, ...] = ()  # what each entry of ``coef`` is, with covariates

    @property
    def weights(self) -> Array:
        """The estimated weight of each component, any null included."""
        return self.estimates["weights"]

    @property
    def n_components(self) -> int:
        """The number of components, without any null."""
        return self.weights.size - 1 if self.has_null else self.weights.size

    @property
    def means_are_probabilities(self) -> bool:
        """Whether the parameter ``means`` holds the probabilities of yes/no answers."""
        return isinstance(self.encoder.coding, BinaryCoding)

    @functools.cached_property
    def layout(self) -> ColumnLayout | TableLayout:
        """The map between the model's parameters and the reported parameters."""
        example = select(self.prediction_draws.relabelled, 0)
        schema = self.encoder.schema
        if schema is None:
            return ColumnLayout(self.encoder, self.model, self.constants, example)
        features = self.encoder.columns.as_text()
        return TableLayout(
            schema, features, self.model, list(example), self.constants, self.coefficient_labels
        )

    def predictor(self, draws: Parameters) -> Predictor:
        """Return a predictor that starts with as many of some draws as a typical row needs."""
        return Predictor(self.model, draws, self.prediction_draws.n_first)

    def density_predictor(self) -> Predictor:
        """Return the predictor of whatever needs no component labels, from all chains' draws."""
        return self.predictor(self.prediction_draws.unlabelled)

    def with_constants(self, predictor: Predictor) -> list[Predictor]:
        """Return a predictor of the fitted columns, followed by that of any constant columns."""
        return [predictor] if self.constants is None else [predictor, self.constants.predictor]

    def require_posterior(self, purpose: str) -> Posterior:
        """Return the posterior, or raise an error that names the method which needs it."""
        if self.posterior is None:
            raise ValueError(explain_missing_posterior(purpose))
        return self.posterior

    def all_draws(self, purpose: str) -> Parameters:
        """Return the model's parameters in every draw of the posterior, chain after chain."""
        draws = self.require_posterior(purpose).draws
        joined = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
        return self.layout.retrieve(joined)

    def best_draws(self, purpose: str, max_draws: int) -> Parameters:
        """Return the model's parameters in up to ``max_draws`` draws, evenly from the best mode."""
        posterior = self.require_posterior(purpose)
        chain_length = posterior.draws["weights"].shape[1]
        best = np.flatnonzero(posterior.best_chains.repeat(chain_length))
        return select(self.all_draws(purpose), best[evenly_spaced(best.size, max_draws)])

    def edge_masses(self) -> Array:
        """Return the estimated point mass on each edge of each column, (2, n_features)."""
        masses = np.zeros((2, self.encoder.columns.count))
        parts = [(self.model, self.layout.retrieve(self.estimates))]
        if self.constants is not None:
            parts.append((self.constants.model, self.constants.parameters))
        for model, parameters in parts:
            for group in model.groups:
                masses[:, group.columns] = group.own(parameters).get("edge_masses", 0.0)
        return masses


def explain_missing_posterior(purpose: str) -> str:
    """Return the error message for a method or an attribute that a point estimate lacks."""
    return (
        f"{purpose} needs a posterior, and this mixture holds a point estimate. "
        "Fit it with algorithm='mcmc'."
    )
