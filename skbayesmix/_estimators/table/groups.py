"""From a table's schema and rows to the groups of its model, and to and from a pickle."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._checks import check_choice, check_memory, check_values
from skbayesmix._data.codes import codes_among
from skbayesmix._data.inputs import by_column
from skbayesmix._data.schema import JOINT, WITH_LEVELS, Schema, position_of
from skbayesmix._estimators.component_numbers import has_prior_on_size
from skbayesmix._estimators.support import choose_support
from skbayesmix._estimators.training import TrainingRows
from skbayesmix._model.families.base import Family
from skbayesmix._model.families.bernoulli.family import prior_around
from skbayesmix._model.families.beta.family import BetaFamily
from skbayesmix._model.families.bivariate_beta.family import BivariateBetaFamily
from skbayesmix._model.families.categorical import family as categorical
from skbayesmix._model.families.common.bounded import learn_edges
from skbayesmix._model.families.common.location_scale import learn_units
from skbayesmix._model.families.count import family as count
from skbayesmix._model.families.generalized_gaussian.family import GeneralizedGaussianFamily
from skbayesmix._model.families.stable.family import StableFamily
from skbayesmix._model.families.student.family import StudentFamily, learn_student
from skbayesmix._model.model import Group
from skbayesmix._model.rows import Rows
from skbayesmix._numerics.special import TINY
from skbayesmix._typing import Array

CLASSES: dict[str, type[Family]] = {
    "categorical": categorical.CategoricalFamily,
    "count": count.CountFamily,
    "student": StudentFamily,
    "beta": BetaFamily,
    "bivariate_beta": BivariateBetaFamily,
    "generalized_gaussian": GeneralizedGaussianFamily,
    "stable": StableFamily,
}
BOUNDED = ("beta", "bivariate_beta")
_USUAL_MATRICES = 20  # of information, for all components and points together


def name_of(family: Family) -> str:
    """Return the name that ``CLASSES`` has for a family."""
    return next(name for name, cls in CLASSES.items() if type(family) is cls)


def to_stored(groups: tuple[Group, ...]) -> list[tuple]:
    """Return groups as built-ins and arrays."""
    return [(name_of(family), dict(vars(family)), *rest) for family, *rest in groups]


def from_stored(stored: list[tuple]) -> tuple[Group, ...]:
    """Invert ``to_stored``."""
    return tuple(Group(CLASSES[name](**fields), *rest) for name, fields, *rest in stored)


class Units(NamedTuple):
    """How each column was recorded. NaN stands for what is yet to be read from the rows."""

    resolution: Array  # (n_features,)
    support: Array  # (2, n_features), infinite where the family has none
    edge_widths: Array  # (2, n_features)


def _by_position(schema: Schema, name: str, given: Mapping) -> dict[int, Any]:
    return {position_of(schema.labels, key, name): value for key, value in given.items()}


def given_units(mixture: Any, schema: Schema, training: TrainingRows) -> Units:
    """Return the units that a classifier shares, or else those that the parameters lead to."""
    if shared := training.shared:
        return Units(
            *map(np.copy, (shared["resolution"], shared["support"], shared["edge_widths"]))
        )
    size, bounded = len(schema.labels), schema.columns_of(*BOUNDED)
    units = Units(
        np.full(size, np.nan), np.tile([[-np.inf], [np.inf]], size), np.full((2, size), np.nan)
    )
    if isinstance(mixture.resolution, Mapping):
        for j, step in _by_position(schema, "resolution", mixture.resolution).items():
            units.resolution[j] = check_values("resolution", step, (), 0)
    elif mixture.resolution is not None:
        steps = by_column(mixture, "resolution", mixture.resolution)
        units.resolution[:] = check_values("resolution", steps, (size,), 0)
    is_mapping = isinstance(mixture.support, Mapping)
    own = _by_position(schema, "support", mixture.support) if is_mapping else {}
    own = {j: rule for j, rule in own.items() if j not in schema.empty_columns}
    if others := set(own) - set(bounded):
        raise ValueError(
            f"support names the column {schema.labels[min(others)]!r}, which has none. Give it "
            "the family 'beta' or 'bivariate_beta'."
        )
    if not (bounded or is_mapping):  # which is then only checked
        no_values = training._replace(values=np.full((1, 1), np.nan), counts=None)
        choose_support(mixture, mixture.support, no_values, np.zeros(1, int))
    rest = "auto" if is_mapping else mixture.support, [j for j in bounded if j not in own]
    for rule, columns in [rest, *((rule, [j]) for j, rule in own.items())]:
        units.support[:, columns] = choose_support(mixture, rule, training, np.array(columns, int))
    return units


def _levels_family(schema: Schema, columns: list[int], rows: Rows, counts_classes: bool) -> Family:
    n_levels = len(schema.levels[columns[0]])
    levels = f"The {n_levels:,} levels of column {schema.labels[columns[0]]!r}"
    check_memory(_USUAL_MATRICES * len(columns) * n_levels**2, levels, "Merge the rare ones.")
    sizes = categorical.count_levels(categorical.to_codes(rows.values), rows.counts, n_levels)
    prior = categorical.default_prior(sizes + 0.5)
    if n_levels == 2 and (flags := np.isin(columns, schema.columns_of("bernoulli"))).any():
        prior[flags] = prior_around(sizes[flags, 1], sizes[flags].sum(axis=1), counts_classes)[
            ::-1
        ].T
    return categorical.CategoricalFamily(prior, sizes.argmax(axis=1))


def _continuous_family(name: str, columns: list[int], rows: Rows, units: Units, full: bool) -> Any:
    """Return the family, and put the columns in the order that it wants."""
    resolution = units.resolution[columns]
    if name in BOUNDED:
        fields = learn_edges(*rows, units.support[:, columns], resolution)
        given = units.edge_widths[:, columns]
        fields["edge_widths"] = np.where(np.isnan(given), fields["edge_widths"], given)
        units.edge_widths[:, columns] = fields["edge_widths"]
    elif name == "student":
        fields, order = learn_student(*rows, resolution)
        fields["is_full"], columns[:] = full, [columns[j] for j in order]
    else:
        fields = learn_units(*rows, resolution)
    if name == "stable":
        fields |= {"fixed": np.full((len(columns), 2), np.nan), "parameterization": "S0"}
    units.resolution[columns] = fields["resolution"]
    family: Any = CLASSES[name](**fields)
    return family.for_rows(rows.counts.sum())


def learn_groups(mixture: Any, schema: Schema, rows: Rows, units: Units) -> tuple[Group, ...]:
    """Return the groups, in the order of their first columns, and complete the units."""
    full = check_choice("covariance_type", mixture.covariance_type, ["full", "diag"]) == "full"
    together: dict[tuple[str, int], list[int]] = defaultdict(list)
    groups: list[Group] = []
    for name, own in schema.choices:
        if name in WITH_LEVELS:
            together["categorical", len(schema.levels[own[0]])] += own
        else:
            together[name, own[0] * (name in JOINT)] += own
    for (name, _), columns in together.items():
        is_whole = columns == list(range(len(schema.labels)))
        own_rows = rows if is_whole else Rows(rows.values[:, columns], rows.counts)
        if name == "categorical":
            family = _levels_family(schema, columns, own_rows, has_prior_on_size(mixture))
        elif name == "count":
            family = count.CountFamily(count.default_prior(*own_rows))
        else:
            family = _continuous_family(name, columns, own_rows, units, full)
        groups.append(Group(family, np.array(columns), f"{len(groups)}:"))
    units.resolution[schema.columns_of(*WITH_LEVELS, "count")] = 0.0
    units.resolution[[*schema.covariates, *schema.empty_columns]] = 0.0
    return tuple(groups)


def decode_means(schema: Schema, averaged: list[int], group: Group, means: Array) -> Array:
    """Return what ``impute`` fills in for a group, given the means of its ``expected_values``.

    The ``averaged`` columns get the mean of their numeric levels, without any likely code for
    missing. Other columns of levels get the index of the likeliest level.
    """
    values = group.family.decode_means(means)
    for place, j in enumerate(group.columns.tolist()):
        if j in averaged:
            levels = np.array(schema.levels[j], dtype=float)
            is_answer = ~np.isin(levels, codes_among(levels))
            probabilities = means.reshape(len(means), -1, levels.size)[:, place, is_answer] + TINY
            sums = np.einsum("nl,l->n", probabilities, levels[is_answer])
            values[:, place] = sums / probabilities.sum(axis=1)
    return values
