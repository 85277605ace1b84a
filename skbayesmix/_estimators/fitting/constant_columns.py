"""Finds the constant and the empty columns, and takes them out of what is fitted.

The constant columns get one distribution for all components: see ``_results.constants``. An empty
column, in which no training row has a value, gets no distribution at all.
"""

from typing import NamedTuple

import numpy as np

from skbayesmix._data.sample_weights import with_positive_weight
from skbayesmix._data.training import TrainingRows
from skbayesmix._data.units import Units
from skbayesmix._model.families.base import ContinuousFamily, probability_of_new_value
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Encoded, Rows, merge_by
from skbayesmix._results.constants import ConstantNumbers, Constants
from skbayesmix._typing import Array, Parameters

_FLOAT32_ERROR = float(np.finfo(np.float32).eps)  # relative


class Split(NamedTuple):
    """A model's columns, divided into those that vary and those that are constant."""

    groups: tuple[Group, ...]  # of the columns that vary
    rows: Rows  # encoded for those groups
    constants: Constants | None


def _merge_again(groups: tuple[Group, ...], values: Encoded, counts: Array) -> Rows:
    """Merge and sort rows that have lost columns, so that no draw depends on those columns.

    A merged row gets the mean of its rows' scores in the constant columns.
    """
    keys = Model(groups).row_keys(values)
    merged, totals = merge_by(keys, Encoded(values.groups, values.covariates), counts)
    if values.constant_terms is None:
        return Rows(merged, totals)
    sums = merge_by(keys, values.constant_terms, counts * values.constant_terms).counts
    return Rows(Encoded(merged.groups, merged.covariates, sums / totals), totals)


def leave_out_empty(model: Model, rows: Rows, training: TrainingRows) -> tuple[Model, Rows]:
    """Return a model and its encoded rows without the columns that no training row has."""
    groups = list(model.groups)
    values = list(rows.values.groups)
    has_changed = False
    for index, group in enumerate(model.groups):
        positions = group.places(training.columns.count)
        kept = np.flatnonzero(~np.isin(positions, training.empty_columns))
        if kept.size < positions.size:
            family, values[index] = group.family.take(kept, values[index], rows.counts)
            groups[index] = Group(family, positions[kept], group.prefix)
            has_changed = True
    if not has_changed:
        return model, rows
    encoded = Encoded(tuple(values), rows.values.covariates)
    return Model(tuple(groups), model.weights), _merge_again(tuple(groups), encoded, rows.counts)


def _log_odds_on_grid(constants: Constants, units: Units) -> Array:
    """Return the log odds of another value with which a rounded column's probabilities sum to one.

    There is an entry for each of ``constants.numbers``. That of an exact column has no meaning.
    """
    columns = constants.numbers.columns
    values = constants.numbers.values
    resolution = units.resolution[columns]
    one_column_per_row = np.full((columns.size, units.resolution.size), np.nan)
    one_column_per_row[np.arange(columns.size), columns] = values
    with np.errstate(divide="ignore", invalid="ignore"):  # in the exact columns
        probability_of_constant = np.exp(constants.log_density(one_column_per_row)) * resolution
        steps_to_edges = np.rint(np.abs(units.support[:, columns] - values) / resolution)
        # The factors 1 / (k (k + 1)) of ``log_tail`` sum to 1 - 1 / (n + 1) over n steps.
        tail_sums = np.maximum(np.sum(1 - 1 / (steps_to_edges + 1), axis=0), 0.5)
        return np.log(np.maximum(1 / probability_of_constant - 1, _FLOAT32_ERROR) / tail_sums)


def _describe_constants(
    model: Model, parameters: Parameters, training: TrainingRows, given_units: Units
) -> Constants:
    """Return the constant columns, with what the continuous ones need to score other values."""
    continuous = [group for group in model.groups if isinstance(group.family, ContinuousFamily)]
    if not continuous:
        return Constants(model, parameters, ConstantNumbers(np.empty(0, int), *np.empty((4, 0))))
    columns = np.concatenate([group.columns for group in continuous])
    units = given_units.completed_by(model.groups)
    resolution = units.resolution[columns]
    X, counts = with_positive_weight(training.values[:, columns], training.counts)
    values = np.fmin.reduce(X)
    # A constant shows no step of its own, so unless one is given, its size stands for one.
    is_rounded = given_units.resolution[columns] > 0
    probabilities = probability_of_new_value(X, np.ones(len(X)) if counts is None else counts)
    numbers = ConstantNumbers(
        columns=columns,
        values=values,
        tolerances=np.maximum(resolution / 2, _FLOAT32_ERROR * np.abs(values)),
        steps=np.where(is_rounded, resolution, np.maximum(np.abs(values), 1.0)),
        log_odds=np.log(probabilities / (1 - probabilities)),
    )
    if is_rounded.any():
        on_grid = _log_odds_on_grid(Constants(model, parameters, numbers), units)
        numbers = numbers._replace(log_odds=np.where(is_rounded, on_grid, numbers.log_odds))
    return Constants(model, parameters, numbers)


def split_constants(
    model: Model, rows: Rows, training: TrainingRows, given_units: Units, always_left_out: Array
) -> Split:
    """Take the constant columns out of a model and of its encoded rows.

    If all columns are constant they are fitted, except for those at the positions
    ``always_left_out``. A classifier lists there the columns that are constant in all its classes.
    """
    encoded, counts = rows
    positions = [group.places(training.columns.count) for group in model.groups]
    marks = [
        family.are_constant(values)
        for family, values in zip(model.families, encoded.groups, strict=True)
    ]
    if np.concatenate(marks).all():
        marks = [np.isin(of_group, always_left_out) for of_group in positions]
    if np.concatenate(marks).all() or not np.concatenate(marks).any():
        return Split(model.groups, rows, None)

    fitted_groups = []
    fitted_values = []
    constant_groups = []
    constant_values = []
    parameters = {"weights": np.ones(1)}
    for group, columns, values, is_constant in zip(
        model.groups, positions, encoded.groups, marks, strict=True
    ):
        if not is_constant.all():
            family, part = group.family.take(np.flatnonzero(~is_constant), values, counts)
            fitted_groups.append(Group(family, columns[~is_constant], group.prefix))
            fitted_values.append(part)
        if is_constant.any():
            family, part = group.family.take(np.flatnonzero(is_constant), values, counts)
            family, described = family.describe_constants(part, counts)
            prefix = f"constant {group.prefix}" if group.prefix else ""
            constant_groups.append(Group(family, columns[is_constant], prefix))
            constant_values.append(part)
            parameters |= {prefix + name: value for name, value in described.items()}

    constant_model = Model(tuple(constant_groups))
    constants = _describe_constants(constant_model, parameters, training, given_units)
    no_covariates = encoded.covariates[:, :0]
    terms = constants.predictor.log_density(Encoded(tuple(constant_values), no_covariates))
    groups = tuple(fitted_groups)
    fitted_rows = Encoded(tuple(fitted_values), encoded.covariates, terms)
    return Split(groups, _merge_again(groups, fitted_rows, counts), constants)
