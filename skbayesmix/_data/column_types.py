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

# A column's type as built-ins. Its keys tell the kind: "arrow" for a serialised Arrow type,
# "categories" for a pandas category, and otherwise "name", with any "arguments" or "fill_value".
TypeDescription: TypeAlias = dict[str, Any]


def _import_library(name: str) -> Any:
    """Return the module of a table library, or raise an error that says how to install it."""
    return require(name, f"A table of the kind that was read from {name}")


def _library_of(value: Any) -> str:
    """Return the name of the top-level package that defines a value's class, such as "polars"."""
    return type(value).__module__.partition(".")[0]


def _arrow_type(dtype: Any) -> Any:
    """Return the Arrow type behind a pyarrow type or an Arrow-backed pandas dtype, or else None."""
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
    arrow_type = _arrow_type(dtype)
    if arrow_type is None or not arrow_type.ordered:
        return listed_categories(dtype)
    chunks = column.chunks if dtype is arrow_type else column.array.__arrow_array__().chunks
    return list(dict.fromkeys(entry for chunk in chunks for entry in chunk.dictionary.to_pylist()))


def _describe_index(index: Any) -> TypeDescription:
    """Return a pandas index, the categories of a categorical type, as built-ins.

    Intervals are described by their ends. Other entries that are not built-ins become text.
    """
    if str(index.dtype).startswith("interval"):
        return {
            "left": _describe_index(index.left),
            "right": _describe_index(index.right),
            "closed": index.closed,
        }
    built_ins = (str, bool, int, float)
    values = [value if type(value) in built_ins else str(value) for value in index.tolist()]
    return {"values": values, "dtype": describe_type(index.dtype)}


def _rebuild_index(description: TypeDescription) -> Any:
    """Return the pandas index of categories that ``_describe_index`` described."""
    pandas = _import_library("pandas")
    if "closed" in description:
        left = _rebuild_index(description["left"])
        right = _rebuild_index(description["right"])
        return pandas.IntervalIndex.from_arrays(left, right, description["closed"])
    return pandas.Index(description["values"], dtype=rebuild_type("pandas", description["dtype"]))


def describe_type(dtype: Any) -> TypeDescription:
    """Return a column's type as built-ins, from which ``rebuild_type`` makes it again."""
    arrow_type = _arrow_type(dtype)
    if arrow_type is not None:
        schema = _import_library("pyarrow").schema([("", arrow_type)])
        return {"arrow": schema.serialize().to_pybytes()}
    if _library_of(dtype) == "polars":
        name = str(dtype.base_type())
        if name == "Decimal":
            return {"name": name, "arguments": [dtype.precision, dtype.scale]}
        return {"name": name, "arguments": [listed_categories(dtype)] if name == "Enum" else []}
    if str(dtype) == "category":
        return {"categories": _describe_index(dtype.categories), "ordered": bool(dtype.ordered)}
    if hasattr(dtype, "fill_value"):  # a sparse pandas column
        return {"name": str(dtype.subtype), "fill_value": np.asarray(dtype.fill_value).item()}
    if str(dtype) == "string":
        return {"name": f"string[{dtype.storage}]"}
    if str(dtype).startswith("interval"):  # outside a category, intervals are levels of text
        return {"name": "object"}
    return {"name": "str" if dtype.kind == "U" else str(dtype)}


def rebuild_type(library: str, description: TypeDescription) -> Any:
    """Return the column type that ``describe_type`` described.

    ``library`` is "pandas", "polars", "pyarrow" or "numpy".
    """
    module = _import_library(library)
    if "arrow" in description:
        pyarrow = _import_library("pyarrow")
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
    """Return ``entries`` (n_rows,) as a pyarrow array of a given type, with missing ones as nulls.

    A dictionary type gets ``categories`` as its dictionary, in their order.
    """
    pyarrow = _import_library("pyarrow")
    if not pyarrow.types.is_dictionary(arrow_type):
        return pyarrow.array(entries, from_pandas=True).cast(arrow_type)
    positions = {category: position for position, category in enumerate(categories)}
    indices = pyarrow.array([positions.get(entry) for entry in entries], arrow_type.index_type)
    dictionary = pyarrow.array(categories, arrow_type.value_type)
    return pyarrow.DictionaryArray.from_arrays(indices, dictionary, ordered=arrow_type.ordered)


def make_column(library: str, entries: Array, dtype: Any, categories: Sequence[Any]) -> Any:
    """Return ``entries`` (n_rows,) as a pandas, polars or pyarrow column of the type ``dtype``.

    If ``dtype`` is None, the library infers a type. A categorical type is widened to hold all the
    ``categories``.
    """
    module = _import_library(library)
    if dtype is None:
        constructor = module.array if library == "pyarrow" else module.Series
        return constructor(entries.tolist())
    arrow_type = _arrow_type(dtype)
    if arrow_type is not None:
        column = _make_arrow_column(entries, arrow_type, categories)
        return module.arrays.ArrowExtensionArray(column) if library == "pandas" else column
    listed = listed_categories(dtype)
    added = [category for category in categories if category not in listed] if listed else []
    if added and library == "polars":
        dtype = module.Enum(listed + added)
    elif added:
        dtype = module.CategoricalDtype(listed + added, dtype.ordered)
    if library == "polars":
        return module.Series(entries.tolist(), dtype=dtype, strict=False)
    return module.Series(entries, dtype=entries.dtype).astype(dtype)


def make_frame(library: str, labels: Sequence[Any], columns: Sequence[Any]) -> Any:
    """Return a pandas, polars or pyarrow table of named columns from ``make_column``."""
    named = dict(zip(labels, columns, strict=True))
    module = _import_library(library)
    return module.table(named) if library == "pyarrow" else module.DataFrame(named)


def replace_columns(frame: Any, columns: dict[int, Any]) -> Any:
    """Return a copy of a pandas, polars or pyarrow table, with columns replaced by position."""
    library = _library_of(frame)
    if library == "pyarrow":
        for j, column in columns.items():
            frame = frame.set_column(j, frame.field(j).with_type(column.type), column)
        return frame
    if library == "polars":
        return frame.with_columns(column.alias(frame.columns[j]) for j, column in columns.items())
    frame = frame.copy()
    for j, column in columns.items():
        frame.isetitem(j, _import_library("pandas").Series(column).set_axis(frame.index))
    return frame
