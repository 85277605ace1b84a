"""Constant and empty columns, which are left out of the fit.

Fitted in each component, a constant column would favour few and large components, though it says
nothing about any. So all components get one distribution for it, which adds the same to each one's
score. An empty column, in which no training row has a value, gets no distribution at all. Inference
and the private draws know only the other columns; the public attributes have them all.
"""

from typing import Any, NamedTuple

import numpy as np

from skbayesmix._data.inputs import with_positive_weight
from skbayesmix._data.unseen import log_tail
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._model.families.base import ContinuousFamily, Family, probability_of_new_value
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Encoded, Rows, merge_by
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._typing import Array, Parameters

_FLOAT32_ERROR = float(np.finfo(np.float32).eps)  # relative


class ConstantNumbers(NamedTuple):
    """The constant columns of continuous families, each of shape (n_columns,).

    Their narrow distributions describe the constant, but say nothing useful of any other value.
    Another value is as rare as Laplace's rule of succession says, and rarer with its distance.
    """

    columns: Array
    values: Array
    tolerances: Array  # the distance up to which a value is the constant itself
    steps: Array  # the unit of a greater distance
    log_odds: Array  # of another value against the constant, before the factor of ``log_tail``


class Constants(NamedTuple):
    """The constant columns of a fitted mixture, as a mixture of one component."""

    model: Model
    parameters: Parameters
    numbers: ConstantNumbers

    @property
    def predictor(self) -> Predictor:
        """What gives their distribution."""
        return Predictor(self.model, select(self.parameters, None))

    @property
    def columns(self) -> Array:
        """Their positions."""
        return np.concatenate([group.columns for group in self.model.groups])

    def log_density(self, X: Any) -> Array:
        """Return what these columns add to each row's score."""
        columns, values, tolerances, steps, log_odds = self.numbers
        of_other_values: Array | float = 0.0
        if columns.size:
            with np.errstate(over="ignore"):
                distances = np.abs(X[:, columns] - values)
                terms = np.where(distances > tolerances, log_odds + log_tail(distances / steps), 0)
            of_other_values = terms.sum(axis=1)
            if np.any(distances > 0):
                X = X.copy()
                X[:, columns] = np.where(np.isnan(distances), np.nan, values)
        return self.predictor.log_density(self.model.encode(X)) + of_other_values

    def without(self, ignored: Array, X: Any) -> "Constants | None":
        """Return the distribution without some columns, or None if none is left. X has any rows."""
        groups, parameters = [], {"weights": self.parameters["weights"]}
        for group in self.model.groups:
            if (kept := np.flatnonzero(~np.isin(group.columns, ignored))).size:
                Z = group.family.encode(group.select(X[:1]))
                family = group.family.take(kept, Z, np.ones(1))[0]
                groups.append(Group(family, group.columns[kept], group.prefix))
                for name, values in group.own(self.parameters).items():
                    if name != "weights":
                        by_column = values.reshape(*values.shape[:-1], group.columns.size, -1)
                        own = by_column[..., kept, :].reshape(*values.shape[:-1], -1)
                        parameters[group.prefix + name] = own
        is_kept = ~np.isin(self.numbers.columns, ignored)
        numbers = ConstantNumbers(*(field[is_kept] for field in self.numbers))
        return Constants(Model(tuple(groups)), parameters, numbers) if groups else None

    def write_sample(self, X: Array, rng: np.random.Generator) -> None:
        """Draw the values of these columns. A constant number is drawn as itself."""
        draws = select(select(self.parameters, None), np.zeros(len(X), int))
        shared = self.model.shared_names
        rows = {name: v if name in shared else v[:, 0] for name, v in draws.items()}
        self.model.write_sample(rows, X, rng)
        X[:, self.numbers.columns] = self.numbers.values


