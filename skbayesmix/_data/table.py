"""The one form in which the package holds a user's table, whatever library it came from."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from skbayesmix._data.columns import ColumnNames
from skbayesmix._typing import Array, Label

NUMBER = "number"
BOOLEAN = "boolean"
TEXT = "text"
CATEGORY = "category"  # declared as one, with no order that can be relied on
LISTED_CATEGORY = "listed category"  # declared as one, with its levels listed in an order
CATEGORIES = (CATEGORY, LISTED_CATEGORY)

# The number of decimals that a type of integers or decimals keeps, and its lowest and highest
# value.
NumberFormat: TypeAlias = tuple[int, float, float]


class Column(NamedTuple):
    """What is known of a column beside its values."""

    kind: str
    dtype: Any  # the type, as the column's own library has it
    entries: tuple[Any, ...] = ()  # of text or a category: the distinct ones, as they are written
    number_format: NumberFormat | None = None


@dataclass(frozen=True)
class Table:
    """Rows as floats. Where a column has ``entries``, a value is the index of one of them."""

    values: Array  # (n_rows, n_columns), with NaN where one is missing; CSR if X was sparse
    columns: tuple[Column, ...]
    labels: tuple[Label, ...]  # a frame's column names, or the positions of an array's columns
    library: str  # "pandas", "polars", "pyarrow" or "numpy"
    row_index: Any = None  # the index of a pandas frame

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of rows and of columns."""
        return self.values.shape

    @property
    def column_names(self) -> ColumnNames:
        """The number of columns, and their names if the table was a frame."""
        return ColumnNames(self.shape[1], None if self.library == "numpy" else self.labels)

    def with_rows(self, values: Array) -> "Table":
        """Return a table of other rows in the same columns."""
        return replace(self, values=values, row_index=None)
