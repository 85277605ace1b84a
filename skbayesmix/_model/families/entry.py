"""What the registry knows of a family: how to learn it from rows, and how to build it by hand."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from skbayesmix._model.families.base import ContinuousFamily, Family
from skbayesmix._typing import Array, Parameters

# A family, and its named parameters with a first axis of components.
GivenFamily: TypeAlias = tuple[Family, Parameters]


class GroupRows(NamedTuple):
    """The distinct training rows in the columns of one group, and what is known of their units."""

    values: Array  # (n_rows, n_columns), in the data's units, with NaN where a value is missing
    counts: Array  # (n_rows,): how often each row occurs
    resolution: Array  # (n_columns,): the rounding step; zero for exact values; NaN if unknown
    support: Array  # (2, n_columns): the low and the high edge, for a bounded family
    edge_widths: Array  # (2, n_columns): the interval that an edge stands for; NaN if unknown


class LearnedFamily(NamedTuple):
    """A family whose encoding and prior suit some training rows."""

    family: Family
    column_order: Array | None = None  # (n_columns,), if the family wants its columns reordered


@dataclass(frozen=True)
class FamilyEntry:
    """A family as the estimators see it. Each family's folder has one, in its ``entry.py``."""

    name: str  # as the parameter ``families`` of `TableMixture` takes it
    family_class: type[Family]
    # Takes a ``GroupRows``. Any options, such as priors, are keywords that have defaults.
    learn: Callable[..., LearnedFamily]
    # Takes the checked weights (n_components,), and a user's parameters as keywords.
    from_parameters: Callable[..., GivenFamily]
    is_joint: bool = False  # whether the columns of a tuple depend on each other
    is_bounded: bool = False  # whether the columns need a support
    # Marks the values (n_rows, n_columns) that the family rules out, by an adjective for each kind
    # of fault, such as "Negative". A table that holds such a value is refused.
    find_impossible: Callable[[Array], dict[str, Array]] | None = None
    # The names in a table of any parameters whose own names mean something else in another family.
    names_in_tables: Mapping[str, str] = field(default_factory=dict)

    def learn_for_fit(self, rows: GroupRows, **options: object) -> LearnedFamily:
        """Learn the family, with the numerical accuracy that the likelihood of these rows needs."""
        family, column_order = self.learn(rows, **options)
        if isinstance(family, ContinuousFamily):
            family = family.for_rows(rows.counts.sum())
        return LearnedFamily(family, column_order)
