"""Export to ArviZ."""

from typing import Any

from skbayesmix._checks import check_memory
from skbayesmix._extras import require
from skbayesmix._model.rows import Encoded, are_whole
from skbayesmix._results.predictive import Predictor
from skbayesmix._results.summary import EDGES, Axis
from skbayesmix._typing import Array, Parameters


def pointwise_log_likelihood(
    predictor: Predictor, Z: Encoded, weights: Array, are_counts: bool
) -> Array:
    """Return it for each draw and row. Whole counts repeat a row, and other weights scale it."""
    are_repeats = are_counts and are_whole(weights)
    size = predictor.draws.size * (weights.sum() if are_repeats else len(Z))
    check_memory(size, "The pointwise log-likelihood", "Pass fewer rows, or use waic.")
    values = predictor.each_log_density(Z)
    values += predictor.model.log_jacobian(Z)
    return values.repeat(weights.astype(int), axis=1) if are_repeats else values * weights


def to_arviz(posterior: Parameters, axes: dict[str, Axis], log_likelihood: Array | None) -> Any:
    """Return an ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x."""
    arviz = require("arviz", "to_arviz", "arviz")
    coords: dict[str, list] = {"component": list(range(posterior["weights"].shape[2]))}
    dims = {"weights": ["component"]}
    for name, axis in axes.items():
        coords[axis.name], dims[name] = axis.labels, ["component"] * (not axis.is_shared)
        if axis.is_shared and posterior[name].ndim > 3:
            coords["edge"], dims[name] = list(EDGES), ["edge"]
        dims[name].append(axis.name)
    groups = {"posterior": {name: values.copy() for name, values in posterior.items()}}
    if log_likelihood is not None:
        groups["log_likelihood"], dims["X"] = {"X": log_likelihood}, ["row"]
    # ArviZ 0.x accepts the call meant for 1.x and returns nonsense, so trying it is no test.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
