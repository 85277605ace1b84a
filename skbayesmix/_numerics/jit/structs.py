"""Records that Python builds and compiled code reads through one pointer.

numba passes a named tuple field by field and counts a reference for each array in it, which makes
every call slow to compile and to run. A ``Struct`` is a row of 64-bit words instead. It also hides
its type where asked to, so one compiled engine can hold the data and functions of any family.

Annotations give the types, of fields here and of the arguments of kernels and callbacks:

=========================  ========================================================================
``int, float, bool``       The only fields that may be assigned to, by Python or compiled code
``Vector``, ``Matrix`` ..  An array of exactly that ``Layout``, shared and not copied
A subclass of ``Struct``   That struct; ``tuple[Subclass or Self, ...]`` is a sequence of them
``Any``                    Any struct, named ``data``, to be handed on to the callbacks beside it
``Callable[[...], ...]``   A ``callback``. If it is ``ABSENT``, compiled code must not call it
=========================  ========================================================================
"""

import array
import functools
import itertools
from collections.abc import Callable
from types import GenericAlias, NoneType
from typing import Annotated, Any, ClassVar, Self, dataclass_transform, get_args, get_origin

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.typing.templates import AttributeTemplate

from skbayesmix._numerics.jit import shortcuts
from skbayesmix._typing import Layout

# The value of a callback field that holds no function. It is stored as a null pointer.
ABSENT: Any = None
_WORD = ir.IntType(64)
# The annotation tuple[Self, ...], of a field that holds structs of its own class.
_TUPLE_OF_SELF = GenericAlias(tuple, (Self, ...))
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, NoneType: types.none}


class _StructType(types.Type):
    """The numba type of one subclass of ``Struct``. Its values are pointers to the words."""

    def __init__(self, cls: type["Struct"]) -> None:
        """Make the numba type of the instances of ``cls``."""
        self.cls = cls
        super().__init__(cls.__name__)

    @property
    def key(self) -> type:
        """What numba compares types by: the class itself, since two classes may share a name."""
        return self.cls


def numba_type(annotation: Any) -> Any:
    """Return the numba type for the annotation of a struct's field or an entry point's argument.

    A random generator becomes an integer, its address. ``Any`` becomes a struct with no fields.
    """
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        ndim, dtype, contiguous = arguments[1]
        return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C" if contiguous else "A")
    if origin is tuple and arguments[-1] is ...:
        return types.Array(numba_type(arguments[0]), 1, "C")
    if origin is tuple:
        return types.Tuple([numba_type(argument) for argument in arguments])
    if origin is Callable:
        parameters, result = arguments
        signature = numba_type(result)(*map(numba_type, parameters))
        return types.ExternalFunctionPointer(signature, get_pointer=id)
    if annotation is np.random.Generator:
        return types.intp
    if annotation is None or annotation in _SCALARS:
        return _SCALARS[annotation or NoneType]
    return _StructType(Struct if annotation is Any else annotation)


class _Field:
    """How one field of a struct is stored. This base class stores a pointer to another struct."""

    # The number of 64-bit words that the field takes.
    n_words = 1

    def __init__(self, name: str, annotation: Any, position: int) -> None:
        """Describe a field whose first word has the index ``position`` in its struct."""
        self.name = name
        self.annotation = annotation
        self.position = position

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        """Return the words that store ``value``, or raise a TypeError if its type is wrong.

        ``values`` has the values of all the struct's fields. A subclass appends to ``alive`` any
        new object that the words point into, so that the struct keeps that object alive.
        """
        if not isinstance(value, Struct if self.annotation is Any else self.annotation):
            raise TypeError(f"{self.name} must be {self.annotation}; got {type(value)}.")
        return (value.address,)

    def load(self, context: Any, builder: Any, struct: Any, field_type: Any) -> Any:
        """Emit the code that reads this pointer field from ``struct``, and return the pointer."""
        address = self._constant_word(builder, struct, 0)
        return builder.inttoptr(address, context.get_value_type(field_type))

    def pointer(self, builder: Any, struct: Any, offset: int = 0) -> Any:
        """Emit and return the address of the word at ``offset`` within this field of ``struct``."""
        words = builder.bitcast(struct, _WORD.as_pointer())
        return builder.gep(words, [_WORD(self.position + offset)])

    def _constant_word(self, builder: Any, struct: Any, offset: int) -> Any:
        """Emit a load of one of this field's words, with a promise that the word never changes."""
        word = builder.load(self.pointer(builder, struct, offset))
        # Without this promise, every store to an array would force the word to be read again.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word


