"""How a kernel sees a record's array: an address and a shape.

A view has ``len``, ``shape`` and whole-number indices, of which fewer than its dimensions give a
smaller view. An index is never checked, and a negative one does not count from the end.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.extending import (
    lower_builtin,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
)

WORD = ir.IntType(64)


class ViewType(types.Type):
    """In a record's table it takes ``size`` words: the address, then the shape. If it
    ``is_empty``, the compiler knows that its last axis has no length."""

    def __init__(self, dtype: Any, ndim: int, is_empty: bool = False):
        self.dtype, self.ndim, self.size, self.is_empty = dtype, ndim, 1 + ndim, is_empty
        super().__init__(f"{'empty ' * is_empty}view({dtype}, {ndim})")

    def at(self, index: Any) -> Any:
        """The type that ``index`` picks, or None if it is no index."""
        indices = getattr(index, "types", [index])
        if len(indices) > self.ndim or not all(isinstance(k, types.Integer) for k in indices):
            return None
        left = self.ndim - len(indices)
        return ViewType(self.dtype, left, self.is_empty) if left else self.dtype


def view_type(dtype: Any, ndim: int, is_empty: bool = False) -> ViewType:
    """The type of a record's array with this numpy ``dtype``."""
    return ViewType(from_dtype(np.dtype(dtype)), ndim, is_empty)


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: ViewType):
        shape = types.UniTuple(types.int64, view.ndim)
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), ("shape", shape)])


make_attribute_wrapper(ViewType, "shape", "shape")


def make_view(context: Any, builder: Any, view: ViewType, data: Any, shape: list[Any]) -> Any:
    value = builder.insert_value(context.get_value_type(view)(ir.Undefined), data, 0)
    for axis, size in enumerate([*shape[:-1], WORD(0)] if view.is_empty else shape):
        value = builder.insert_value(value, size, [1, axis])
    return value


@type_callable(len)
def _type_length(context: Any) -> Any:
    return lambda view: types.int64 if isinstance(view, ViewType) else None


@type_callable(operator.getitem)
def _type_read(context: Any) -> Any:
    return lambda view, index: view.at(index) if isinstance(view, ViewType) else None


@type_callable(operator.setitem)
def _type_write(context: Any) -> Any:
    def typer(view: Any, index: Any, value: Any) -> Any:
        return types.none if isinstance(view, ViewType) and view.at(index) == view.dtype else None

    return typer


@lower_builtin(len, ViewType)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    view = signature.args[0]
    return (
        WORD(0) if view.is_empty and view.ndim == 1 else builder.extract_value(arguments[0], [1, 0])
    )


@lower_builtin(operator.getitem, ViewType, types.Any)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer, shape = _locate(context, builder, signature, arguments)
    if shape:
        return make_view(context, builder, signature.return_type, pointer, shape)
    return context.unpack_value(builder, signature.return_type, pointer)


@lower_builtin(operator.setitem, ViewType, types.Any, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    dtype = signature.args[0].dtype
    value = context.cast(builder, arguments[2], signature.args[2], dtype)
    context.pack_value(builder, dtype, value, _locate(context, builder, signature, arguments)[0])
    return context.get_dummy_value()


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, list[Any]]:
    """The address of what an index picks, and the shape that is left."""
    (view, index), (view_kind, index_kind) = arguments[:2], signature.args[:2]
    shape = [builder.extract_value(view, [1, axis]) for axis in range(view_kind.ndim)]
    if hasattr(index_kind, "types"):
        typed = [(builder.extract_value(index, k), kind) for k, kind in enumerate(index_kind.types)]
    else:
        typed = [(index, index_kind)]
    indices = [context.cast(builder, value, kind, types.int64) for value, kind in typed]
    offset = indices[0]
    for axis in range(1, len(shape)):
        offset = builder.mul(offset, shape[axis])
        if axis < len(indices):
            offset = builder.add(offset, indices[axis])
    pointer = builder.gep(builder.extract_value(view, 0), [offset], inbounds=True)
    return pointer, shape[len(indices) :]