def _log_odds_on_grid(constants: Constants, group: Group, n_features: int) -> Array:
    """Return the log odds with which the probabilities of a group's rounded columns sum to one."""
    fields, size = vars(group.family), group.columns.size
    values = constants.numbers.values[np.isin(constants.numbers.columns, group.columns)]
    one_at_a_time = np.full((size, n_features), np.nan)
    one_at_a_time[np.arange(size), group.columns] = values
    with np.errstate(divide="ignore", invalid="ignore"):  # in any columns that are not rounded
        of_constant = np.exp(constants.log_density(one_at_a_time)) * fields["resolution"]
        ends = fields.get("support", np.array([[-np.inf], [np.inf]]))
        steps_to_ends = np.rint(np.abs(ends - values) / fields["resolution"])
        tail_sums = np.maximum(np.sum(1 - 1 / (steps_to_ends + 1), axis=0), 0.5)
        return np.log(np.maximum(1 / of_constant - 1, _FLOAT32_ERROR) / tail_sums)


def _describe_constants(
    model: Model, parameters: Parameters, training: TrainingRows, given_resolution: Array | None
) -> Constants:
    """Return the constant columns, with what the continuous ones need to score other values."""
    continuous = [group for group in model.groups if isinstance(group.family, ContinuousFamily)]
    if not continuous:
        return Constants(model, parameters, ConstantNumbers(np.empty(0, int), *np.empty((4, 0))))
    columns = np.concatenate([group.columns for group in continuous])
    resolution = np.concatenate([vars(group.family)["resolution"] for group in continuous])
    X, counts = with_positive_weight(training.values[:, columns], training.counts)
    values = np.fmin.reduce(X)
    tolerances = np.maximum(resolution / 2, _FLOAT32_ERROR * np.abs(values))
    # A constant shows no step of its own, so unless one is given, its size stands for one.
    is_rounded = np.False_ if given_resolution is None else given_resolution[columns] > 0
    steps = np.where(is_rounded, resolution, np.maximum(np.abs(values), 1.0))
    probabilities = probability_of_new_value(X, np.ones(len(X)) if counts is None else counts)
    log_odds = np.log(probabilities / (1 - probabilities))
    numbers = ConstantNumbers(columns, values, tolerances, steps, log_odds)
    constants = Constants(model, parameters, numbers)
    if not is_rounded.any():
        return constants
    n_features = training.values.shape[1]
    on_grid = np.concatenate([_log_odds_on_grid(constants, own, n_features) for own in continuous])
    numbers = numbers._replace(log_odds=np.where(is_rounded, on_grid, log_odds))
    return constants._replace(numbers=numbers)


def _merge_again(groups: tuple[Group, ...], Z: Encoded, counts: Array) -> Rows:
    """Merge and sort rows that have lost columns, so that nothing depends on those columns."""
    keys = Model(groups).row_keys(Z)
    merged, totals = merge_by(keys, Encoded(Z.groups, Z.covariates), counts)
    if Z.constant_terms is None:
        return Rows(merged, totals)
    sums = merge_by(keys, Z.constant_terms, counts * Z.constant_terms).counts
    return Rows(Encoded(merged.groups, merged.covariates, sums / totals), totals)


def split_constants(
    model: Model, rows: Rows, training: TrainingRows, given_resolution: Array | None
) -> tuple[tuple[Group, ...], Constants | None, Rows]:
    """Return the groups to fit, the distribution of the constant columns, and the rows to fit.

    If all columns are constant, they are fitted. In a class of a classifier, those that are
    constant in all the classes are still left out.
    """
    (Z, counts), parameters = rows, {"weights": np.ones(1)}
    positions = [group.places(training.values.shape[1]) for group in model.groups]
    marks = [f.are_constant(values) for f, values in zip(model.families, Z.groups, strict=True)]
    if np.concatenate(marks).all():
        marks = [np.isin(own, training.shared.get("constant_columns", ())) for own in positions]
    if np.concatenate(marks).all() or not np.concatenate(marks).any():
        return model.groups, None, rows
    fitted, constant = [], []
    for group, places, values, is_constant in zip(
        model.groups, positions, Z.groups, marks, strict=True
    ):
        if not is_constant.all():
            family, own = group.family.take(np.flatnonzero(~is_constant), values, counts)
            fitted.append((Group(family, places[~is_constant], group.prefix), own))
        if is_constant.any():
            family, own = group.family.take(np.flatnonzero(is_constant), values, counts)
            family, named = family.describe_constants(own, counts)
            prefix = f"constant {group.prefix}" if group.prefix else ""
            constant.append((Group(family, places[is_constant], prefix), own))
            parameters |= {prefix + name: each for name, each in named.items()}
    groups, fitted_values = zip(*fitted, strict=True)
    constant_groups, constant_values = zip(*constant, strict=True)
    constants = _describe_constants(Model(constant_groups), parameters, training, given_resolution)
    terms = constants.predictor.log_density(Encoded(constant_values, Z.covariates[:, :0]))
    return (
        groups,
        constants,
        _merge_again(groups, Encoded(fitted_values, Z.covariates, terms), counts),
    )


