"""The types of columns in pandas, polars and pyarrow, which ``sample`` and ``impute`` must keep.

narwhals reads all three libraries alike, but its types omit details such as the order of categories
or the bounds of intervals. This module has what differs between the libraries: how to describe a
type with built-ins for a pickle, how to rebuild it, and how to make a column of that type.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from skbayesmix._extras import require
from skbayesmix._typing import Array

TypeDescription: TypeAlias = dict[str, Any]


def _library(name: str) -> Any:
    return require(name, f"A table of the kind that was read from {name}")


def _library_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _arrow_type(dtype: Any) -> Any:
    """Return the Arrow type of a pyarrow column or an Arrow-backed pandas one, or else None."""
    return dtype if _library_of(dtype) == "pyarrow" else getattr(dtype, "pyarrow_dtype", None)


def native_dtypes(frame: Any) -> list[Any]:
    """Return the type of each column of a pandas, polars or pyarrow frame."""
    return list(frame.schema.types if _library_of(frame) == "pyarrow" else frame.dtypes)


def listed_categories(dtype: Any) -> list[Any]:
    """Return the categories of a pandas category or a polars enum. Other types list none."""
    is_listed = str(dtype) == "category" or type(dtype).__name__ == "Enum"
    return list(dtype.categories) if is_listed else []


def declared_categories(column: Any) -> list[Any]:
    """Return the categories of a categorical column in their order, or none if it has no order.

    The order of an unordered Arrow dictionary depends on that of the rows, so it does not count.
    """
    dtype = column.type if _library_of(column) == "pyarrow" else column.dtype
    if (arrow_type := _arrow_type(dtype)) is None or not arrow_type.ordered:
        return listed_categories(dtype)
    chunks = column.chunks if dtype is arrow_type else column.array.__arrow_array__().chunks
    return list(dict.fromkeys(entry for chunk in chunks for entry in chunk.dictionary.to_pylist()))


def _describe_index(index: Any) -> TypeDescription:
    """Describe the categories of a pandas type. Any that are no built-ins are kept as text."""
    if str(index.dtype).startswith("interval"):
        ends = {"left": _describe_index(index.left), "right": _describe_index(index.right)}
        return ends | {"closed": index.closed}
    values = [v if type(v) in (str, bool, int, float) else str(v) for v in index.tolist()]
    return {"values": values, "dtype": describe_type(index.dtype)}


def _rebuild_index(description: TypeDescription) -> Any:
    pandas = _library("pandas")
    if "closed" in description:
        left, right = (_rebuild_index(description[end]) for end in ("left", "right"))
        return pandas.IntervalIndex.from_arrays(left, right, description["closed"])
    return pandas.Index(description["values"], dtype=rebuild_type("pandas", description["dtype"]))


def describe_type(dtype: Any) -> TypeDescription:
    """Return a column's type as built-ins, from which ``rebuild_type`` makes it again."""
    if (arrow_type := _arrow_type(dtype)) is not None:
        return {"arrow": _library("pyarrow").schema([("", arrow_type)]).serialize().to_pybytes()}
    if _library_of(dtype) == "polars":
        name = str(dtype.base_type())
        if name == "Decimal":
            return {"name": name, "arguments": [dtype.precision, dtype.scale]}
        return {"name": name, "arguments": [listed_categories(dtype)] if name == "Enum" else []}
    if str(dtype) == "category":
        return {"categories": _describe_index(dtype.categories), "ordered": bool(dtype.ordered)}
    if hasattr(dtype, "fill_value"):
        return {"name": str(dtype.subtype), "fill_value": np.asarray(dtype.fill_value).item()}
    if str(dtype) == "string":
        return {"name": f"string[{dtype.storage}]"}
    if str(dtype).startswith("interval"):  # outside a category, intervals are levels of text
        return {"name": "object"}
    return {"name": "str" if dtype.kind == "U" else str(dtype)}


def rebuild_type(library: str, description: TypeDescription) -> Any:
    """Return the type, in one of the libraries or in NumPy, that ``describe_type`` described."""
    module = _library(library)
    if "arrow" in description:
        pyarrow = _library("pyarrow")
        arrow_type = pyarrow.ipc.read_schema(pyarrow.py_buffer(description["arrow"])).types[0]
        return module.ArrowDtype(arrow_type) if library == "pandas" else arrow_type
    if library == "polars":
        return getattr(module, description["name"])(*description["arguments"])
    if library == "numpy":
        return np.dtype(description["name"])
    if "categories" in description:
        categories = _rebuild_index(description["categories"])
        return module.CategoricalDtype(categories, description["ordered"])
    if "fill_value" in description:
        return module.SparseDtype(description["name"], description["fill_value"])
    return module.api.types.pandas_dtype(description["name"])


def _make_arrow_column(entries: Array, arrow_type: Any, categories: Sequence[Any]) -> Any:
    pyarrow = _library("pyarrow")
    if not pyarrow.types.is_dictionary(arrow_type):
        return pyarrow.array(entries, from_pandas=True).cast(arrow_type)
    places = {category: place for place, category in enumerate(categories)}
    indices = pyarrow.array([places.get(entry) for entry in entries], arrow_type.index_type)
    dictionary = pyarrow.array(categories, arrow_type.value_type)
    return pyarrow.DictionaryArray.from_arrays(indices, dictionary, ordered=arrow_type.ordered)


def make_column(library: str, entries: Array, dtype: Any, categories: Sequence[Any]) -> Any:
    """Return a column of a library's type, or if that is None of the type that suits the entries.

    A categorical type is widened to hold all the ``categories``.
    """
    module = _library(library)
    if dtype is None:
        return (module.array if library == "pyarrow" else module.Series)(entries.tolist())
    if (arrow_type := _arrow_type(dtype)) is not None:
        column = _make_arrow_column(entries, arrow_type, categories)
        return module.arrays.ArrowExtensionArray(column) if library == "pandas" else column
    listed = listed_categories(dtype)
    if added := [category for category in categories if listed and category not in listed]:
        is_enum = library == "polars"
        widened = listed + added
        dtype = module.Enum(widened) if is_enum else module.CategoricalDtype(widened, dtype.ordered)
    if library == "polars":
        return module.Series(entries.tolist(), dtype=dtype, strict=False)
    return module.Series(entries, dtype=entries.dtype).astype(dtype)


def make_frame(library: str, labels: Sequence[Any], columns: Sequence[Any]) -> Any:
    """Return a frame of columns that ``make_column`` made."""
    named = dict(zip(labels, columns, strict=True))
    module = _library(library)
    return module.table(named) if library == "pyarrow" else module.DataFrame(named)


def replace_columns(frame: Any, columns: dict[int, Any]) -> Any:
    """Return a copy of a frame, with the columns at some positions replaced."""
    library = _library_of(frame)
    if library == "pyarrow":
        for j, column in columns.items():
            frame = frame.set_column(j, frame.field(j).with_type(column.type), column)
        return frame
    if library == "polars":
        return frame.with_columns(column.alias(frame.columns[j]) for j, column in columns.items())
    frame = frame.copy()
    for j, column in columns.items():
        frame.isetitem(j, _library("pandas").Series(column).set_axis(frame.index))
    return frame
