"""The distribution of the constant columns, which are left out of the fit.

Fitted in each component, a constant column would favour few and large components, though it says
nothing about any. So all components get one distribution for the column, which adds the same term
to each component's score. ``_estimators.fitting.constant_columns`` finds such columns.
"""

from typing import Any, NamedTuple

import numpy as np

from skbayesmix._data.unseen import log_tail
from skbayesmix._model.model import Group, Model
from skbayesmix._results.predictive import Predictor, select
from skbayesmix._typing import Array, Parameters


class ConstantNumbers(NamedTuple):
    """The constant columns of continuous families. Each field has the shape (n_columns,).

    Their narrow distributions describe the constant, but say nothing useful of any other value.
    Another value is as rare as Laplace's rule of succession says, and rarer with its distance.
    """

    columns: Array  # their positions in the table
    values: Array
    tolerances: Array  # the distance up to which a value is the constant itself
    steps: Array  # the unit of a greater distance
    log_odds: Array  # of another value against the constant, before the factor of ``log_tail``


class Constants(NamedTuple):
    """The constant columns of a fitted mixture, as a mixture of one component."""

    model: Model
    parameters: Parameters  # with an axis of one component, and no axis of draws
    numbers: ConstantNumbers

    @property
    def predictor(self) -> Predictor:
        """The predictor of the constant columns, which has a single draw."""
        return Predictor(self.model, select(self.parameters, None))

    @property
    def columns(self) -> Array:
        """The positions of the constant columns in the table."""
        return np.concatenate([group.columns for group in self.model.groups])

    def log_density(self, X: Any) -> Array:
        """Return what the constant columns of X (n_rows, n_features) add to each row's score."""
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
        """Return the distribution without the ``ignored`` columns, or None if no column is left.

        X is any matrix of rows (n_rows, n_features), which a family needs to drop columns.
        """
        groups = []
        parameters = {"weights": self.parameters["weights"]}
        for group in self.model.groups:
            kept = np.flatnonzero(~np.isin(group.columns, ignored))
            if not kept.size:
                continue
            first_row = group.family.encode(group.select(X[:1]))
            family = group.family.take(kept, first_row, np.ones(1))[0]
            groups.append(Group(family, group.columns[kept], group.prefix))
            for name, values in group.own(self.parameters).items():
                if name != "weights":
                    leading = values.shape[:-1]
                    by_column = values.reshape(*leading, group.columns.size, -1)
                    parameters[group.prefix + name] = by_column[..., kept, :].reshape(*leading, -1)
        is_kept = ~np.isin(self.numbers.columns, ignored)
        numbers = ConstantNumbers(*(field[is_kept] for field in self.numbers))
        return Constants(Model(tuple(groups)), parameters, numbers) if groups else None

    def write_sample(self, X: Array, rng: np.random.Generator) -> None:
        """Draw the constant columns of X in place. A constant number is drawn as itself."""
        draws = select(select(self.parameters, None), np.zeros(len(X), int))
        shared_names = self.model.shared_names
        of_rows = {
            name: values if name in shared_names else values[:, 0] for name, values in draws.items()
        }
        self.model.write_sample(of_rows, X, rng)
        X[:, self.numbers.columns] = self.numbers.values
