"""Records: named arrays and numbers that reach a kernel as one pointer.

numba passes a tuple of arrays by value, seven words for each array, and inspects every one on each
call from Python. With dozens of arrays that is most of the time to compile and to call. A record is
instead described once, in a table of addresses and shapes, and a kernel loads what it reads.
"""

import hashlib
import struct
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from typing import Annotated, Any, NamedTuple, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from ulwe._kernels.views import WORD, ViewType, make_view, view_type

_NUMBERS = {int: types.int64, float: types.float64, bool: types.boolean}
#: For a field whose last axis has no length in most runs. Those then get code of their own, which
#: is quicker to compile.
OftenEmpty = Annotated[np.ndarray, "often empty"]
_DOUBLE, _BITS = struct.Struct("d"), struct.Struct("q")


class _Table(NamedTuple):
    numba_type: "RecordType"
    words: list[int]
    array: np.ndarray
    address: int


class _Kept:
    """A property that is worked out once. If two threads both do so, they get the same result,
    which ``functools.cached_property`` does not promise. A table that is in use must stay alive."""

    def __init__(self, work_out: Callable[[Any], Any]):
        self._work_out = work_out

    def __get__(self, record: Any, owner: type) -> Any:
        if record is None:
            return self
        return vars(record).setdefault(self._work_out.__name__, self._work_out(record))


@dataclass_transform(frozen_default=True, eq_default=False)
class Record:
    """A frozen dataclass of C-ordered arrays, other records, and ints, floats and bools. Kernels
    may change what its arrays hold. They do not see a field whose name starts with an underscore.

    An array that kernels write must belong to one record only: a copy would split it in two.
    """

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False)(cls)

    def __getstate__(self: Any) -> dict[str, Any]:
        """Without the table, since a copy has other addresses."""
        return {name: getattr(self, name) for name, _ in _layout(self.__class__)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """joblib may load an array as a read-only map of a file, to which a kernel would write."""
        for name, value in state.items():
            mapped = isinstance(value, np.memmap)
            if mapped or (isinstance(value, np.ndarray) and not value.flags.writeable):
                value = np.array(value)
            object.__setattr__(self, name, value)

    @_Kept
    def _table(self) -> _Table:
        return _build_table(self)

    @_Kept
    def _address(self) -> int:
        """Of the table. It is valid for as long as the record lives."""
        return self._table.address

    @_Kept
    def _numba_type_(self) -> "RecordType":
        """A call from Python finds the type here far sooner than through ``typeof``."""
        return self._table.numba_type


@cache
def _layout(kind: Any) -> list[tuple[str, Any]]:
    """The name of each field that kernels see, and its class if it is a number."""
    seen = (each for each in fields(kind) if not each.name.startswith("_"))
    return [(each.name, each.type if each.type in _NUMBERS else None) for each in seen]


@cache
def _often_empty(kind: Any) -> set[str]:
    return {each.name for each in fields(kind) if each.type == OftenEmpty}


def _build_table(record: Any) -> _Table:
    words: list[int] = []
    kinds: list[Any] = []
    for name, number in _layout(record.__class__):
        value = getattr(record, name)
        if number:
            words += _BITS.unpack(_DOUBLE.pack(value)) if number is float else [int(value)]
            kinds.append(number)
        elif isinstance(value, Record):
            words += value._table.words
            kinds.append(value._table.numba_type)
        elif value.flags.c_contiguous:
            words += value.ctypes.data, *value.shape
            is_empty = name in _often_empty(record.__class__) and not value.shape[-1]
            kinds.append((value.dtype, value.ndim, is_empty))
        else:
            raise ValueError(f"{type(record).__name__}.{name} must be a C-ordered array.")
    array = np.array(words, np.int64)
    return _Table(_type_of(record.__class__, *kinds), words, array, array.ctypes.data)


@cache
def _type_of(kind: Any, *kinds: Any) -> "RecordType":
    members = {
        name: view_type(*each) if isinstance(each, tuple) else _NUMBERS.get(each, each)
        for (name, _), each in zip(_layout(kind), kinds, strict=True)
    }
    return RecordType(f"{kind.__module__}.{kind.__qualname__}", members)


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


@typeof_impl.register(Record)
def _typeof(record: Record, context: Any) -> RecordType:
    return record._table.numba_type


@register_model(RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, record: RecordType):
        super().__init__(manager, record, WORD.as_pointer())


@unbox(RecordType)
def _unbox(record: RecordType, value: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(value, "_address")
    failed = c.builder.icmp_unsigned("==", address, address.type(None))
    before = c.builder.block
    with c.builder.if_then(c.builder.not_(failed)):
        found = c.builder.bitcast(c.pyapi.long_as_voidptr(address), WORD.as_pointer())
        c.pyapi.decref(address)
        after = c.builder.block
    table = c.builder.phi(WORD.as_pointer())
    table.add_incoming(table.type(None), before)
    table.add_incoming(found, after)
    return NativeValue(table, is_error=failed)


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
