"""The one form in which the package holds a user's table, whatever library it came from."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias, TypedDict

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


class SharedEncoding(TypedDict, total=False):
    """What was learned from all the rows of a table, for a fit to some of those rows.

    A classifier passes this to the mixture of each class, so that their densities can be compared.
    It travels with the rows and not with the estimator, so a clone remembers none of it.
    """

    has_sampling_weights: bool
    constant_columns: Array  # the positions of the columns that are constant in all rows
    resolution: Array  # (n_features,)
    support: Array  # (2, n_features)
    edge_widths: Array  # (2, n_features)
    coding: dict[str, Any]  # the fields of a Bernoulli mixture's ``Coding``
    schema: dict[str, Any]  # the fields of a table mixture's ``Schema``


@dataclass(frozen=True)
class Table:
    """Rows as floats. Where a column has ``entries``, a value is the index of one of them."""

    values: Array  # (n_rows, n_columns), with NaN where one is missing; CSR if X was sparse
    columns: tuple[Column, ...]
    labels: tuple[Label, ...]  # a frame's column names, or the positions of an array's columns
    library: str  # "pandas", "polars", "pyarrow" or "numpy"
    row_index: Any = None  # that of a pandas frame
    shared: SharedEncoding = field(default_factory=SharedEncoding)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of rows and of columns."""
        return self.values.shape

    @property
    def names(self) -> tuple[Label, ...] | None:
        """The column names of a frame, or None for an array."""
        return None if self.library == "numpy" else self.labels

    def with_rows(self, values: Array, shared: SharedEncoding) -> "Table":
        """Return a table of other rows in the same columns, with the encoding that they share."""
        return replace(self, values=values, row_index=None, shared=shared)
