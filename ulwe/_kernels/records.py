"""Records: named arrays and numbers that reach a kernel as one pointer.

numba passes a tuple of arrays by value, seven words for each array, and inspects every one on each
call from Python. With dozens of arrays that is most of the time to compile and to call. A record is
instead described once, in a table of addresses and shapes, and a kernel loads what it reads.
"""

import hashlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any, NamedTuple, cast, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from ulwe._kernels.views import WORD, ViewType, make_view

_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}
_DOUBLE, _BITS = struct.Struct("d"), struct.Struct("q")


class _Pinned(NamedTuple):
    numba_type: "RecordType"
    words: list[int]
    table: np.ndarray


@dataclass_transform(frozen_default=True, eq_default=False)
class Record:
    """A frozen dataclass of C-ordered arrays, other records, and ints, floats and bools. Kernels
    may change what its arrays hold."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    def __getstate__(self) -> dict[str, Any]:
        """A copy has other addresses."""
        return {name: getattr(self, name) for name, _ in _layout(type(self))}

    @cached_property
    def _pinned(self) -> _Pinned:
        words: list[int] = []
        kinds: list[Any] = []
        for name, number in _layout(type(self)):
            value = getattr(self, name)
            if number:
                words += _BITS.unpack(_DOUBLE.pack(value)) if number is float else [int(value)]
                kinds.append(number)
            elif isinstance(value, Record):
                words += value._pinned.words
                kinds.append(value._pinned.numba_type)
            elif value.flags.c_contiguous:
                words += value.ctypes.data, *value.shape
                kinds.append((value.dtype, value.ndim))
            else:
                raise ValueError(f"{type(self).__name__}.{name} must be a C-ordered array.")
        return _Pinned(_type_of(cast(Any, type(self)), *kinds), words, np.array(words, np.int64))

    @cached_property
    def _numba_type_(self) -> "RecordType":
        return self._pinned.numba_type

    @cached_property
    def _address(self) -> int:
        return self._pinned.table.ctypes.data


def address_of(record: Record) -> int:
    """It is valid for as long as the record lives."""
    return record._address


def _fields_of(kind: Any) -> list[tuple[str, Any]]:
    """Each field's name, and its type if it is a number."""
    return [(each.name, each.type if each.type in _NUMBERS else None) for each in fields(kind)]


_layout: Any = cache(_fields_of)


@cache
def _type_of(kind: Any, *kinds: Any) -> "RecordType":
    def members() -> Iterator[tuple[str, Any]]:
        for (name, _), each in zip(_layout(kind), kinds, strict=True):
            array = isinstance(each, tuple)
            yield (
                name,
                ViewType(from_dtype(each[0]), each[1]) if array else _NUMBERS.get(each, each),
            )

    return RecordType(f"{kind.__module__}.{kind.__qualname__}", dict(members()))


class RecordType(types.Type):
    """``members`` has each field's type, and ``offsets`` its place among the ``size`` words."""

    def __init__(self, name: str, members: dict[str, Any]):
        self.members, self.offsets, self.size = members, {}, 0
        for field, member in members.items():
            self.offsets[field] = self.size
            self.size += getattr(member, "size", 1)
        # The whole layout decides the machine code, and would make very long symbols.
        layout = hashlib.sha256(str(members).encode()).hexdigest()[:12]
        super().__init__(f"{name}.{layout}")


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, record: RecordType):
        super().__init__(manager, record, WORD.as_pointer())


@unbox(RecordType)
def _unbox(record: RecordType, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "_address")
    table = c.builder.bitcast(c.pyapi.long_as_voidptr(address), WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(table)


@infer_getattr
class _Fields(AttributeTemplate):
    key = RecordType

    def generic_resolve(self, record: RecordType, name: str) -> Any:  # type: ignore[override]
        return record.members.get(name)


@lower_getattr_generic(RecordType)
def _field(context: Any, builder: Any, record: RecordType, table: Any, name: str) -> Any:
    member, offset = record.members[name], record.offsets[name]

    def word(number: int) -> Any:
        # The table never changes, so a write to an array need not load it again.
        value = builder.load(builder.gep(table, [WORD(offset + number)], inbounds=True))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(member, RecordType):
        return builder.gep(table, [WORD(offset)], inbounds=True)
    if isinstance(member, ViewType):
        address, *shape = map(word, range(member.size))
        data = builder.inttoptr(address, context.get_data_type(member.dtype).as_pointer())
        return make_view(context, builder, member, data, shape)
    if member == types.float64:
        return builder.bitcast(word(0), ir.DoubleType())
    return builder.trunc(word(0), ir.IntType(1)) if member == types.boolean else word(0)
