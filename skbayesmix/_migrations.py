"""Brings the state of an estimator that was saved in an earlier format up to date."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from skbayesmix._data.reading import integer_format
from skbayesmix._data.table import BOOLEAN, LISTED_CATEGORY, NUMBER, TEXT
from skbayesmix._model.weights.covariate_distribution import CovariateDistribution
from skbayesmix._typing import Array

# The smallest gap between n exact values is about their spread over n squared. It is this many
# times that in one data set of a million.
_COARSE_GAP = 50.0
_SPREADS_PER_SUPPORT = 4.0


def _values_stand_for_cells(state: dict[str, Any]) -> None:
    """Format 1 scored points. It kept a resolution for every column, on a grid or not."""
    if "resolution" not in (fields := dict(state.get("_family_fields", {}))):
        return
    gaps, is_bounded = fields["resolution"], "offsets" in fields
    width = np.ptp(fields["support"], axis=0) if is_bounded else None
    spread = fields["spread"] if width is None else width / _SPREADS_PER_SUPPORT
    is_rounded = len(state.get("labels_", ())) ** 2 * (gaps / spread) > _COARSE_GAP
    steps = fields["resolution"] = gaps * (is_rounded | (state["resolution"] is not None))
    if width is None:
        fields["smallest_gap"] = gaps
    else:  # a value on an edge was moved to the middle of what is now its cell
        fields["edge_widths"] = np.where(steps > 0, steps / width / 2, 2 * fields.pop("offsets"))
        fields["edge_shares"] = np.zeros_like(fields["edge_widths"])
        if "shape_prior" in fields:
            state["edge_masses_"] = fields["edge_shares"].copy()
    state["_family_fields"] = fields


def _size_has_a_prior(state: dict[str, Any]) -> None:
    """Format 1 had one prior on K for each mixture that could infer it, and marked no twins."""
    if "weight_concentration_prior" not in state:
        return
    prior = "uniform" if "max_components" in state else "geometric"
    state["n_components_prior"] = "dirichlet_process" if "binarize" in state else prior
    state.setdefault("max_components", 10)
    if "weights_" in state:
        state["_twins"] = np.zeros(state["weights_"].size, dtype=bool)


def _from_format_1(state: dict[str, Any]) -> None:
    _values_stand_for_cells(state)
    _size_has_a_prior(state)
    if "binarize" in state:
        state["compress"] = True


def _coding_is_kept(state: dict[str, Any]) -> None:
    """The two answers of a Bernoulli mixture's columns were only in its families."""
    thresholds, constants = state["thresholds_"], state.get("_constants")
    levels = np.empty((2, thresholds.size))
    levels[:, constants["others"] if constants else slice(None)] = state["_family_fields"]["levels"]
    if constants:
        levels[:, constants["columns"]] = constants["fields"]["levels"]
    is_paired = isinstance(state["binarize"], str) & (levels[0] / 2 + levels[1] / 2 == thresholds)
    fields = {"thresholds": thresholds.copy(), "levels": levels, "is_paired": is_paired}
    state["_coding_"] = fields | {"codes": {}}


def _from_format_2(state: dict[str, Any]) -> None:
    """Format 2 took all weights as counts, and had no covariates."""
    if "thresholds_" in state:
        _coding_is_kept(state)
    if "weight_concentration_prior" in state:
        state["weight_type"] = "count"
    if "families" in state:
        state["covariates"] = None


def _describe_constant_numbers(groups: list[tuple], state: dict[str, Any]) -> dict[str, Array]:
    """Return the fields of ``ConstantNumbers``, given each group's fields, columns and means."""
    columns, values, resolution = [np.empty(0, dtype=int)], [np.empty(0)], [np.empty(0)]
    for fields, own_columns, means in groups:
        if "resolution" not in fields:  # a discrete family
            continue
        if "centre" in fields:
            values.append(fields["centre"])
        else:
            is_on_edge = fields["edge_shares"] > 0
            values.append(np.select(list(is_on_edge), list(fields["support"]), means[0]))
        columns.append(own_columns)
        resolution.append(fields["resolution"])
    constants, widths = np.concatenate(values), np.concatenate(resolution)
    is_given = state.get("resolution") is not None or "_shared_columns" in state
    return {
        "columns": np.concatenate(columns),
        "values": constants,
        "tolerances": np.maximum(widths / 2, np.finfo(np.float32).eps * np.abs(constants)),
        "steps": np.where(is_given & (widths > 0), widths, np.maximum(np.abs(constants), 1.0)),
        "log_odds": np.full(constants.size, -np.log(state["_n_training_rows"] + 1)),
    }


