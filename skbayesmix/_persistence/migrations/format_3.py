"""From format 3, in which a fitted mixture had many private attributes in place of one result."""

import re
from typing import Any

import numpy as np

from skbayesmix._data.reading import integer_format
from skbayesmix._data.table import BOOLEAN, LISTED_CATEGORY, NUMBER, TEXT
from skbayesmix._model.weights.covariate_distribution import CovariateDistribution
from skbayesmix._persistence.plain_values import TYPE_KEY, to_plain
from skbayesmix._typing import Array

_CLASS_OF_TABLE_FAMILY = {
    "categorical": "CategoricalFamily",
    "count": "CountFamily",
    "student": "StudentFamily",
    "beta": "BetaFamily",
    "bivariate_beta": "BivariateBetaFamily",
    "generalized_gaussian": "GeneralizedGaussianFamily",
    "stable": "StableFamily",
}
# A parameter that tells a mixture of one family from those further down, and its family's class.
_CLASS_BY_PARAMETER = {
    "binarize": "BernoulliFamily",
    "prior_strength": "BivariateBetaFamily",
    "parameterization": "StableFamily",
    "shape": "GeneralizedGaussianFamily",
    "shape_prior": "BetaFamily",
    "resolution": "PValueFamily",
}
_REPLACED_ATTRIBUTES = """
    posterior_ _family_fields _groups _constants _covariates _columns_ _coding_ _edge_widths_
    _component_draws _mixture_draws _maximum _evidence_ _empty _twins _n_weighted_rows _steps
    _shared_columns _shared_coding _shared_edge_widths
""".split()  # noqa: SIM905


def _typed(class_name: str, /, **fields: Any) -> dict[str, Any]:
    """Return the plain form of an instance of a stored class: see ``plain_values``."""
    return {TYPE_KEY: class_name, **fields}


def _column_names(state: dict[str, Any]) -> dict[str, Any]:
    """Return the ``ColumnNames`` of a fitted estimator."""
    names = state.get("feature_names_in_")
    count = state["n_features_in_"]
    return _typed("ColumnNames", count=count, names=None if names is None else tuple(names))


def _count_training_rows(state: dict[str, Any]) -> float:
    """Return the number of a mixture's training rows. Format 3 did not keep their weights."""
    return float(len(state.get("labels_", ())))


def _family_class(state: dict[str, Any]) -> str:
    """Return the name of the family's class, for a mixture of one family."""
    return next(name for parameter, name in _CLASS_BY_PARAMETER.items() if parameter in state)


def _group(class_name: str, fields: dict[str, Any], columns: Any, prefix: str = "") -> dict:
    """Return a ``Group`` of some columns, given its family's class and fields."""
    return _typed("Group", family=_typed(class_name, **fields), columns=columns, prefix=prefix)


def _groups_of_table(stored: list[tuple]) -> tuple[dict, ...]:
    """Return the groups of a table, each stored as (family's name, fields, columns, prefix)."""
    return tuple(_group(_CLASS_OF_TABLE_FAMILY[name], *rest) for name, *rest in stored)


def _describe_column_type(library: str, name: str, levels: list[Any]) -> dict[str, Any]:
    """Return a schema's description of a column, of which format 3 kept only its type's name."""
    has_text = any(isinstance(level, str) for level in levels)
    if has_text:
        kind = TEXT
    elif "bool" in name.lower() or any(isinstance(level, bool) for level in levels):
        kind = BOOLEAN
    else:
        kind = NUMBER
    is_category = name in ("category", "ordered category", "Enum")
    dtype: dict[str, Any]
    if is_category and levels and library == "polars":
        kind = LISTED_CATEGORY
        dtype = {"name": name, "arguments": [levels]}
    elif is_category and levels:
        kind = LISTED_CATEGORY
        categories = {"values": levels, "dtype": {"name": "str" if has_text else "object"}}
        dtype = {"categories": categories, "ordered": name != "category"}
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


