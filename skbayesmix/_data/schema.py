"""The family and the levels of each column, which turn a table into the numbers that are fitted."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from skbayesmix._checks import check_choice
from skbayesmix._data import suspects
from skbayesmix._data.column_types import describe_type, listed_categories, rebuild_type
from skbayesmix._data.columns import ColumnNames
from skbayesmix._data.levels import Level, count_entries, encode_levels, learn_levels
from skbayesmix._data.sample_weights import with_positive_weight
from skbayesmix._data.spelling import warn_of_spellings
from skbayesmix._data.table import BOOLEAN, CATEGORIES, NUMBER, TEXT, Column, Table
from skbayesmix._data.unseen import NewRows, UnseenValues
from skbayesmix._model.registry import FAMILIES
from skbayesmix._typing import Array, Label
from skbayesmix._warnings import warn

WITH_LEVELS = ("categorical", "bernoulli")  # the families whose columns hold levels
_FIRST_ROWS = 1000  # which show of most columns that they have many values
_MOST_NAMED = 3  # the number of levels or columns that a message names

Choice = tuple[str, tuple[int, ...]]  # a family, and the positions of its columns


def position_of(labels: Sequence[Label], key: Any, parameter: str) -> int:
    """Return the position of a column that a parameter gives by its label, or by its position."""
    if isinstance(key, str | Real | tuple) and not isinstance(key, bool):
        if key in labels:
            return labels.index(key)
        if isinstance(key, Integral) and 0 <= int(key) < len(labels):
            return int(key)
    shown = ", ".join(map(repr, labels[:20]))
    if len(labels) > 20:
        shown += ", ..."
    raise ValueError(f"{parameter} names the column {key!r}, but X has the columns {shown}.")


def _covariate_positions(covariates: Any, labels: Sequence[Label]) -> tuple[int, ...]:
    """Check the parameter ``covariates``, and return the positions of the columns it names."""
    if covariates is None:
        return ()
    is_one = isinstance(covariates, str) or not np.iterable(covariates)
    is_one = is_one or (isinstance(covariates, tuple) and covariates in labels)
    keys = [covariates] if is_one else list(covariates)
    columns = [position_of(labels, key, "covariates") for key in keys]
    if twice := [j for j in columns if columns.count(j) > 1]:
        raise ValueError(f"covariates names the column {labels[twice[0]]!r} twice.")
    if len(columns) == len(labels):
        raise ValueError(
            f"covariates names all {len(labels)} feature(s) of X, which leaves none for the "
            "components to describe. X must hold the items too."
        )
    return tuple(sorted(columns) if isinstance(covariates, set | frozenset) else columns)


def _given_choices(
    families: Any, labels: Sequence[Label], covariates: tuple[int, ...]
) -> list[Choice]:
    """Check the parameter ``families``, and return its choices, with independent columns apart."""
    if isinstance(families, str):
        families = {tuple(label for j, label in enumerate(labels) if j not in covariates): families}
    if not isinstance(families, Mapping | None):
        raise ValueError(
            "families must be None, a family's name, or a dict from a column, or a tuple of "
            f"columns, to a name; got {families!r}."
        )
    choices: list[Choice] = []
    for key, family in (families or {}).items():
        check_choice(f"families[{key!r}]", family, FAMILIES)
        keys = key if isinstance(key, tuple) and key not in labels else (key,)
        columns = tuple(position_of(labels, each, "families") for each in keys)
        if FAMILIES[family].is_joint:
            choices.append((family, columns))
        else:
            choices += [(family, (j,)) for j in columns]
    named = [j for _, columns in choices for j in columns]
    if twice := [j for j in set(named) if named.count(j) > 1]:
        raise ValueError(f"families names the column {labels[twice[0]]!r} twice. Give it one.")
    for family, columns in choices:
        if family not in WITH_LEVELS and (both := [j for j in columns if j in covariates]):
            raise ValueError(
                f"Column {labels[both[0]]!r} is among the covariates, so it cannot have the family "
                f"{family!r}. Leave it out of one of them, or make it 'categorical' for levels."
            )
    return [choice for choice in choices if choice[1]]


def _default_levels(table: Table, j: int, weights: Array | None) -> dict[Level, float] | None:
    """Return the count of each level if column j is categorical by default, and otherwise None.

    A column that looks like an identifier, a date or numbers held as text is refused.
    """
    values = table.values[:, j]
    column = table.columns[j]
    label = table.labels[j]
    if column.kind == NUMBER:
        first = values[:_FIRST_ROWS]
        has_fractions = weights is None and np.any(first % 1 > 0)
        if has_fractions and len(count_entries(first, column, None)[0]) > suspects.FEW_LEVELS:
            return None
        numbers, sizes = count_entries(values, column, weights)
        if len(table.labels) > 1:
            suspects.check_numbers(label, np.array(numbers), sizes)
        if not 1 < sizes.size <= min(suspects.FEW_LEVELS, np.ceil(sizes).sum() / 2):
            return None
    levels = learn_levels(values, column, weights)
    if column.kind == TEXT:
        suspects.check_text(label, levels)
    if column.kind in (TEXT, *CATEGORIES):
        suspects.check_levels(label, levels)
    return levels


def _given_levels(table: Table, j: int, weights: Array | None, family: str) -> dict[Level, float]:
    """Return the count of each level of a column that was given a family with levels."""
    levels = learn_levels(table.values[:, j], table.columns[j], weights)
    if family == "bernoulli" and len(levels) > 2:
        raise ValueError(
            f"families makes column {table.labels[j]!r} 'bernoulli', but it has {len(levels)} "
            f"levels, such as {list(levels)[:_MOST_NAMED]}. If one means missing, replace it with "
            "NaN; otherwise use 'categorical'."
        )
    is_flag = family == "bernoulli" and set(levels) < {0, 1}
    return {0: 0.0, 1: 0.0} if is_flag else levels


def _warn_of_new_levels(examples: list[str]) -> None:
    """Warn that new rows hold levels that the training rows lack, given a text for each column."""
    listed = ", ".join(examples[:_MOST_NAMED])
    if len(examples) > _MOST_NAMED:
        listed += f", and some in {len(examples) - _MOST_NAMED} more"
    warn(
        UserWarning(
            f"X has levels that the training rows lack: {listed}. For the memberships, a number "
            "counts as the nearest level and text as missing. Either lowers the row's score."
        )
    )


def _describe_column(column: Column) -> dict[str, Any]:
    """Return a column's type as built-ins, without any of its entries."""
    dtype = describe_type(column.dtype)
    return {"kind": column.kind, "dtype": dtype, "number_format": column.number_format}


