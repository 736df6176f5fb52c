"""How values reach a kernel.

numba compiles a function again for each new type of argument, and to numba an array that is
read-only, strided or of another width is a new type. So every argument is first given one
standard layout. A dataclass goes by reference: by value, each call would copy all its fields.
"""

import dataclasses
import functools
import hashlib
import struct
from typing import Any, Generic, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

Target = TypeVar("Target")
_WORD = ir.IntType(64)
# The widths that vary with the platform or the data. int8 and uint32 are only ever chosen.
_WIDER = {
    np.dtype(np.int16): np.dtype(np.int64),
    np.dtype(np.int32): np.dtype(np.int64),
    np.dtype(np.float16): np.dtype(np.float64),
    np.dtype(np.float32): np.dtype(np.float64),
}


def standard_layout(value: Any) -> Any:
    """Return a value as kernels take it. An array is copied only if it must be.

    An array that a kernel fills must have the standard layout already, as a new one does.
    """
    if type(value) in (int, ByAddress, bool, float):  # most are, and this runs at every call
        return value
    if isinstance(value, np.ndarray):
        dtype = value.dtype
        if type(value) is np.ndarray and value.flags.carray and dtype.isnative:
            return value.astype(_WIDER[dtype]) if dtype in _WIDER else value
        return standard_layout(np.array(value, dtype=dtype.newbyteorder("="), order="C"))
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, tuple):
        rebuild = getattr(value, "_make", tuple)
        return rebuild(map(standard_layout, value))
    if dataclasses.is_dataclass(value):
        return ByAddress(value)
    return value


class ByAddress(Generic[Target]):
    """A dataclass of arrays, numbers and such dataclasses, laid out for kernels.

    A kernel reads its fields as Python would, and shares its arrays. It may assign to a number,
    which Python does not see. Make a ByAddress yourself to pass one dataclass many times.
    """

    def __init__(self, target: Target) -> None:
        self.target = target
        self._arrays: list[np.ndarray] = []  # keeps any copies alive
        words: list[int] = []
        self._numba_type_ = _reference_type(self._lay_out(target, words))
        self._words = np.array(words, dtype=np.int64)
        self.address = self._words.ctypes.data

    def __reduce__(self) -> tuple[Any, ...]:
        return ByAddress, (self.target,)  # addresses mean nothing to a copy

    def _lay_out(self, record: Any, words: list[int]) -> tuple[Any, ...]:
        """Append a record's words, and return its class with each field's name, kind and offset.

        Kinds are plain values, since numba's types are slow to hash.
        """
        start = len(words)
        fields = []
        for name in record.__dataclass_fields__:
            value = getattr(record, name)
            offset = len(words) - start
            kind: Any
            if isinstance(value, np.ndarray):
                array = standard_layout(value)
                self._arrays.append(array)
                words += (array.ctypes.data, *array.shape)
                kind = (array.dtype, array.ndim)
            elif isinstance(value, float):
                words += struct.unpack("q", struct.pack("d", value))
                kind = float
            elif dataclasses.is_dataclass(value):
                kind = self._lay_out(value, words)
            else:
                words.append(value.__index__())
                kind = int
            fields.append((name, kind, offset))
        return type(record).__name__, *fields


class ReferenceType(types.Type):
    """The type of a `ByAddress` in compiled code: a pointer to its words."""

    def __init__(self, name: str, fields: dict[str, tuple[Any, int]]) -> None:
        self.fields = fields
        layout = hashlib.sha256(repr(fields).encode()).hexdigest()[:8]
        super().__init__(name=f"{name}_{layout}")


@functools.cache
def _reference_type(layout: tuple[Any, ...]) -> ReferenceType:
    name, *fields = layout
    return ReferenceType(name, {field: (_type_of(kind), offset) for field, kind, offset in fields})


def _type_of(kind: Any) -> Any:
    match kind:
        case (np.dtype() as dtype, dimensions):
            return types.Array(numba.from_dtype(dtype), dimensions, "C")
        case tuple():
            return _reference_type(kind)
    return types.float64 if kind is float else types.int64


@register_model(ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: ReferenceType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(ReferenceType)
def _unbox(kind: ReferenceType, reference: Any, unboxer: Any) -> NativeValue:
    address = unboxer.pyapi.object_getattr_string(reference, "address")
    pointer = unboxer.pyapi.long_as_voidptr(address)
    unboxer.pyapi.decref(address)
    return NativeValue(unboxer.builder.bitcast(pointer, _WORD.as_pointer()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = ReferenceType

    def generic_resolve(self, kind: ReferenceType, name: str) -> Any:  # type: ignore[override]
        return kind.fields[name][0] if name in kind.fields else None


def _word(builder: Any, words: Any, offset: int, kind: Any = _WORD) -> Any:
    return builder.bitcast(builder.gep(words, [_WORD(offset)], inbounds=True), kind.as_pointer())


@lower_getattr_generic(ReferenceType)
def _read_field(context: Any, builder: Any, owner: ReferenceType, words: Any, name: str) -> Any:
    kind, offset = owner.fields[name]
    if isinstance(kind, ReferenceType):
        return _word(builder, words, offset)
    if isinstance(kind, types.Array):
        return _read_array(context, builder, kind, _word(builder, words, offset))
    return builder.load(_word(builder, words, offset, context.get_value_type(kind)))


@lower_setattr_generic(ReferenceType)
def _write_field(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    owner, given = signature.args
    words, value = arguments
    kind, offset = owner.fields[name]
    if not isinstance(kind, types.Number):
        raise TypeError(f"A kernel can assign only to a number, which {name} is not.")
    place = _word(builder, words, offset, context.get_value_type(kind))
    builder.store(context.cast(builder, value, given, kind), place)


def _read_array(context: Any, builder: Any, kind: types.Array, words: Any) -> Any:
    """Make an array that owns nothing, from its address and shape."""

    def load(offset: int, word: Any = _WORD) -> Any:
        value = builder.load(_word(builder, words, offset, word))
        # It cannot change during a call, so loops need not read it again after each store.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    position = context.data_model_manager[kind].get_field_position
    element = context.get_data_type(kind.dtype)
    itemsize = _WORD(context.get_abi_sizeof(element))
    array = context.get_value_type(kind)(None)
    array = builder.insert_value(array, load(0, element.as_pointer()), position("data"))
    array = builder.insert_value(array, itemsize, position("itemsize"))
    items = _WORD(1)
    for axis in reversed(range(kind.ndim)):
        length = load(1 + axis)
        stride = builder.mul(items, itemsize)
        array = builder.insert_value(array, length, [position("shape"), axis])
        array = builder.insert_value(array, stride, [position("strides"), axis])
        items = builder.mul(items, length)
    return builder.insert_value(array, items, position("nitems"))