class _ScalarField(_Field):
    """A field that holds an int, a float or a bool.

    It is also a descriptor, through which Python reads the word itself and so sees what kernels
    wrote.
    """

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        """Return the one word that stores a number: a float's bits, or else the integer."""
        if self.annotation is float:
            return tuple(array.array("q", array.array("d", [value]).tobytes()))
        return (int(value),)

    def __get__(self, struct: "Struct", owner: type) -> Any:
        """Read the number from the struct's words."""
        numbers = struct._floats if self.annotation is float else struct._words
        return self.annotation(numbers[self.position])

    def __set__(self, struct: "Struct", value: Any) -> None:
        """Write the number to the struct's words."""
        numbers: Any = struct._floats if self.annotation is float else struct._words
        numbers[self.position] = self.annotation(value)

    def load(self, context: Any, builder: Any, struct: Any, field_type: Any) -> Any:
        """Emit the code that reads this number from ``struct``, and return the number."""
        word = builder.load(self.pointer(builder, struct))
        if self.annotation is bool:
            return builder.icmp_signed("!=", word, _WORD(0))
        return builder.bitcast(word, context.get_value_type(field_type))


class _ArrayField(_Field):
    """A field that holds an array, as the address of its data, its shape and its strides."""

    def __init__(self, name: str, annotation: Any, position: int, layout: Layout) -> None:
        """Describe a field that starts at word ``position`` and holds arrays of one layout."""
        super().__init__(name, annotation, position)
        self.layout = layout
        self.dtype = np.dtype(layout.dtype)
        self.n_words = 1 + 2 * layout.ndim

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        """Return an array's address, shape and strides; raise a TypeError for a wrong layout."""
        has_wrong_strides = self.layout.contiguous and not value.flags.c_contiguous
        if value.dtype != self.dtype or value.ndim != self.layout.ndim or has_wrong_strides:
            found = Layout(value.ndim, str(value.dtype), value.flags.c_contiguous)
            raise TypeError(f"{self.name} must have {self.layout}; got {found}.")
        return (value.ctypes.data, *value.shape, *value.strides)

    def load(self, context: Any, builder: Any, struct: Any, field_type: Any) -> Any:
        """Emit and return a view of the array in ``struct``, which counts no references."""
        address, *sizes = (self._constant_word(builder, struct, i) for i in range(self.n_words))
        view = context.make_array(field_type)(context, builder)
        context.populate_array(
            view,
            data=builder.inttoptr(address, view.data.type),
            shape=sizes[: self.layout.ndim],
            strides=sizes[self.layout.ndim :],
            itemsize=self.dtype.itemsize,
            meminfo=None,
        )
        return view._getvalue()


class _SequenceField(_ArrayField):
    """A field that holds a tuple of structs, which compiled code sees as a vector of pointers."""

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        """Return the address, length and stride of a new vector of pointers, kept in ``alive``."""
        item_class = get_args(self.annotation)[0]
        if not all(isinstance(item, item_class) for item in value):
            raise TypeError(f"{self.name} must be {self.annotation}; got {value}.")
        pointers = array.array("q", [item.address for item in value])
        alive.append(pointers)
        address, length = pointers.buffer_info()
        return (address, length, self.dtype.itemsize)


class _CallbackField(_Field):
    """A field that holds the address of a callback, which is looked up again in each process."""

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        """Return the address of a callback, checked against the struct's field ``data``, or 0."""
        if value is ABSENT:
            return (0,)
        return (value.address_as(self.annotation, type(values.get("data"))),)


