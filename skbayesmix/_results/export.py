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
    """Return each row's log-likelihood under each draw, (n_draws, n_rows), in the data's units.

    If the rows' ``weights`` are counts (``are_counts``) and whole numbers, each row is repeated
    that many times. Any other weights multiply the rows' log-likelihoods.
    """
    are_repeats = are_counts and are_whole(weights)
    n_entries = predictor.draws.size * (weights.sum() if are_repeats else len(Z))
    check_memory(n_entries, "The pointwise log-likelihood", "Pass fewer rows, or use waic.")
    values = predictor.log_density_by_draw(Z)
    values += predictor.model.log_jacobian(Z)
    return values.repeat(weights.astype(int), axis=1) if are_repeats else values * weights


def to_arviz(posterior: Parameters, axes: dict[str, Axis], log_likelihood: Array | None) -> Any:
    """Return draws as an ``InferenceData`` under ArviZ 0.x, and as a ``DataTree`` under 1.x.

    Each array of ``posterior`` has shape (n_chains, n_draws, ...), and ``axes`` describes the last
    axis of each but the weights. ``log_likelihood`` has shape (n_chains, n_draws, n_rows).
    """
    arviz = require("arviz", "to_arviz", "arviz")
    coords: dict[str, list] = {"component": list(range(posterior["weights"].shape[2]))}
    dims = {"weights": ["component"]}
    for name, axis in axes.items():
        coords[axis.name] = axis.labels
        if not axis.is_shared:
            dims[name] = ["component", axis.name]
        elif posterior[name].ndim > 3:
            coords["edge"] = list(EDGES)
            dims[name] = ["edge", axis.name]
        else:
            dims[name] = [axis.name]
    groups = {"posterior": {name: values.copy() for name, values in posterior.items()}}
    if log_likelihood is not None:
        groups["log_likelihood"] = {"X": log_likelihood}
        dims["X"] = ["row"]
    # ArviZ 0.x accepts the call meant for 1.x and returns nonsense, so the version must decide.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
