"""The base class of the mixtures that give all columns one family of densities."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np

from skbayesmix._checks import check_values
from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.encoder import Coding, Encoder, PlainNumbers
from skbayesmix._data.support import choose_support
from skbayesmix._data.table import Table
from skbayesmix._data.training import TrainingRows
from skbayesmix._data.units import Units
from skbayesmix._estimators.fitting.preparation import ModelOfRows
from skbayesmix._estimators.fitting.settings import Settings
from skbayesmix._estimators.mixins import ClusteringMixin, DistributionMixin
from skbayesmix._model.families.common.given import check_given_weights
from skbayesmix._model.families.entry import FamilyEntry, GroupRows
from skbayesmix._model.model import Group, Model
from skbayesmix._model.rows import Rows, merge_rows
from skbayesmix._results.result import Result


def units_with_resolution(resolution: Any, columns: ColumnNames) -> Units:
    """Return the units of unbounded columns, with the steps that ``resolution`` gives, if any."""
    units = Units.unknown(columns.count)
    if resolution is not None:
        steps = columns.in_column_order("resolution", resolution)
        units.resolution[:] = check_values("resolution", steps, (columns.count,), 0)
    return units


class OneFamilyMixture(ClusteringMixin, DistributionMixin):
    """A subclass names its family's entry in the registry, and gives that entry its options."""

    _family: ClassVar[FamilyEntry]

    resolution: Any
    support: Any  # only a bounded family has this parameter

    @abstractmethod
    def _family_options(self) -> dict[str, Any]:
        """Return the parameters of this mixture that its family's ``learn`` takes, by name."""

    def _learn_coding(self, table: Table, training: TrainingRows) -> Coding:
        """Return the coding that leaves numbers as they are."""
        return PlainNumbers()

    def _learn_units(self, coding: Coding, training: TrainingRows) -> Units:
        """Return the units that the parameters ``resolution`` and ``support`` give the columns."""
        columns = training.columns
        units = units_with_resolution(self.resolution, columns)
        if not self._family.is_bounded:
            return units
        given = self.support
        if isinstance(given, tuple | list):
            given = type(given)(columns.in_column_order("support", edge) for edge in given)
        return units._replace(support=choose_support(given, training, np.arange(columns.count)))

    def _build_model(
        self, encoder: Encoder, training: TrainingRows, settings: Settings
    ) -> ModelOfRows:
        """Learn the family from the distinct training rows, and return its model of all columns."""
        values, counts = merge_rows(training.values, training.counts)
        rows = GroupRows(values, counts, *encoder.units)
        family = self._family.learn_for_fit(rows, **self._family_options()).family
        encoded = Rows(family.encode(values), counts)
        return ModelOfRows.of_one_family(family, encoded, settings.concentration)

    def _fitted_attributes(self, result: Result) -> dict[str, Any]:
        """Return the public attributes, with ``resolution_`` and any ``support_``."""
        attributes = super()._fitted_attributes(result)
        attributes["resolution_"] = result.encoder.units.resolution.copy()
        if self._family.is_bounded:
            attributes["support_"] = result.encoder.units.support.copy()
        return attributes

    def _with_parameters(self, weights: Any, **given: Any) -> Self:
        """Return this mixture as a fitted one, given the arguments of ``from_parameters``."""
        weights = check_given_weights(weights)
        family, parameters = self._family.from_parameters(weights, **given)
        columns = ColumnNames(family.centres(parameters).shape[1])
        model = Model((Group(family),))
        return self._adopt_parameters(
            columns, PlainNumbers(), model, {"weights": weights, **parameters}
        )