def leave_out_empty(family: Family, rows: Rows, training: TrainingRows) -> tuple[Group, Rows]:
    """Return the group of a single family's columns that have any value, and its encoded rows."""
    Z, counts = rows
    no_covariates = np.empty((counts.size, 0))
    if not training.empty_columns.size:
        return Group(family), Rows(Encoded((Z,), no_covariates), counts)
    columns = np.delete(np.arange(training.values.shape[1]), training.empty_columns)
    family, Z = family.take(columns, Z, counts)
    group = Group(family, columns)
    return group, _merge_again((group,), Encoded((Z,), no_covariates), counts)


def to_stored(constants: Constants | None) -> dict[str, Any] | None:
    """Return the constant columns of a mixture of one family as built-ins and arrays."""
    if constants is None:
        return None
    ((family, columns, _),) = constants.model.groups
    return {
        "columns": columns,
        "fields": dict(vars(family)),
        "parameters": constants.parameters,
        "numbers": constants.numbers._asdict(),
    }


def from_stored(stored: dict[str, Any] | None, family_class: type[Family]) -> Constants | None:
    """Return the constant columns from the result of ``to_stored``."""
    if stored is None:
        return None
    group = Group(family_class(**stored["fields"]), stored["columns"])
    return Constants(Model((group,)), stored["parameters"], ConstantNumbers(**stored["numbers"]))


def only_fitted_columns(mixture: Any, parameters: Parameters) -> Parameters:
    """Drop the constant and the empty columns from the public parameters of a single family."""
    if mixture._fitted_columns is None:
        return parameters
    left_out = np.delete(np.arange(mixture.n_features_in_), mixture._fitted_columns)
    return {
        name: parameters[name] if name == "weights" else np.delete(parameters[name], left_out, -1)
        for name in mixture._component_draws
    }


def report_all_columns(mixture: Any) -> None:
    """Add the constant columns to a single family's public parameters, and NaN for empty ones."""
    if mixture._fitted_columns is None:
        return
    (family,), constants = mixture._model().families, mixture._constant_distribution()
    left_out = np.delete(np.arange(mixture.n_features_in_), mixture._fitted_columns)

    def widened(parameters: Parameters) -> Parameters:
        reported = family.beside_constants(parameters, constants.parameters) if constants else {}
        result = {"weights": parameters["weights"]}
        for name in (name for name in parameters if name != "weights"):
            wide = np.insert(parameters[name], left_out - np.arange(left_out.size), np.nan, axis=-1)
            if constants:
                wide[..., constants.columns] = reported.get(name, 0.0)
            result[name] = wide
        return result

    estimates = widened(mixture._estimates())
    vars(mixture).update({f"{name}_": values for name, values in estimates.items()})
    for name in constants.parameters.keys() - estimates.keys() if constants else ():
        if hasattr(mixture, f"{name}_"):  # as edge masses that only these columns have
            getattr(mixture, f"{name}_")[..., constants.columns] = constants.parameters[name]
    if "posterior_" in vars(mixture):
        mixture.posterior_ = widened(mixture.posterior_)
