"""How a kernel sees a record's array: an address and a shape.

A view has ``len``, ``shape`` and whole-number indices, of which fewer than its dimensions give a
smaller view. An index is never checked, and a negative one does not count from the end.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import infer_getattr, lower_builtin, lower_getattr, models, register_model

WORD = ir.IntType(64)


class ViewType(types.Type):
    def __init__(self, dtype: Any, ndim: int):
        self.dtype, self.ndim, self.size = dtype, ndim, 1 + ndim
        super().__init__(f"view({dtype}, {ndim})")

    def at(self, index: Any) -> Any:
        """The type that ``index`` picks, or None if it is no index."""
        indices = getattr(index, "types", [index])
        if len(indices) > self.ndim or not all(isinstance(k, types.Integer) for k in indices):
            return None
        return ViewType(self.dtype, left) if (left := self.ndim - len(indices)) else self.dtype


@register_model(ViewType)
class _ViewModel(models.StructModel):
    def __init__(self, manager: Any, view: ViewType):
        shape = [(f"axis_{axis}", types.int64) for axis in range(view.ndim)]
        super().__init__(manager, view, [("data", types.CPointer(view.dtype)), *shape])


def make_view(context: Any, builder: Any, view: ViewType, data: Any, shape: list[Any]) -> Any:
    value = context.get_value_type(view)(ir.Undefined)
    for place, member in enumerate([data, *shape]):
        value = builder.insert_value(value, member, place)
    return value


@infer_getattr
class _Shape(AttributeTemplate):
    key = ViewType

    def resolve_shape(self, view: ViewType) -> Any:
        return types.UniTuple(types.int64, view.ndim)


@infer_global(len)
class _Length(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        return types.int64(*arguments) if isinstance(arguments[0], ViewType) else None


@infer_global(operator.getitem)
class _Read(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        view, index = arguments
        item = view.at(index) if isinstance(view, ViewType) else None
        return None if item is None else item(view, index)


@infer_global(operator.setitem)
class _Write(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        view, index, _ = arguments
        if isinstance(view, ViewType) and view.at(index) == view.dtype:
            return types.none(*arguments)
        return None


@lower_getattr(ViewType, "shape")
def _shape(context: Any, builder: Any, view: ViewType, value: Any) -> Any:
    return cgutils.pack_array(builder, cgutils.unpack_tuple(builder, value)[1:])


@lower_builtin(len, ViewType)
def _length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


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
    data, *shape = cgutils.unpack_tuple(builder, arguments[0])
    index, indices = signature.args[1], [arguments[1]]
    if isinstance(index, types.BaseTuple):
        indices = cgutils.unpack_tuple(builder, arguments[1])
    kinds = getattr(index, "types", [index])
    offset, *later = (
        context.cast(builder, *each, types.int64) for each in zip(indices, kinds, strict=True)
    )
    for axis, size in enumerate(shape[1:]):
        offset = builder.mul(offset, size)
        offset = builder.add(offset, later[axis]) if axis < len(later) else offset
    return builder.gep(data, [offset], inbounds=True), shape[len(indices) :]
