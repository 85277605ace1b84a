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

ABSENT: Any = None
_WORD = ir.IntType(64)
_OWN_KIND = GenericAlias(tuple, (Self, ...))
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, NoneType: types.none}


class _StructType(types.Type):
    def __init__(self, cls: type["Struct"]) -> None:
        self.cls = cls
        super().__init__(cls.__name__)

    @property
    def key(self) -> type:
        return self.cls


def numba_type(annotation: Any) -> Any:
    """Translate an annotation."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        ndim, dtype, contiguous = arguments[1]
        return types.Array(numba.from_dtype(np.dtype(dtype)), ndim, "C" if contiguous else "A")
    if origin is tuple and arguments[-1] is ...:
        return types.Array(numba_type(arguments[0]), 1, "C")
    if origin is tuple:
        return types.Tuple([numba_type(each) for each in arguments])
    if origin is Callable:
        signature = numba_type(arguments[1])(*map(numba_type, arguments[0]))
        return types.ExternalFunctionPointer(signature, get_pointer=id)
    if annotation is np.random.Generator:
        return types.intp
    if annotation is None or annotation in _SCALARS:
        return _SCALARS[annotation or NoneType]
    return _StructType(Struct if annotation is Any else annotation)


class _Field:
    """A field that is one pointer, to a struct."""

    n_words = 1

    def __init__(self, name: str, annotation: Any, position: int) -> None:
        self.name, self.annotation, self.position = name, annotation, position

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        """Return the value's words, and add whatever else they point into to ``alive``."""
        if not isinstance(value, Struct if self.annotation is Any else self.annotation):
            raise TypeError(f"{self.name} must be {self.annotation}; got {type(value)}.")
        return (value.address,)

    def load(self, context: Any, builder: Any, struct: Any, field_type: Any) -> Any:
        """Generate the code that reads the field."""
        return builder.inttoptr(self._word(builder, struct, 0), context.get_value_type(field_type))

    def pointer(self, builder: Any, struct: Any, offset: int = 0) -> Any:
        """Generate the address of one of the field's words."""
        words = builder.bitcast(struct, _WORD.as_pointer())
        return builder.gep(words, [_WORD(self.position + offset)])

    def _word(self, builder: Any, struct: Any, offset: int) -> Any:
        word = builder.load(self.pointer(builder, struct, offset))
        # Without this promise, every store to an array would force the word to be read again.
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word


class _ScalarField(_Field):
    """A number, which Python too reads from the words, so that it sees what kernels wrote."""

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        if self.annotation is float:
            return tuple(array.array("q", array.array("d", [value]).tobytes()))
        return (int(value),)

    def __get__(self, struct: "Struct", owner: type) -> Any:
        numbers = struct._floats if self.annotation is float else struct._words
        return self.annotation(numbers[self.position])

    def __set__(self, struct: "Struct", value: Any) -> None:
        numbers: Any = struct._floats if self.annotation is float else struct._words
        numbers[self.position] = self.annotation(value)

    def load(self, context: Any, builder: Any, struct: Any, field_type: Any) -> Any:
        word = builder.load(self.pointer(builder, struct))
        if self.annotation is bool:
            return builder.icmp_signed("!=", word, _WORD(0))
        return builder.bitcast(word, context.get_value_type(field_type))


class _ArrayField(_Field):
    """The address of the data, then the shape, then the strides."""

    def __init__(self, name: str, annotation: Any, position: int, layout: Layout) -> None:
        super().__init__(name, annotation, position)
        self.layout, self.dtype = layout, np.dtype(layout.dtype)
        self.n_words = 1 + 2 * layout.ndim

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        ndim, _, contiguous = self.layout
        if value.dtype != self.dtype or value.ndim != ndim or contiguous > value.flags.c_contiguous:
            found = Layout(value.ndim, str(value.dtype), value.flags.c_contiguous)
            raise TypeError(f"{self.name} must have {self.layout}; got {found}.")
        return (value.ctypes.data, *value.shape, *value.strides)

    def load(self, context: Any, builder: Any, struct: Any, field_type: Any) -> Any:
        address, *sizes = (self._word(builder, struct, i) for i in range(self.n_words))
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
    """An array of pointers to structs."""

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        if not all(isinstance(each, get_args(self.annotation)[0]) for each in value):
            raise TypeError(f"{self.name} must be {self.annotation}; got {value}.")
        alive.append(array.array("q", [each.address for each in value]))
        return (*alive[-1].buffer_info(), self.dtype.itemsize)


