"""Export to ArviZ."""

from collections.abc import Sequence
from typing import Any

from skbayesmix._extras import require
from skbayesmix._posterior.summary import EDGES, column_labels
from skbayesmix._typing import Array, Parameters


def to_arviz(
    posterior: Parameters,
    shared: Sequence[str],
    features: Sequence[str],
    log_likelihood: Array | None,
) -> Any:
    """Return an ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x."""
    arviz = require("arviz", "to_arviz", "arviz")
    coords = {"component": list(range(posterior["weights"].shape[2])), "feature": list(features)}
    dims = {"weights": ["component"]}
    for name, values in posterior.items():
        if name in shared and values.ndim > 3:
            coords["edge"], dims[name] = list(EDGES), ["edge", "feature"]
        elif name in shared:
            dims[name] = ["feature"]
        elif name != "weights":
            axis = "feature" if values.shape[-1] == len(features) else "part"
            coords[axis], dims[name] = column_labels(values, features), ["component", axis]
    groups = {"posterior": {name: values.copy() for name, values in posterior.items()}}
    if log_likelihood is not None:
        groups["log_likelihood"], dims["X"] = {"X": log_likelihood}, ["row"]
    # ArviZ 0.x accepts the call meant for 1.x and returns nonsense, so trying it is no test.
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, coords=coords, dims=dims)
    return arviz.from_dict(groups, coords=coords, dims=dims)