class EncodedTable(NamedTuple):
    """A table's rows as the numbers that are fitted, and where they hold levels that are new."""

    values: Array  # (n_rows, n_features)
    # By column: the rows with a new level, and each one's steps from the nearest known level.
    unseen: dict[int, tuple[Array, Array]]


class Schema(NamedTuple):
    """The coding of a table of mixed types: the family, levels and type of each column."""

    labels: tuple[Label, ...]
    choices: tuple[Choice, ...]  # in the order of their first columns
    levels: dict[int, list[Level]]  # by position
    library: str
    column_types: tuple[dict[str, Any], ...]  # see ``_describe_column``
    covariates: tuple[int, ...] = ()  # which are in no choice, and are numbers or have levels
    # Whether levels were learned without regard to case, even those that are symbols.
    ignores_case: bool = False

    @classmethod
    def learn(
        cls, table: Table, families: Any, covariates: Any, weights: Array | None, empty: set[int]
    ) -> "Schema":
        """Give each column the family that is asked for, or its default. Empty ones get none."""
        covariates = _covariate_positions(covariates, table.labels)
        asked = _given_choices(families, table.labels, covariates)
        covariates = tuple(j for j in covariates if j not in empty)
        given = {j: family for family, columns in asked for j in columns}
        choices = [(family, tuple(j for j in own if j not in empty)) for family, own in asked]
        levels: dict[int, list[Level]] = {}
        numeric: list[int] = []
        numeric_levels: dict[Label, dict[Level, float]] = {}
        for j, column in enumerate(table.columns):
            if j in empty:
                continue
            if given.get(j) in WITH_LEVELS:
                levels[j] = list(_given_levels(table, j, weights, given[j]))
            elif j in given or (j in covariates and column.kind == NUMBER):
                continue
            elif (own := _default_levels(table, j, weights)) is None:
                numeric.append(j)
            else:
                levels[j] = list(own)
                choices.append(("categorical", (j,)))
                if column.kind == NUMBER:
                    numeric_levels[table.labels[j]] = own
        choices.append(("student", tuple(numeric)))
        choices = [(family, own) for family, own in choices if own and own[0] not in covariates]
        choices.sort(key=lambda choice: min(choice[1]))
        if not choices:
            raise ValueError(
                "Every column of X but the covariates is empty. X must hold items too."
            )
        suspects.warn_of_codes(numeric_levels)
        of_text = [j for j in levels if table.columns[j].kind == TEXT]
        warn_of_spellings({table.labels[j]: levels[j] for j in of_text})
        column_types = tuple(map(_describe_column, table.columns))
        return cls(table.labels, tuple(choices), levels, table.library, column_types, covariates)

    @property
    def empty_columns(self) -> list[int]:
        """The positions of the columns in which no training row had a value."""
        used = {*self.covariates, *(j for _, columns in self.choices for j in columns)}
        return [j for j in range(len(self.labels)) if j not in used]

    def has_numeric_levels(self, j: int) -> bool:
        """Return whether all the levels of a column are numbers, and not text or booleans."""
        return all(type(level) in (int, float) for level in self.levels[j])

    def training_column(self, j: int) -> Column:
        """Return the type that a column had in training. Its entries are any listed categories."""
        stored = self.column_types[j]
        dtype = rebuild_type(self.library, stored["dtype"])
        entries = tuple(listed_categories(dtype))
        return Column(stored["kind"], dtype, entries, stored["number_format"])

    def columns_of(self, *families: str) -> list[int]:
        """Return the positions of the columns that have any of some families."""
        return sorted(j for family, columns in self.choices if family in families for j in columns)

    def families(self) -> dict[Any, str]:
        """Return the choices in the form that the parameter ``families`` takes."""
        keys = (tuple(self.labels[j] for j in columns) for _, columns in self.choices)
        pairs = zip(keys, self.choices, strict=True)
        return {key if len(key) > 1 else key[0]: family for key, (family, _) in pairs}

    def _plain_numbers(self, table: Table, j: int) -> Array:
        """Return the numbers in a categorical column that has a numeric family, and refuse text."""
        column = table.columns[j]
        entries = list(learn_levels(table.values[:, j], column, None))
        if any(isinstance(entry, str) for entry in entries):
            raise ValueError(suspects.explain_text(self.labels[j], entries))
        indices = encode_levels(table.values[:, j], column, entries).indices
        return np.append(entries, np.nan)[np.nan_to_num(indices, nan=-1).astype(int)]

    def encode(self, table: Table, is_quiet: bool = False) -> EncodedTable:
        """Return the rows with each level as its index, and warn of any levels that are new.

        New text is missing, and a new number is the nearest level. Empty columns stay empty.
        """
        with_entries = {j for j, c in enumerate(table.columns) if c.kind not in (NUMBER, BOOLEAN)}
        empty = self.empty_columns
        values = table.values.copy() if self.levels or with_entries or empty else table.values
        for j in empty:
            values[:, j] = np.nan
        for j in sorted(with_entries - {*self.levels, *empty}):
            values[:, j] = self._plain_numbers(table, j)
        unseen = {}
        examples = []
        for j, levels in self.levels.items():
            encoded = encode_levels(
                table.values[:, j], table.columns[j], levels, _MOST_NAMED, self.ignores_case
            )
            values[:, j] = encoded.indices
            if encoded.unseen_rows.size:
                unseen[j] = encoded.unseen_rows, encoded.unseen_steps
                examples.append(f"{encoded.unseen_entries} in column {self.labels[j]!r}")
        if examples and not is_quiet:
            _warn_of_new_levels(examples)
        return EncodedTable(values, unseen)

    def encode_training(self, table: Table, counts: Array | None) -> Array:
        """Return the training rows as numbers, and refuse values that a family cannot describe."""
        values = self.encode(table, is_quiet=True).values
        self._refuse_impossible_values(with_positive_weight(values, counts)[0])
        return values

    def encode_new(self, table: Table, columns: ColumnNames) -> NewRows:
        """Return rows for prediction as numbers, with the new levels that lower their scores."""
        values, new_levels = self.encode(table)
        self._refuse_impossible_values(values)
        unseen = [
            UnseenValues(j, rows, steps)
            for j, (rows, steps) in new_levels.items()
            if j not in self.covariates  # the scores are conditional on the covariates
        ]
        return NewRows(values, unseen)

    def _refuse_impossible_values(self, values: Array) -> None:
        """Refuse encoded rows with a value that its family rules out, such as a negative count."""
        for name, entry in FAMILIES.items():
            if entry.find_impossible is None:
                continue
            columns = self.columns_of(name)
            for kind, is_impossible in entry.find_impossible(values[:, columns]).items():
                if is_impossible.any():
                    row, place = np.argwhere(is_impossible)[0]
                    j = columns[place]
                    raise ValueError(
                        f"{kind} values in data: column {self.labels[j]!r} of X has the family "
                        f"{name!r}, but holds {values[row, j]:g}. Replace it with NaN if it means "
                        "missing, or use 'student'."
                    )
