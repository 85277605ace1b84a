"""Type aliases shared by the whole package."""

from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Parameters: TypeAlias = dict[str, Array]  # arrays of parameter values, by name
Label: TypeAlias = str | int | float | tuple[Any, ...]  # a column's name; a tuple in a MultiIndex
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


class Layout(NamedTuple):
    """The exact type of an array that Python passes to compiled code, for use in an annotation."""

    ndim: int  # the number of axes
    dtype: str = "float64"  # NumPy's name for the type of the entries
    contiguous: bool = True  # whether the array must be C-contiguous, or may have any strides


# Kernels, callbacks and structs are compiled for the layouts in their annotations.
Vector: TypeAlias = Annotated[Array, Layout(1)]
Matrix: TypeAlias = Annotated[Array, Layout(2)]
Array3D: TypeAlias = Annotated[Array, Layout(3)]
Array4D: TypeAlias = Annotated[Array, Layout(4)]
Strided3D: TypeAlias = Annotated[Array, Layout(3, contiguous=False)]
IntVector: TypeAlias = Annotated[Array, Layout(1, "int64")]
IntMatrix: TypeAlias = Annotated[Array, Layout(2, "int64")]