def _make_field(name: str, annotation: Any, position: int) -> _Field:
    """Return the field object that stores values of this annotation from word ``position`` on."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return _ArrayField(name, annotation, position, get_args(annotation)[1])
    if origin is tuple:
        return _SequenceField(name, annotation, position, Layout(1, "int64"))
    if origin is Callable:
        return _CallbackField(name, annotation, position)
    if annotation in _SCALARS:
        return _ScalarField(name, annotation, position)
    return _Field(name, annotation, position)


@dataclass_transform(kw_only_default=True)
class Struct:
    """The base of all structs. A subclass lists its fields and defaults as a dataclass does.

    A pickle copies each array on its own, so a struct whose arrays overlap must not be pickled.
    """

    fields: ClassVar[dict[str, _Field]] = {}  # how each field of the subclass is stored
    defaults: ClassVar[dict[str, Any]] = {}  # the default values of the fields that have one
    # Each instance has its own three of these. ClassVar only stops type checkers seeing fields
    # here.
    address: ClassVar[int]  # the address of the words, which is what compiled code receives
    _words: ClassVar[Any]  # the words, as an array of 64-bit integers
    _floats: ClassVar[Any]  # the words' memory, viewed as floats

    def __init_subclass__(cls) -> None:
        """Lay out the fields of a new subclass, one after another, from its annotations."""
        shortcuts.announce_type(cls, _StructType(cls))
        cls.fields = {}
        cls.defaults = {name: vars(cls)[name] for name in cls.__annotations__ if name in vars(cls)}
        position = 0
        for name, annotation in cls.__annotations__.items():
            if annotation == _TUPLE_OF_SELF:
                annotation = GenericAlias(tuple, (cls, ...))
            field = _make_field(name, annotation, position)
            cls.fields[name] = field
            position += field.n_words
            if isinstance(field, _ScalarField):
                setattr(cls, name, field)

    def __init__(self, **values: Any) -> None:
        """Check the fields' values and pack them into words. Arrays are shared, not copied."""
        values = self.defaults | values
        if values.keys() != self.fields.keys():
            raise TypeError(f"{type(self).__name__} takes {[*self.fields]}; got {[*values]}.")
        alive: list[Any] = []
        packed = [field.pack(values[name], values, alive) for name, field in self.fields.items()]
        words = array.array("q", itertools.chain.from_iterable(packed))
        floats = memoryview(words).cast("B").cast("d")
        vars(self).update(values, _alive=alive, _words=words, _floats=floats)
        # A kernel reads the address as it starts. A property would run Python code at that moment,
        # and a Ctrl-C in that code would crash the process.
        vars(self)["address"] = words.buffer_info()[0]
        self.check()

    def check(self) -> None:
        """Raise if the fields do not fit together. A subclass may override this empty check."""

    def replace(self, **changes: Any) -> Any:
        """Return a struct with some fields changed, which shares the other arrays."""
        return type(self)(**{name: getattr(self, name) for name in self.fields} | changes)

    def __setattr__(self, name: str, value: Any) -> None:
        """Assign to a number field. Other fields are refused: compiled code takes them as fixed."""
        if not isinstance(self.fields.get(name), _ScalarField):
            raise AttributeError(f"Only numbers can be assigned to; use replace({name}=...).")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple:
        """Pickle the fields' values and not the words, whose addresses serve one process only."""
        values = {name: getattr(self, name) for name in self.fields}
        return functools.partial(type(self), **values), ()


extending.register_model(_StructType)(extending.models.OpaqueModel)
extending.typeof_impl.register(Struct)(lambda struct, _context: _StructType(type(struct)))


@extending.unbox(_StructType)
def _unbox(_struct_type: _StructType, struct: Any, c: Any) -> Any:
    """Emit the conversion of a Python struct, as a kernel's argument, to its address."""
    number = c.pyapi.object_getattr_string(struct, "address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return extending.NativeValue(address)


@extending.infer_getattr
class _FieldTypes(AttributeTemplate):
    """Tells numba the type of ``struct.name`` in compiled code."""

    key = _StructType

    def generic_resolve(self, struct_type: _StructType, name: str) -> Any:
        """Return the numba type of a struct's field, or None if there is no field of that name."""
        field = struct_type.cls.fields.get(name)
        return None if field is None else numba_type(field.annotation)


@extending.lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, struct_type: _StructType, struct: Any, name: str) -> Any:
    """Emit the code for reading ``struct.name``, and return the field's value."""
    field = struct_type.cls.fields[name]
    return field.load(context, builder, struct, numba_type(field.annotation))


@extending.lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    """Emit the code for ``struct.name = value``, which only a number field allows."""
    struct_type, value_type = signature.args
    struct, value = arguments
    field = struct_type.cls.fields[name]
    if not isinstance(field, _ScalarField):
        raise TypeError(f"Only numbers can be assigned to, and {name} is none.")
    word_type = types.float64 if field.annotation is float else types.int64
    word = builder.bitcast(context.cast(builder, value, value_type, word_type), _WORD)
    builder.store(word, field.pointer(builder, struct))
