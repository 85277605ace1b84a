"""Orders the components of a fit, and builds its result."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._data.encoder import Encoder
from skbayesmix._estimators.fitting.inference import Inference
from skbayesmix._estimators.fitting.preparation import PreparedFit
from skbayesmix._model.model import Model
from skbayesmix._results.prediction import memberships_under
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._results.result import PredictionDraws, Result
from skbayesmix._typing import Array, Parameters


class Ordering(NamedTuple):
    """The order in which a fit's components are reported."""

    order: Array  # (n_components,): the index, in the draws, of each reported component
    is_empty: Array  # (n_components,): marks the reported components that win no training row
    labels: Array  # (n_rows,): each training row's most probable reported component


def order_components(inference: Inference, values: Any, counts: Array | None) -> Ordering:
    """Order the components by their centres, with any null first and those that win no row last.

    ``values`` are the training rows (n_rows, n_features), and ``counts`` their weights.
    """
    model = inference.model
    draws = inference.prediction_draws
    weights = inference.estimates["weights"]
    n_nulls = 1 if inference.has_null else 0
    centres = model.centres(inference.estimates)
    by_centre = np.r_[:n_nulls, n_nulls + np.argsort(centres[n_nulls:], kind="stable")]
    predictor = Predictor(model, draws.relabelled, draws.n_first)
    # A tie goes to the first in this order, which stays first when the empty ones move back.
    labels = memberships_under(predictor, model.encode(values), weights)[:, by_centre].argmax(
        axis=1
    )
    is_empty = np.bincount(labels, counts, weights.size) == 0
    is_empty[:n_nulls] = False
    empty_last = np.argsort(is_empty, kind="stable")
    return Ordering(by_centre[empty_last], is_empty[empty_last], np.argsort(empty_last)[labels])


def _reordered(parameters: Parameters, model: Model, order: Array, axis: int) -> Parameters:
    """Return parameters with their components, which lie on ``axis``, in another order."""
    shared_names = model.shared_names
    return {
        name: values if name in shared_names else values.take(order, axis)
        for name, values in parameters.items()
    }


def _in_reported_form(result: Result) -> Result:
    """Return a result whose estimates and posterior draws are no longer the model's, but users'."""
    posterior = result.posterior
    if posterior is not None:
        draws = result.layout.report(posterior.draws)
        if result.has_null:
            draws = draws | {"null_share": draws["weights"][..., 0].copy()}
        posterior = replace(posterior, draws=draws)
    return replace(result, estimates=result.layout.report(result.estimates), posterior=posterior)


def make_result(prepared: PreparedFit, inference: Inference, ordering: Ordering) -> Result:
    """Return the result of a fit, with its components in order and its parameters as reported."""
    model = inference.model
    order = ordering.order
    relabelled = _reordered(inference.prediction_draws.relabelled, model, order, axis=1)
    posterior = inference.posterior
    if posterior is not None:
        posterior = replace(posterior, draws=_reordered(posterior.draws, model, order, axis=2))
    is_weighted = prepared.sample_weight is not None and np.any(prepared.training.counts != 1)
    result = Result(
        encoder=prepared.encoder,
        model=model,
        constants=prepared.constants,
        prediction_draws=replace(inference.prediction_draws, relabelled=relabelled),
        estimates=_reordered(inference.estimates, model, order, axis=0),
        posterior=posterior,
        is_empty=ordering.is_empty,
        is_redundant=inference.is_redundant[order],
        converged=inference.convergence_warning is None,
        n_iter=inference.n_iter,
        n_training_rows=float(prepared.problem.rows.counts.sum()),
        n_weighted_rows=prepared.table.shape[0] if is_weighted else 0,
        has_null=inference.has_null,
        coefficient_labels=prepared.coefficient_labels,
    )
    return _in_reported_form(result)


def result_of_parameters(
    encoder: Encoder, model: Model, parameters: Parameters, has_null: bool = False
) -> Result:
    """Return the result of a mixture whose parameters were given, with an axis of components."""
    result = Result(
        encoder=replace(encoder, units=encoder.units.completed_by(model.groups)),
        model=model,
        constants=None,
        prediction_draws=PredictionDraws.of_point(select(parameters, None)),
        estimates=parameters,
        posterior=None,
        is_empty=parameters["weights"] == 0,
        is_redundant=np.zeros(parameters["weights"].size, dtype=bool),
        has_null=has_null,
    )
    return _in_reported_form(result)
