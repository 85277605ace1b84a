"""Constant columns, which are left out of the fit.

Fitted in each component, such a column would favour few and large components, though it says
nothing about any. So all components get one law for it, which adds the same to each one's score.
Inference and the private draws know only the other columns; the public attributes have them all.
"""

from typing import Any, NamedTuple

import numpy as np

from skbayesmix._families.base import Family
from skbayesmix._inference.model import Group, Model
from skbayesmix._inference.rows import Encoded, Rows, merge_by
from skbayesmix._posterior.predictive import Predictor, select
from skbayesmix._typing import Array, Parameters


def set_constants_aside(mixture: Any, family: Family, rows: Rows) -> tuple[Group, Rows]:
    """Store ``_constants``, and return the other columns. If there is none, all are fitted."""
    (Z, counts), mixture._constants, terms = rows, None, None
    is_constant, group = family.are_constant(Z), Group(family)
    if is_constant.any() and not is_constant.all():
        columns, others = np.flatnonzero(is_constant), np.flatnonzero(~is_constant)
        own, values = family.take(columns, Z, counts)
        law, parameters = own.describe_constants(values, counts)
        mixture._constants = {"columns": columns, "others": others, "fields": dict(vars(law))}
        mixture._constants["parameters"] = {"weights": np.ones(1), **parameters}
        encoded = Encoded((values,), np.empty((counts.size, 0)))
        terms = constants_of(mixture).predictor.log_density(encoded)
        family, Z = family.take(others, Z, counts)
        # Merge and sort again, so that nothing hangs on the gaps in those columns.
        group, keys = Group(family, others), family.row_keys(Z)
        sums = merge_by(keys, terms, counts * terms).counts
        Z, counts = merge_by(keys, Z, counts)
        terms = sums / counts
    return group, Rows(Encoded((Z,), np.empty((counts.size, 0)), terms), counts)


class Constants(NamedTuple):
    """The constant columns of a fitted mixture, as a mixture of one component."""

    group: Group
    others: Array
    parameters: Parameters

    @property
    def predictor(self) -> Predictor:
        """What scores them."""
        return Predictor(Model((self.group,)), select(self.parameters, None))

    def log_density(self, X: Any) -> Array:
        """Return what they add to each row's score."""
        return self.predictor.log_density(Model((self.group,)).encode(X))

    def sample(self, n_rows: int, rng: np.random.Generator) -> Array:
        """Draw values of these columns."""
        family = self.group.family
        draws = select(select(self.parameters, None), np.zeros(n_rows, int))
        rows = {name: v if name in family.shared_names else v[:, 0] for name, v in draws.items()}
        return family.sample(rows, rng)

    def widen(self, values: Array, own: Array | float) -> Array:
        """Put ``own`` in these columns, among ``values`` of the others and any past them."""
        places = self.group.columns - np.arange(self.group.columns.size)
        wide = np.insert(values, places, 0.0, axis=-1)
        wide[..., self.group.columns] = own
        return wide

    def narrow(self, parameters: Parameters) -> Parameters:
        """Drop these columns from public parameters."""
        return {
            name: values if name == "weights" else np.delete(values, self.group.columns, axis=-1)
            for name, values in parameters.items()
        }


def constants_of(mixture: Any) -> Any:
    """Return a fitted mixture's ``Constants``, or None."""
    if (stored := mixture._constants) is None:
        return None
    family = (mixture._constant_class or mixture._family_class)(**stored["fields"])
    return Constants(Group(family, stored["columns"]), stored["others"], stored["parameters"])


def report_constants(mixture: Any) -> None:
    """Add the constant columns to the public estimates and draws."""
    if (constants := constants_of(mixture)) is None:
        return
    (family,) = mixture._model().families

    def widened(parameters: Parameters) -> Parameters:
        law = family.beside_constants(parameters, constants.parameters)
        return {
            name: values if name == "weights" else constants.widen(values, law.get(name, 0.0))
            for name, values in parameters.items()
        }

    estimates = widened(mixture._estimates())
    vars(mixture).update({f"{name}_": values for name, values in estimates.items()})
    for name in constants.parameters.keys() - estimates.keys():
        if hasattr(mixture, f"{name}_"):  # as edge masses that only these columns have
            getattr(mixture, f"{name}_")[..., constants.group.columns] = constants.parameters[name]
    if "posterior_" in vars(mixture):
        mixture.posterior_ = widened(mixture.posterior_)
