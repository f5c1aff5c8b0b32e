"""A fixed count of numbers at once, for the processor's vector instructions."""

import math
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ulwe._kernels.views import WORD


class _LanesType(types.Type):
    def __init__(self, count: int):
        self.count = count
        super().__init__(f"lanes({count})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType):
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.count))


def aligned_zeros(*shape: int) -> np.ndarray:
    """They start at a line of the cache, where lanes are quicker to load."""
    room = np.zeros(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def _pointer(builder: Any, view: Any, index: Any, vector: Any) -> Any:
    first = builder.gep(builder.extract_value(view, 0), [index], inbounds=True)
    return builder.bitcast(first, vector.as_pointer())


def _load(typing_context: Any, view: Any, index: Any, count: Any) -> Any:
    """``view[index : index + count]``, for a constant ``count``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_pointer(builder, arguments[0], arguments[1], vector), align=8)

    return _LanesType(count.literal_value)(view, types.int64, count), generate


def _store(typing_context: Any, view: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view, index, lanes = arguments
        builder.store(lanes, _pointer(builder, view, index, lanes.type), align=8)
        return context.get_dummy_value()

    return types.none(view, types.int64, lanes), generate


def _repeat(typing_context: Any, number: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = context.get_value_type(signature.return_type)(ir.Undefined)
        for lane in range(count.literal_value):
            lanes = builder.insert_element(lanes, arguments[0], WORD(lane))
        return lanes

    return _LanesType(count.literal_value)(types.float64, count), generate


def _add_product(typing_context: Any, total: Any, first: Any, second: Any) -> Any:
    """``total + first * second``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = arguments[0].type, f"llvm.fmuladd.v{total.count}f64"
        kind = ir.FunctionType(vector, [vector] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(function, [*arguments[1:], arguments[0]])

    return total(total, total, total), generate


def _sum(typing_context: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = (builder.extract_element(arguments[0], WORD(k)) for k in range(lanes.count))
        return reduce(builder.fadd, numbers)

    return types.float64(lanes), generate


load: Any = intrinsic(prefer_literal=True)(_load)
store: Any = intrinsic(_store)
repeat: Any = intrinsic(prefer_literal=True)(_repeat)
add_product: Any = intrinsic(_add_product)
sum_of: Any = intrinsic(_sum)