def _schema(state: dict[str, Any]) -> dict[str, Any]:
    """Return the ``Schema`` of a table, whose levels were learned without regard to case."""
    fields = dict(state["_columns_"]["schema"])
    library = fields.pop("container")
    column_types = tuple(
        _describe_column_type(library, name, fields["levels"].get(j, []))
        for j, name in enumerate(fields.pop("dtypes"))
    )
    return _typed("Schema", **fields, library=library, column_types=column_types, ignores_case=True)


def _encoder(state: dict[str, Any], estimator_name: str) -> dict[str, Any]:
    """Return the ``Encoder`` of a fitted mixture."""
    family_class = None if "families" in state else _family_class(state)
    if family_class is None:
        kind = "table"
        coding = _schema(state)
    elif family_class == "BernoulliFamily":
        kind = "answers"
        coding = _typed("BinaryCoding", **state["_coding_"], is_strict=state["binarize"] is None)
    else:
        kind = "numbers"
        coding = _typed("PValueCoding" if family_class == "PValueFamily" else "PlainNumbers")
    rules = _typed(
        "InputRules",
        estimator_name=estimator_name,
        kind=kind,
        allows_nan=family_class not in ("BivariateBetaFamily", "StableFamily"),
        allows_sparse=family_class == "BernoulliFamily",
    )
    n_features = state["n_features_in_"]
    units = _typed(
        "Units",
        resolution=np.array(state.get("resolution_", np.zeros(n_features))),
        support=np.array(state.get("support_", np.tile([[-np.inf], [np.inf]], n_features))),
        edge_widths=np.full((2, n_features), np.nan),  # only a new fit needs them
    )
    return _typed(
        "Encoder",
        rules=rules,
        columns=_column_names(state),
        coding=coding,
        units=units,
        empty_columns=np.empty(0, dtype=int),
        has_sampling_weights=state["weight_type"] == "sampling",
    )


def _logit_weights(state: dict[str, Any]) -> dict[str, Any]:
    """Return the ``LogitWeights`` of a table with covariates.

    Format 3 kept training rows to sample from, which are now summarised. It also had a coefficient
    for rows with gaps, which stays in ``coef_`` but acts on no row.
    """
    stored = state["_covariates"]
    fields = dict(stored["fields"])
    if fields.pop("has_missing"):
        fields["centres"] = np.r_[fields["centres"][:-1], 0.0]
    counts = stored["chances"] * _count_training_rows(state)
    is_sampling = state["weight_type"] == "sampling"
    n_rows = np.ones(counts.size) if is_sampling else np.ceil(counts.round(6))
    distribution = CovariateDistribution.learn(stored["values"], counts, n_rows, fields["n_levels"])
    covariates = _typed("Covariates", **fields)
    return _typed("LogitWeights", covariates=covariates, distribution=to_plain(distribution))


def _model(state: dict[str, Any]) -> dict[str, Any]:
    """Return the ``Model`` of a fitted mixture's columns that vary."""
    if "families" not in state:
        constants = state.get("_constants")
        columns = slice(None) if constants is None else constants["others"]
        group = _group(_family_class(state), state["_family_fields"], columns)
        return _typed("Model", groups=(group,))
    groups = _groups_of_table(state["_groups"])
    if state.get("_covariates") is None:
        return _typed("Model", groups=groups)
    return _typed("Model", groups=groups, weights=_logit_weights(state))


