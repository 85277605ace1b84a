"""How the parameters of a table are shown: one array for each name, with labelled entries."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skbayesmix._data.schema import Schema
from skbayesmix._model.model import Group, Model
from skbayesmix._model.registry import entry_of
from skbayesmix._results.constants import Constants
from skbayesmix._results.summary import Axis, make_labels_unique
from skbayesmix._typing import Array, Parameters

_IN_PROFILE = ("means", "locations", "probabilities")
_REPORTED_OF_CONSTANTS = (*_IN_PROFILE, "scales")


class _Source(NamedTuple):
    """One group's part of a reported parameter."""

    name: str  # the parameter's name in the model, with the group's prefix
    ranks: list[int]  # a number for each entry, which sorts the entries as the table's columns
    labels: list[str]  # what each entry is
    is_shared: bool  # whether the parameter has no axis of components
    constant: Array | None  # the values (1, n_entries), if the group's columns are constant


def _rank_and_label_entries(
    name: str, columns: list[int], schema: Schema, features: Sequence[str]
) -> list[tuple[int, str]]:
    """Return (rank, label) for each entry of a reported parameter in one group's columns."""
    first = min(columns)
    last = max(columns)
    whole_group = " to ".join(features[j] for j in sorted({first, last}))
    if name == "probabilities":
        return [(j, f"{features[j]}={level}") for j in columns for level in schema.levels[j]]
    if name == "correlations":
        pairs = (sorted([a, b]) for i, b in enumerate(columns) for a in columns[:i])
        return [(a * len(features) + b, f"{features[a]} & {features[b]}") for a, b in pairs]
    if name == "degrees_of_freedom":
        return [(first, whole_group)]
    entries = [(j, features[j]) for j in columns]
    if name == "bivariate_shapes":
        entries.append((last, f"common, {whole_group}"))
    return entries


class TableLayout:
    """The map between the parameters of a table's groups and the reported parameters.

    In the model, each group has parameters of its own, whose ``names`` start with its prefix. A
    reported parameter joins the like parameters of all groups, in the order of the table's columns.
    """

    def __init__(
        self,
        schema: Schema,
        features: Sequence[str],
        model: Model,
        names: Sequence[str],
        constants: Constants | None,
        coefficient_labels: Sequence[str],
    ) -> None:
        self._schema = schema
        self._features = list(features)
        self._coefficient_labels = coefficient_labels
        self._sources: dict[str, list[_Source]] = defaultdict(list)
        for group in model.groups:
            for name in names:
                if name.startswith(group.prefix):
                    self._add_source(group, name, constant=None)
        if constants is not None:
            for group in constants.model.groups:
                for name, values in group.own(constants.parameters).items():
                    if name in _REPORTED_OF_CONSTANTS:
                        self._add_source(group, group.prefix + name, constant=values)

    def _add_source(self, group: Group, name: str, constant: Array | None) -> None:
        """Record where one parameter of one group goes among the reported parameters."""
        plain_name = name.removeprefix(group.prefix)
        reported_name = entry_of(group.family).names_in_tables.get(plain_name, plain_name)
        columns = group.columns.tolist()
        entries = _rank_and_label_entries(reported_name, columns, self._schema, self._features)
        source = _Source(
            name=name,
            ranks=[rank for rank, _ in entries],
            labels=[label for _, label in entries],
            is_shared=plain_name in group.family.shared_names,
            constant=constant,
        )
        self._sources[reported_name].append(source)

    def _ranks(self, name: str) -> list[int]:
        """Return the ranks of all entries of a reported parameter, group after group."""
        return [rank for source in self._sources.get(name, ()) for rank in source.ranks]

    def _order(self, name: str) -> Array:
        """Return the index that sorts a reported parameter's entries from the groups' order."""
        return np.argsort(self._ranks(name), kind="stable")

    def report(self, parameters: Parameters) -> Parameters:
        """Return the reported form of the model's parameters, which may have any leading axes."""
        reported = {"weights": parameters["weights"]}
        if self._coefficient_labels:  # component 0 becomes the reference
            reported["coef"] = parameters["coef"] - parameters["coef"][..., :1, :]
        for name, sources in self._sources.items():
            parts = []
            for source in sources:
                if source.constant is None:
                    parts.append(parameters[source.name])
                else:
                    shape = (*parameters["weights"].shape, len(source.labels))
                    parts.append(np.broadcast_to(source.constant[0], shape))
            joined = np.concatenate(parts, axis=-1)
            order = self._order(name)
            reported[name] = joined.take(order, axis=-1) if np.any(np.diff(order) < 0) else joined
        return reported

    def retrieve(self, reported: Parameters) -> Parameters:
        """Return the model's parameters, given their reported form with any leading axes."""
        parameters = {"weights": reported["weights"]}
        if self._coefficient_labels:
            parameters["coef"] = reported["coef"]
        for name, sources in self._sources.items():
            ends = np.cumsum([len(source.labels) for source in sources])
            places_by_source = np.split(np.argsort(self._order(name)), ends[:-1])
            for source, places in zip(sources, places_by_source, strict=True):
                if source.constant is None:
                    parameters[source.name] = reported[name].take(places, axis=-1)
        return parameters

    def axes(self) -> dict[str, Axis]:
        """Return the last axis of each reported parameter but the weights."""
        axes = {}
        if self._coefficient_labels:
            axes["coef"] = Axis("term", make_labels_unique(self._coefficient_labels), False)
        for name, sources in self._sources.items():
            labels = [label for source in sources for label in source.labels]
            ordered = make_labels_unique([labels[index] for index in self._order(name)])
            axis_name = "feature" if ordered == self._features else f"{name}_entry"
            axes[name] = Axis(axis_name, ordered, sources[0].is_shared)
        return axes

    def profile_items(self) -> list[tuple[str, int]]:
        """Return the centres and the levels' probabilities, as (parameter, place on its axis)."""
        entries = [
            (rank, name, place)
            for name in _IN_PROFILE
            for place, rank in enumerate(sorted(self._ranks(name)))
        ]
        return [(name, place) for _, name, place in sorted(entries)]
