"""From format 2, which took all weights as counts, and had no covariates."""

from typing import Any

import numpy as np


def _gather_binary_coding(state: dict[str, Any]) -> None:
    """Give a Bernoulli mixture its coding, whose two answers were only in its families."""
    thresholds = state["thresholds_"]
    constants = state.get("_constants")
    levels = np.empty((2, thresholds.size))
    if constants:
        levels[:, constants["others"]] = state["_family_fields"]["levels"]
        levels[:, constants["columns"]] = constants["fields"]["levels"]
    else:
        levels[:] = state["_family_fields"]["levels"]
    is_paired = isinstance(state["binarize"], str) & (levels[0] / 2 + levels[1] / 2 == thresholds)
    state["_coding_"] = {
        "thresholds": thresholds.copy(),
        "levels": levels,
        "is_paired": is_paired,
        "codes": {},
    }


def migrate(state: dict[str, Any], estimator_name: str) -> None:
    """Change a state of format 2 into one of format 3."""
    if "thresholds_" in state:
        _gather_binary_coding(state)
    if "weight_concentration_prior" in state:  # a mixture
        state["weight_type"] = "count"
    if "families" in state:
        state["covariates"] = None
