"""The parameters of all groups as users see them: an array for each name, with labelled entries."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skbayesmix._data.schema import Schema
from skbayesmix._estimators.constant import Constants
from skbayesmix._estimators.table.groups import name_of
from skbayesmix._model.model import Group
from skbayesmix._results.summary import Axis, told_apart
from skbayesmix._typing import Array, Parameters

# Names that mean something else in another family.
_RENAMED = {
    ("stable", "alpha"): "stable_alpha",
    ("stable", "beta"): "stable_beta",
    ("bivariate_beta", "shapes"): "bivariate_shapes",
}
_IN_PROFILE = ("means", "locations", "probabilities")
_OF_CONSTANTS = (*_IN_PROFILE, "scales")


class _Source(NamedTuple):
    """One group's part of a public parameter."""

    name: str  # with the group's prefix
    ranks: list[int]
    labels: list[str]
    is_shared: bool
    constant: Array | None


def _entries(
    name: str, columns: list[int], schema: Schema, features: Sequence[str]
) -> list[tuple[int, str]]:
    """Return each entry's label, after a number that sorts it as the table has its columns."""
    first, last, size = min(columns), max(columns), len(features)
    whole = " to ".join(features[j] for j in sorted({first, last}))
    if name == "probabilities":
        return [(j, f"{features[j]}={level}") for j in columns for level in schema.levels[j]]
    if name == "correlations":
        pairs = (sorted([a, b]) for i, b in enumerate(columns) for a in columns[:i])
        return [(a * size + b, f"{features[a]} & {features[b]}") for a, b in pairs]
    if name == "degrees_of_freedom":
        return [(first, whole)]
    common = [(last, f"common, {whole}")] if name == "bivariate_shapes" else []
    return [(j, features[j]) for j in columns] + common


class Report:
    """The map between private and public parameters. ``terms`` label any coefficients."""

    def __init__(
        self,
        groups: tuple[Group, ...],
        names: Sequence[str],
        constants: Constants | None,
        schema: Schema,
        features: Sequence[str],
        terms: list[str],
    ) -> None:
        self._sources: dict[str, list[_Source]] = defaultdict(list)
        self._features, self._terms = list(features), terms
        laws = {} if constants is None else constants.parameters
        for group in groups + (() if constants is None else constants.model.groups):
            own = [name for name in [*names, *laws] if name.startswith(group.prefix)]
            for name in own:
                plain = name.removeprefix(group.prefix)
                if name in laws and plain not in _OF_CONSTANTS:
                    continue
                public = _RENAMED.get((name_of(group.family), plain), plain)
                entries = _entries(public, group.columns.tolist(), schema, features)
                ranks, labels = map(list, zip(*entries, strict=True))
                is_shared = plain in group.family.shared_names
                self._sources[public].append(
                    _Source(name, ranks, labels, is_shared, laws.get(name))
                )

    def _ranks(self, name: str) -> list[int]:
        return [rank for source in self._sources.get(name, ()) for rank in source.ranks]

    def _order(self, name: str) -> Array:
        return np.argsort(self._ranks(name), kind="stable")

    def axes(self) -> dict[str, Axis]:
        """Return the last axis of each public parameter but the weights."""
        axes = {"coef": Axis("term", told_apart(self._terms), False)} if self._terms else {}
        for name, sources in self._sources.items():
            labels = [label for source in sources for label in source.labels]
            ordered = told_apart([labels[index] for index in self._order(name)])
            axis = "feature" if ordered == self._features else f"{name}_entry"
            axes[name] = Axis(axis, ordered, sources[0].is_shared)
        return axes

    def items(self) -> list[tuple[str, int]]:
        """Return the entries of the centres and the probabilities, in the order of the columns."""
        entries = [
            (rank, name, place)
            for name in _IN_PROFILE
            for place, rank in enumerate(sorted(self._ranks(name)))
        ]
        return [entry[1:] for entry in sorted(entries)]

    def publish(self, parameters: Parameters) -> Parameters:
        """Return the public parameters, with any leading axes."""
        public, leading = {"weights": parameters["weights"]}, parameters["weights"].shape
        if self._terms:
            public["coef"] = parameters["coef"] - parameters["coef"][..., :1, :]
        for name, sources in self._sources.items():
            parts = [
                parameters[each.name]
                if each.constant is None
                else np.broadcast_to(each.constant[0], (*leading, len(each.labels)))
                for each in sources
            ]
            whole, order = (
                np.concatenate(parts, axis=-1) if parts[1:] else parts[0],
                self._order(name),
            )
            public[name] = whole.take(order, -1) if np.any(np.diff(order) < 0) else np.array(whole)
        return public

    def retrieve(self, public: Parameters) -> Parameters:
        """Invert ``publish``."""
        parameters = {name: v for name, v in public.items() if name in ("weights", "coef")}
        for name, sources in self._sources.items():
            ends = np.cumsum([len(source.labels) for source in sources])
            places = np.split(np.argsort(self._order(name)), ends[:-1])
            for source, own in zip(sources, places, strict=True):
                if source.constant is None:
                    parameters[source.name] = public[name].take(own, -1)
        return parameters