class _CallbackField(_Field):
    """The address of a compiled function, which is looked up again in each process."""

    def pack(self, value: Any, values: dict[str, Any], alive: list[Any]) -> tuple[int, ...]:
        return (
            0 if value is ABSENT else value.address_as(self.annotation, type(values.get("data"))),
        )


def _make_field(name: str, annotation: Any, position: int) -> _Field:
    origin = get_origin(annotation)
    if origin is Annotated:
        return _ArrayField(name, annotation, position, get_args(annotation)[1])
    if origin is tuple:
        return _SequenceField(name, annotation, position, Layout(1, "int64"))
    kind = _CallbackField if origin else _ScalarField if annotation in _SCALARS else _Field
    return kind(name, annotation, position)


@dataclass_transform(kw_only_default=True)
class Struct:
    """The base of all structs. A subclass lists its fields and defaults as a dataclass does.

    A pickle copies each array on its own, so a struct whose arrays overlap must not be pickled.
    """

    fields: ClassVar[dict[str, _Field]] = {}
    defaults: ClassVar[dict[str, Any]] = {}
    # Each instance has its own of these.
    address: ClassVar[int]
    _words: ClassVar[Any]
    _floats: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        shortcuts.announce_type(cls, _StructType(cls))
        cls.fields, position = {}, 0
        cls.defaults = {name: vars(cls)[name] for name in cls.__annotations__ if name in vars(cls)}
        for name, annotation in cls.__annotations__.items():
            own = GenericAlias(tuple, (cls, ...)) if annotation == _OWN_KIND else annotation
            field = cls.fields[name] = _make_field(name, own, position)
            position += field.n_words
            if isinstance(field, _ScalarField):
                setattr(cls, name, field)

    def __init__(self, **values: Any) -> None:
        values = self.defaults | values
        if values.keys() != self.fields.keys():
            raise TypeError(f"{type(self).__name__} takes {[*self.fields]}; got {[*values]}.")
        alive: list[Any] = []
        packed = [field.pack(values[name], values, alive) for name, field in self.fields.items()]
        words = array.array("q", itertools.chain.from_iterable(packed))
        floats = memoryview(words).cast("B").cast("d")
        vars(self).update(values, _alive=alive, _words=words, _floats=floats)
        # Not a property: Python code that ran as a kernel read it could be hit by Ctrl-C.
        vars(self)["address"] = words.buffer_info()[0]
        self.check()

    def check(self) -> None:
        """Raise if the fields do not fit together. A subclass may add this."""

    def replace(self, **changes: Any) -> Any:
        """Return a struct with some fields changed, which shares the other arrays."""
        return type(self)(**{name: getattr(self, name) for name in self.fields} | changes)

    def __setattr__(self, name: str, value: Any) -> None:
        if not isinstance(self.fields.get(name), _ScalarField):
            raise AttributeError(f"Only numbers can be assigned to; use replace({name}=...).")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple:
        values = {name: getattr(self, name) for name in self.fields}
        return functools.partial(type(self), **values), ()


extending.register_model(_StructType)(extending.models.OpaqueModel)
extending.typeof_impl.register(Struct)(lambda struct, _context: _StructType(type(struct)))


@extending.unbox(_StructType)
def _unbox(_struct_type: _StructType, struct: Any, c: Any) -> Any:
    number = c.pyapi.object_getattr_string(struct, "address")
    address = c.pyapi.long_as_voidptr(number)
    c.pyapi.decref(number)
    return extending.NativeValue(address)


@extending.infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _StructType

    def generic_resolve(self, struct_type: _StructType, name: str) -> Any:
        field = struct_type.cls.fields.get(name)
        return field and numba_type(field.annotation)


@extending.lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, struct_type: _StructType, struct: Any, name: str) -> Any:
    field = struct_type.cls.fields[name]
    return field.load(context, builder, struct, numba_type(field.annotation))


@extending.lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    (struct_type, value_type), (struct, value) = signature.args, arguments
    field = struct_type.cls.fields[name]
    if not isinstance(field, _ScalarField):
        raise TypeError(f"Only numbers can be assigned to, and {name} is none.")
    word_type = types.float64 if field.annotation is float else types.int64
    word = builder.bitcast(context.cast(builder, value, value_type, word_type), _WORD)
    builder.store(word, field.pointer(builder, struct))