def _constant_numbers(
    state: dict[str, Any], groups: tuple[dict, ...], parameters: dict[str, Array]
) -> dict[str, Any]:
    """Return the ``ConstantNumbers`` of some constant groups, by which other values are scored."""
    columns = [np.empty(0, dtype=int)]
    values = [np.empty(0)]
    resolution = [np.empty(0)]
    for group in groups:
        fields = group["family"]
        if "resolution" not in fields:  # a discrete family
            continue
        if "centre" in fields:
            values.append(fields["centre"])
        else:
            is_on_edge = fields["edge_shares"] > 0
            means = parameters[f"{group['prefix']}means"][0]
            values.append(np.select(list(is_on_edge), list(fields["support"]), means))
        columns.append(group["columns"])
        resolution.append(fields["resolution"])
    constants = np.concatenate(values)
    widths = np.concatenate(resolution)
    is_given = state.get("resolution") is not None or "_shared_columns" in state
    return _typed(
        "ConstantNumbers",
        columns=np.concatenate(columns),
        values=constants,
        tolerances=np.maximum(widths / 2, np.finfo(np.float32).eps * np.abs(constants)),
        steps=np.where(is_given & (widths > 0), widths, np.maximum(np.abs(constants), 1.0)),
        log_odds=np.full(constants.size, -np.log(_count_training_rows(state) + 1)),
    )


def _constants(state: dict[str, Any]) -> dict[str, Any] | None:
    """Return the ``Constants`` of a fitted mixture, or None if no column was constant."""
    stored = state.get("_constants")
    if stored is None:
        return None
    if "families" in state:
        groups = _groups_of_table(stored["groups"])
    else:  # the constant columns of a bivariate beta mixture are independent betas
        family_class = _family_class(state).removeprefix("Bivariate")
        groups = (_group(family_class, stored["fields"], stored["columns"]),)
    return _typed(
        "Constants",
        model=_typed("Model", groups=groups),
        parameters=stored["parameters"],
        numbers=_constant_numbers(state, groups, stored["parameters"]),
    )


def _posterior(state: dict[str, Any]) -> dict[str, Any] | None:
    """Return the ``Posterior`` of a fitted mixture, or None for a point estimate."""
    if "posterior_" not in state:
        return None
    return _typed(
        "Posterior",
        draws=state["posterior_"],
        best_chains=state["best_chains_"],
        evidence=state.get("_evidence_"),
        n_components_trace=state.get("n_components_trace_"),
        n_components_probabilities=state.get("n_components_posterior_"),
    )


def _result(state: dict[str, Any], estimator_name: str) -> dict[str, Any]:
    """Return the ``Result`` of a fitted mixture."""
    relabelled = state["_component_draws"]
    unlabelled = state["_mixture_draws"]
    prediction_draws = _typed(
        "PredictionDraws",
        relabelled=relabelled,
        unlabelled=unlabelled,
        maximum=state["_maximum"],
        n_first=max(len(relabelled["weights"]), len(unlabelled["weights"])),
    )
    labels_by_parameter = state.get("parameter_labels_", {})
    names = ["weights", *labels_by_parameter] if "families" in state else list(relabelled)
    return _typed(
        "Result",
        encoder=_encoder(state, estimator_name),
        model=_model(state),
        constants=_constants(state),
        prediction_draws=prediction_draws,
        estimates={name: np.array(state[f"{name}_"]) for name in names},
        posterior=_posterior(state),
        is_empty=state["_empty"],
        is_redundant=state["_twins"],
        converged=state["converged_"],
        n_iter=state["n_iter_"],
        n_training_rows=_count_training_rows(state),
        n_weighted_rows=state.get("_n_weighted_rows", 0),
        has_null="null_share_" in state,
        coefficient_labels=tuple(labels_by_parameter.get("coef", ())),
    )


def migrate(state: dict[str, Any], estimator_name: str) -> None:
    """Change a state of format 3 into one of format 4."""
    if "weights_" in state:  # a fitted mixture
        state["_result_"] = _result(state, estimator_name)
    if "null_share_" in state:
        state["_adjustment_"] = state["_steps"]
    for name in _REPLACED_ATTRIBUTES:
        state.pop(name, None)
    if "results_" in state:  # a fitted search; format 2 had only the criterion that chose
        state.setdefault("_statistics_", {})
    if "estimators_" in state:  # a fitted classifier
        state["_columns_"] = _column_names(state)
        state["_constant_columns_"] = np.empty(0, dtype=int)
