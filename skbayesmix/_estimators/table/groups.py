"""From a table's schema and rows to the units and the groups of its model."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from skbayesmix._checks import check_memory, check_values
from skbayesmix._data.schema import WITH_LEVELS, Schema, position_of
from skbayesmix._data.support import choose_support
from skbayesmix._data.training import TrainingRows
from skbayesmix._data.units import Units
from skbayesmix._estimators.one_family import units_with_resolution
from skbayesmix._model.families.entry import GroupRows
from skbayesmix._model.model import Group
from skbayesmix._model.registry import FAMILIES
from skbayesmix._model.rows import Rows

_USUAL_MATRICES = 20  # the information matrices that all components and workspaces hold together


def _by_position(schema: Schema, parameter: str, given: Mapping) -> dict[int, Any]:
    """Return a parameter that is a dict by column, with the columns' positions as its keys."""
    return {position_of(schema.labels, key, parameter): value for key, value in given.items()}


def given_units(schema: Schema, training: TrainingRows, resolution: Any, support: Any) -> Units:
    """Return the units that the parameters ``resolution`` and ``support`` give a table."""
    if isinstance(resolution, Mapping):
        units = Units.unknown(training.columns.count)
        for j, step in _by_position(schema, "resolution", resolution).items():
            units.resolution[j] = check_values("resolution", step, (), 0)
    else:
        units = units_with_resolution(resolution, training.columns)

    bounded = schema.columns_of(*(name for name, entry in FAMILIES.items() if entry.is_bounded))
    rule_of_column = {}
    if isinstance(support, Mapping):
        rule_of_column = _by_position(schema, "support", support)
        support = "auto"
    elif not bounded:  # no column needs the parameter, which is then only checked
        no_values = training._replace(values=np.full((1, 1), np.nan), counts=None)
        choose_support(support, no_values, np.zeros(1, int))
    for j in schema.empty_columns:
        rule_of_column.pop(j, None)
    unbounded = set(rule_of_column) - set(bounded)
    if unbounded:
        raise ValueError(
            f"support names the column {schema.labels[min(unbounded)]!r}, which has none. Give it "
            "the family 'beta' or 'bivariate_beta'."
        )
    others = np.array([j for j in bounded if j not in rule_of_column], dtype=int)
    units.support[:, others] = choose_support(support, training, others)
    for j, rule in rule_of_column.items():
        units.support[:, [j]] = choose_support(rule, training, np.array([j]))
    return units


def _gather_columns(schema: Schema) -> list[tuple[str, list[int]]]:
    """Return each group's family and columns, in the order of the groups' first columns.

    The independent columns of one family form one group. Columns of levels do so only if they have
    equally many levels, and each tuple of dependent columns is a group of its own.
    """
    columns_by_key: dict[tuple[str, int], list[int]] = defaultdict(list)
    for name, columns in schema.choices:
        if name in WITH_LEVELS:
            key = ("categorical", len(schema.levels[columns[0]]))
        elif FAMILIES[name].is_joint:
            key = (name, columns[0])
        else:
            key = (name, 0)
        columns_by_key[key] += columns
    return [(name, columns) for (name, _), columns in columns_by_key.items()]


def _categorical_options(
    schema: Schema, columns: list[int], counts_classes: bool
) -> dict[str, Any]:
    """Return the options of a categorical group, and refuse more levels than fit in memory."""
    n_levels = len(schema.levels[columns[0]])
    levels = f"The {n_levels:,} levels of column {schema.labels[columns[0]]!r}"
    check_memory(_USUAL_MATRICES * len(columns) * n_levels**2, levels, "Merge the rare ones.")
    is_bernoulli = np.isin(columns, schema.columns_of("bernoulli"))
    return {"n_levels": n_levels, "is_bernoulli": is_bernoulli, "counts_classes": counts_classes}


def learn_groups(
    schema: Schema, rows: Rows, units: Units, has_correlations: bool, counts_classes: bool
) -> tuple[Group, ...]:
    """Learn the family of each group of a table from its distinct rows, and return the groups.

    ``counts_classes`` says that the number of components is inferred under a prior.
    """
    groups: list[Group] = []
    for name, columns in _gather_columns(schema):
        options: dict[str, Any] = {}
        if name == "categorical":
            options = _categorical_options(schema, columns, counts_classes)
        elif name == "student":
            options = {"is_full": has_correlations}
        is_whole_table = columns == list(range(len(schema.labels)))
        group_rows = GroupRows(
            values=rows.values if is_whole_table else rows.values[:, columns],
            counts=rows.counts,
            resolution=units.resolution[columns],
            support=units.support[:, columns],
            edge_widths=units.edge_widths[:, columns],
        )
        family, order = FAMILIES[name].learn_for_fit(group_rows, **options)
        positions = np.array(columns) if order is None else np.array(columns)[order]
        groups.append(Group(family, positions, prefix=f"{len(groups)}:"))
    return tuple(groups)
