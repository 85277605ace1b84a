"""From format 1, which scored all values as points and had one prior on K for each mixture."""

from typing import Any

import numpy as np

# The smallest gap between n exact values is about their spread over n squared. It is this many
# times that in one data set of a million.
_COARSE_GAP = 50.0
_SPREADS_PER_SUPPORT = 4.0  # gives a bounded column a typical spread


def _treat_rounded_values_as_intervals(state: dict[str, Any]) -> None:
    """Keep a column's resolution only if the column was rounded, and give the edges their widths.

    Format 1 kept the smallest gap of every column as its resolution, on a grid or not.
    """
    fields = dict(state.get("_family_fields", {}))
    if "resolution" not in fields:
        return
    gaps = fields["resolution"]
    is_bounded = "offsets" in fields
    width = np.ptp(fields["support"], axis=0) if is_bounded else None
    spread = fields["spread"] if width is None else width / _SPREADS_PER_SUPPORT
    is_rounded = len(state.get("labels_", ())) ** 2 * (gaps / spread) > _COARSE_GAP
    steps = np.where(is_rounded | (state["resolution"] is not None), gaps, 0.0)
    fields["resolution"] = steps
    if width is None:
        fields["smallest_gap"] = gaps
    else:  # a value on an edge was moved to the middle of what is now its interval
        fields["edge_widths"] = np.where(steps > 0, steps / width / 2, 2 * fields.pop("offsets"))
        fields["edge_shares"] = np.zeros_like(fields["edge_widths"])
        if "shape_prior" in fields:
            state["edge_masses_"] = fields["edge_shares"].copy()
    state["_family_fields"] = fields


def _add_prior_on_components(state: dict[str, Any]) -> None:
    """Give a mixture the parameter that names the prior on K with which it was fitted."""
    if "binarize" in state:
        state["n_components_prior"] = "dirichlet_process"
    elif "max_components" in state:
        state["n_components_prior"] = "uniform"
    else:
        state["n_components_prior"] = "geometric"
    state.setdefault("max_components", 10)


def migrate(state: dict[str, Any], estimator_name: str) -> None:
    """Change a state of format 1 into one of format 2."""
    _treat_rounded_values_as_intervals(state)
    if "weight_concentration_prior" in state:  # a mixture
        _add_prior_on_components(state)
        if "weights_" in state:  # format 1 marked no redundant components
            state["_twins"] = np.zeros(state["weights_"].size, dtype=bool)
    if "binarize" in state:
        state["compress"] = True
