"""Primitive functions on SIMD vectors, floats and arrays, which only compiled code can call.

A function marked ``@intrinsic`` runs while numba compiles a call of it. It receives numba's typing
context and the *types* of the call's arguments. It returns the call's signature and a function,
``generate``, that emits the LLVM instructions. Each docstring shows the call as compiled code
writes it.

Outside ``_numerics``, import the SIMD functions from ``simd``, and ``flat`` from ``linear``.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from skbayesmix._numerics.jit.vectors import LLVM_VECTOR, MASK, SIMD_VECTOR, WIDTH, as_simd

# Adding this to a float rounds the float to an integer, and leaves that integer in the low bits.
ROUNDER = 1.5 * 2.0**52
# The bit patterns of ROUNDER and of sqrt(1 / 2).
_ROUNDER_BITS = 0x4338000000000000
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
# The layout of an IEEE 754 double.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# LLVM's type of the index of a lane.
_LANE_INDEX = ir.IntType(32)


@intrinsic
def flat(_context: Any, array_type: Any) -> Any:
    """``flat(array)`` views a contiguous array as a vector, without counting a reference to it.

    Unlike the result of ``ravel``, the view does not keep the array alive, so something else must.
    """
    if array_type.layout != "C":
        return None  # numba then reports a typing error
    vector_type = types.Array(array_type.dtype, 1, "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit the header of a vector that points at the array's data."""
        array = context.make_array(array_type)(context, builder, arguments[0])
        view = context.make_array(vector_type)(context, builder)
        context.populate_array(
            view,
            data=array.data,
            shape=[array.nitems],
            strides=[array.itemsize],
            itemsize=array.itemsize,
            meminfo=None,
        )
        return view._getvalue()

    return vector_type(array_type), generate


def _as_bits(builder: Any, value: Any) -> Any:
    """Emit the reinterpretation of a float or a SIMD vector as 64-bit integers, and return them."""
    integer_type = ir.IntType(64)
    if isinstance(value.type, ir.VectorType):
        integer_type = ir.VectorType(integer_type, value.type.count)
    return builder.bitcast(value, integer_type)


@intrinsic
def power_of_two(_context: Any, value_type: Any) -> Any:
    """``power_of_two(n + ROUNDER)`` returns 2**n, for an integer n in a float or a SIMD vector."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit the shift of the integer in the low bits into the exponent of a float."""
        bits = _as_bits(builder, arguments[0])
        constant = bits.type
        biased = builder.add(bits, constant(_EXPONENT_BIAS))
        return builder.bitcast(builder.shl(biased, constant(_MANTISSA_BITS)), arguments[0].type)

    return value_type(value_type), generate