def _constants_allow_other_values(state: dict[str, Any]) -> None:
    """Format 3 scored any other value of a constant column by that column's narrow distribution."""
    constants = state.setdefault("_constants", None)
    if "families" not in state:
        state["_fitted_columns"] = None if constants is None else constants["others"]
    if constants is None:
        return
    parameters = constants["parameters"]
    if "families" in state:
        groups = [
            (fields, columns, parameters.get(f"{prefix}means"))
            for _, fields, columns, prefix in constants["groups"]
        ]
    else:
        groups = [(constants["fields"], constants["columns"], parameters.get("means"))]
    kept = {name: value for name, value in constants.items() if name != "others"}
    state["_constants"] = kept | {"numbers": _describe_constant_numbers(groups, state)}


def _describe_column_type(library: str, name: str, levels: list[Any]) -> dict[str, Any]:
    """Return a schema's description of a column, of which format 3 kept only its type's name."""
    has_text = any(isinstance(level, str) for level in levels)
    is_boolean = "bool" in name.lower() or any(isinstance(level, bool) for level in levels)
    kind = TEXT if has_text else BOOLEAN if is_boolean else NUMBER
    is_category = name in ("category", "ordered category", "Enum")
    dtype: dict[str, Any]
    if is_category and levels and library == "polars":
        kind, dtype = LISTED_CATEGORY, {"name": name, "arguments": [levels]}
    elif is_category and levels:
        categories = {"values": levels, "dtype": {"name": "str" if has_text else "object"}}
        kind, dtype = LISTED_CATEGORY, {"categories": categories, "ordered": name != "category"}
    elif library == "polars":
        is_vague = is_category or name in ("Decimal", "Object")
        plain_name = "String" if has_text else "Float64"
        dtype = {"name": plain_name if is_vague else name, "arguments": []}
    else:
        is_vague = is_category or bool(re.search(r"[(<,]", name))  # which rebuilds no type
        plain_name = "object" if has_text else "float64"
        dtype = {"name": plain_name if is_vague else name}
    integer = re.fullmatch(r"(u?int(8|16|32|64))(\[pyarrow\])?", name.lower())
    number_format = integer_format(integer[1]) if integer else None
    return {"kind": kind, "dtype": dtype, "number_format": number_format}


def _schema_keeps_whole_types(state: dict[str, Any]) -> None:
    schema = dict(state["_columns_"]["schema"])
    library = schema["library"] = schema.pop("container")
    schema["ignores_case"] = True
    schema["column_types"] = tuple(
        _describe_column_type(library, name, schema["levels"].get(j, []))
        for j, name in enumerate(schema.pop("dtypes"))
    )
    state["_columns_"] = state["_columns_"] | {"schema": schema}


def _covariates_hold_no_rows(state: dict[str, Any]) -> None:
    """Format 3 kept training rows to sample from, and had a coefficient for rows with gaps."""
    if (stored := state.setdefault("_covariates", None)) is None:
        return
    fields = dict(stored["fields"])
    if fields.pop("has_missing"):  # the coefficient stays in ``coef_``, but acts on no row
        fields["centres"] = np.r_[fields["centres"][:-1], 0.0]
    counts = stored["chances"] * state["_n_training_rows"]
    n_rows = np.ones(counts.size) if state["_has_sampling_weights"] else np.ceil(counts.round(6))
    distribution = CovariateDistribution.learn(stored["values"], counts, n_rows, fields["n_levels"])
    labels = list(state["parameter_labels_"]["coef"])
    state["_covariates"] = {
        "fields": fields,
        "distribution": distribution._asdict(),
        "labels": labels,
    }


def _from_format_3(state: dict[str, Any]) -> None:
    """Format 3 had class-level defaults, and a mixture kept what its classifier had shared."""
    if "n_features_in_" in state:
        names = state.get("feature_names_in_")
        state["_column_names_"] = None if names is None else list(names)
        state["_columns_with_gaps_"] = np.empty(0, dtype=int)
    if "results_" in state:
        state.setdefault("_statistics_", {})  # format 2 had only the criterion that chose
    if "estimators_" in state:
        state["_constant_columns_"] = np.empty(0, dtype=int)
    if "weights_" in state:
        state.setdefault("_n_weighted_rows", 0)
        state["_n_training_rows"] = float(len(state.get("labels_", ())))
        state["_has_sampling_weights"] = state["weight_type"] == "sampling"
        kept_draws = (state[name]["weights"] for name in ("_component_draws", "_mixture_draws"))
        state["_n_first_draws"] = max(map(len, kept_draws))
        _constants_allow_other_values(state)
    if "families_" in state:
        _schema_keeps_whole_types(state)
        _covariates_hold_no_rows(state)
    for name in ("_shared_columns", "_shared_coding", "_shared_edge_widths"):
        state.pop(name, None)


# Each changes a state of that format into one of the next.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], None]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
}
