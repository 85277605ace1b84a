"""The schema and the model of a table whose parameters are given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from skbayesmix._checks import check_choice
from skbayesmix._data.levels import Level, to_level
from skbayesmix._data.reading import integer_format
from skbayesmix._data.schema import WITH_LEVELS, Choice, Schema
from skbayesmix._data.table import BOOLEAN, NUMBER, TEXT
from skbayesmix._model.model import Group, Model
from skbayesmix._model.registry import FAMILIES
from skbayesmix._typing import Array, Parameters


def _check_levels(given: Any) -> list[Level]:
    """Return a user's levels of a categorical column, and refuse two that count as one."""
    levels = [to_level(level) for level in given]
    if len(set(levels)) < len(levels):
        raise ValueError(f"levels must all differ; got {given!r}.")
    return levels


def _dtype_name(family_name: str, levels: list[Level]) -> str:
    """Return the name of the NumPy type in which a column of some family is sampled."""
    if family_name in WITH_LEVELS:
        return "object" if str in map(type, levels) else str(np.array(levels).dtype)
    return "int64" if family_name == "count" else "float64"


def _column_type(dtype_name: str, levels: list[Level]) -> dict[str, Any]:
    """Return the description that a schema has of a column with some NumPy type and levels."""
    level_types = set(map(type, levels))
    if str in level_types:
        kind = TEXT
    elif bool in level_types:
        kind = BOOLEAN
    else:
        kind = NUMBER
    number_format = integer_format(dtype_name) if dtype_name.startswith("int") else None
    return {"kind": kind, "dtype": {"name": dtype_name}, "number_format": number_format}


def _make_schema(
    labels: list[Any], choices: list[Choice], levels: dict[int, list[Level]]
) -> Schema:
    """Return the schema of a pandas frame if the labels are names, and otherwise of an array."""
    are_names = all(isinstance(label, str) for label in labels) and len({*labels}) == len(labels)
    if not (are_names or labels == list(range(len(labels)))):
        raise ValueError(f"columns must have distinct names, or count from 0; got {labels}.")
    dtypes = [_dtype_name(name, levels.get(j, [])) for name, columns in choices for j in columns]
    if not are_names:  # an array has one type
        dtypes = ["object" if "object" in dtypes else "float64"] * len(labels)
    types = tuple(_column_type(dtype, levels.get(j, [])) for j, dtype in enumerate(dtypes))
    return Schema(tuple(labels), tuple(choices), levels, "pandas" if are_names else "numpy", types)


def given_table(weights: Array, columns: Any) -> tuple[Schema, Model, Parameters]:
    """Check the argument ``columns`` of `TableMixture.from_parameters`.

    Return the table's schema, its model, and the model's parameters with the weights.
    """
    if not (isinstance(columns, Mapping) and columns):
        raise ValueError(f"columns must be a dict of each column's distribution; got {columns!r}.")
    labels: list[Any] = []
    choices: list[Choice] = []
    groups: list[Group] = []
    levels = {}
    parameters = {"weights": weights}
    for key, distribution in columns.items():
        arguments = dict(distribution)
        name = check_choice(f"The family of {key!r}", arguments.pop("family", None), FAMILIES)
        family, of_group = FAMILIES[name].from_parameters(weights, **arguments)
        group_labels = key if type(key) is tuple else (key,)
        n_columns = family.centres(of_group).shape[1]
        if n_columns != len(group_labels):
            raise ValueError(f"columns gives {key!r} the parameters of {n_columns} columns.")
        positions = tuple(range(len(labels), len(labels) + n_columns))
        labels += group_labels
        if name in WITH_LEVELS:
            levels[positions[0]] = _check_levels(arguments["levels"])
        if FAMILIES[name].is_joint:
            choices.append((name, positions))
        else:
            choices += [(name, (j,)) for j in positions]
        prefix = f"{len(groups)}:"
        groups.append(Group(family, np.array(positions), prefix))
        parameters |= {prefix + parameter: values for parameter, values in of_group.items()}
    return _make_schema(labels, choices, levels), Model(tuple(groups)), parameters