@intrinsic
def split_float(_context: Any, value_type: Any) -> Any:
    """``split_float(x)`` returns ``(m, n + ROUNDER)``, where x = m * 2**n and n is an integer.

    ``x`` is a positive float or SIMD vector, and the mantissa m lies between sqrt(1/2) and sqrt(2).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the integer arithmetic that separates the mantissa from the exponent."""
        bits = _as_bits(builder, arguments[0])
        constant = bits.type
        shift = constant(_MANTISSA_BITS)
        exponent = builder.ashr(builder.sub(bits, constant(_SQRT_HALF_BITS)), shift)
        mantissa = builder.sub(bits, builder.shl(exponent, shift))
        shifted = builder.add(exponent, constant(_ROUNDER_BITS))
        parts = [builder.bitcast(part, arguments[0].type) for part in (mantissa, shifted)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(value_type, 2)(value_type), generate


def _data_pointer(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Emit and return the pointer to an array's first entry."""
    return context.make_array(array_type)(context, builder, array).data


def _simd_pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    """Emit and return a pointer to ``WIDTH`` entries of a contiguous array, from a flat offset."""
    vector_type = ir.VectorType(context.get_data_type(array_type.dtype), WIDTH)
    entry = builder.gep(_data_pointer(context, builder, array_type, array), [offset])
    return builder.bitcast(entry, vector_type.as_pointer())


@intrinsic
def load(_context: Any, array_type: Any, _offset: Any) -> Any:
    """``load(array, offset)`` reads a SIMD vector from a contiguous float64 or int32 array.

    The offset counts entries of the flattened array. Bounds are not checked.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit an unaligned vector load, and the conversion of integers to floats."""
        array, offset = arguments
        values = builder.load(_simd_pointer(context, builder, array_type, array, offset), align=4)
        if values.type == LLVM_VECTOR:
            return values
        return builder.sitofp(values, LLVM_VECTOR)

    return SIMD_VECTOR(array_type, types.int64), generate


@intrinsic
def store(_context: Any, array_type: Any, _offset: Any, _values: Any) -> Any:
    """``store(array, offset, values)`` writes a SIMD vector into a contiguous float64 array.

    The offset counts entries of the flattened array. Bounds are not checked.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit an unaligned vector store."""
        array, offset, values = arguments
        builder.store(values, _simd_pointer(context, builder, array_type, array, offset), align=8)

    return types.void(array_type, types.int64, SIMD_VECTOR), generate


@intrinsic
def pick(_context: Any, array_type: Any, indices_type: Any) -> Any:
    """``pick(array, indices)`` gathers ``array[indices[:WIDTH]]`` into a SIMD vector.

    Both arguments are contiguous vectors, the first of float64. Bounds are not checked.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit one scalar load for each lane."""
        values = _data_pointer(context, builder, array_type, arguments[0])
        indices = _data_pointer(context, builder, indices_type, arguments[1])
        result = ir.Constant(LLVM_VECTOR, ir.Undefined)
        for i in range(WIDTH):
            index = builder.load(builder.gep(indices, [_LANE_INDEX(i)]))
            value = builder.load(builder.gep(values, [index]))
            result = builder.insert_element(result, value, _LANE_INDEX(i))
        return result

    return SIMD_VECTOR(array_type, indices_type), generate


@intrinsic
def splat(_context: Any, _value: Any) -> Any:
    """``splat(value)`` returns a SIMD vector with the number ``value`` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the broadcast of a float."""
        return as_simd(context, builder, arguments[0], signature.args[0])

    return SIMD_VECTOR(types.float64), generate


@intrinsic
def where(_context: Any, condition_type: Any, true_type: Any, false_type: Any) -> Any:
    """``where(condition, if_true, if_false)`` chooses between two values without a branch.

    A mask chooses lane by lane between SIMD vectors or numbers, and gives a SIMD vector. A boolean
    chooses between two numbers, and gives a float.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a select instruction, after broadcasting numbers if the condition is a mask."""
        condition, if_true, if_false = arguments
        if condition_type == MASK:
            if_true = as_simd(context, builder, if_true, true_type)
            if_false = as_simd(context, builder, if_false, false_type)
        return builder.select(condition, if_true, if_false)

    if condition_type == MASK:
        return SIMD_VECTOR(MASK, true_type, false_type), generate
    return types.float64(types.boolean, types.float64, types.float64), generate


@intrinsic
def any_of(_context: Any, _mask: Any) -> Any:
    """``any_of(mask)`` returns whether a mask is true in any lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit the comparison of the mask's bits, as one integer, with zero."""
        integer_type = ir.IntType(WIDTH)
        bits = builder.bitcast(arguments[0], integer_type)
        return builder.icmp_unsigned("!=", bits, integer_type(0))

    return types.boolean(MASK), generate


@intrinsic
def lane(_context: Any, _values: Any, _index: Any) -> Any:
    """``lane(values, index)`` returns the float in one lane of a SIMD vector."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit the extraction of one element of a vector."""
        return builder.extract_element(*arguments)

    return types.float64(SIMD_VECTOR, types.int64), generate


@intrinsic
def sum_of(_context: Any, _values: Any) -> Any:
    """``sum_of(values)`` returns the sum of the lanes of a SIMD vector."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a pairwise sum of the lanes, in a fixed order."""
        terms = [builder.extract_element(arguments[0], _LANE_INDEX(i)) for i in range(WIDTH)]
        while len(terms) > 1:
            terms = [builder.fadd(terms[i], terms[i + 1]) for i in range(0, len(terms), 2)]
        return terms[0]

    return types.float64(SIMD_VECTOR), generate


@intrinsic
def root(_context: Any, _values: Any) -> Any:
    """``root(values)`` returns the square root of each lane of a SIMD vector."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        """Emit a call of LLVM's vector square root, which is declared once in each module."""
        name = f"llvm.sqrt.v{WIDTH}f64"
        function = builder.module.globals.get(name)
        if function is None:
            function_type = ir.FunctionType(LLVM_VECTOR, [LLVM_VECTOR])
            function = ir.Function(builder.module, function_type, name)
        return builder.call(function, [arguments[0]])

    return SIMD_VECTOR(SIMD_VECTOR), generate
