"""How the parameters of a mixture of one family are shown: with an entry for every column."""

import numpy as np

from skbayesmix._data.encoder import Encoder
from skbayesmix._model.model import Model
from skbayesmix._results.constants import Constants
from skbayesmix._results.summary import Axis, axis_of_columns
from skbayesmix._typing import Parameters


class ColumnLayout:
    """The map between the parameters of a model of one family and the reported parameters.

    The model has only the columns that vary. The reported parameters have the constant columns too,
    and NaN for the empty columns. ``example`` is one draw of the model's parameters.
    """

    def __init__(
        self, encoder: Encoder, model: Model, constants: Constants | None, example: Parameters
    ) -> None:
        (group,) = model.groups
        self._encoder = encoder
        self._family = group.family
        self._constants = constants
        self._example = example
        self._left_out = np.delete(np.arange(encoder.columns.count), group.columns)

    def report(self, parameters: Parameters) -> Parameters:
        """Return the reported form of the model's parameters, which may have any leading axes."""
        if not self._left_out.size:
            return parameters
        places = self._left_out - np.arange(self._left_out.size)
        reported = {"weights": parameters["weights"]}
        for name, values in parameters.items():
            if name != "weights":
                reported[name] = np.insert(values, places, np.nan, axis=-1)
        if self._constants is not None:
            of_constants = self._family.constant_column_parameters(
                parameters, self._constants.parameters
            )
            for name in reported.keys() - {"weights"}:
                reported[name][..., self._constants.columns] = of_constants.get(name, 0.0)
        return reported

    def retrieve(self, reported: Parameters) -> Parameters:
        """Return the model's parameters, given their reported form with any leading axes."""
        parameters = {name: reported[name] for name in self._example}
        if self._left_out.size:
            for name in parameters.keys() - {"weights"}:
                parameters[name] = np.delete(parameters[name], self._left_out, axis=-1)
        return parameters

    def axes(self) -> dict[str, Axis]:
        """Return the last axis of each reported parameter but the weights."""
        features = self._encoder.columns.as_text()
        return {
            name: axis_of_columns(values, features, name in self._family.shared_names)
            for name, values in self.report(self._example).items()
            if name != "weights"
        }

    def profile_items(self) -> list[tuple[str, int]]:
        """Return the centre of each column that is not empty, as (parameter, place on its axis)."""
        name = "means" if "means" in self._example else "locations"
        positions = np.delete(np.arange(self._encoder.columns.count), self._encoder.empty_columns)
        return [(name, j) for j in positions.tolist()]
