"""A fixed count of numbers at once, for the processor's vector instructions.

Each function is plain numpy when Python calls it, and one instruction or a few in a kernel. A
``count`` must be a constant.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from ulwe._kernels.views import WORD, ViewType


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start at a line of the cache, where lanes are quicker to load."""
    room = np.zeros(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)


def load(view: np.ndarray, index: int, count: int) -> np.ndarray:
    return view[np.arange(index, index + count)]


def store(view: np.ndarray, index: int, lanes: np.ndarray) -> None:
    view[np.arange(index, index + len(lanes))] = lanes


def repeat(number: float, count: int) -> np.ndarray:
    return np.full(count, number, float)


def add_product(total: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return total + first * second


def sum_of(lanes: np.ndarray) -> float:
    return lanes.sum()


class _LanesType(types.Type):
    def __init__(self, count: int):
        self.count = count
        super().__init__(f"lanes({count})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType):
        super().__init__(manager, lanes, ir.VectorType(ir.DoubleType(), lanes.count))


def _lanes_of(count: Any) -> _LanesType | None:
    return _LanesType(count.literal_value) if isinstance(count, types.IntegerLiteral) else None


def _returns(function: Callable[..., Any], typer: Callable[..., Any]) -> None:
    type_callable(function)(lambda context: typer)


_returns(load, lambda view, index, count: _lanes_of(count))
_returns(store, lambda view, index, lanes: types.none)
_returns(repeat, lambda number, count: _lanes_of(count))
_returns(add_product, lambda total, first, second: total)
_returns(sum_of, lambda lanes: types.float64)


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    first = builder.gep(builder.extract_value(arguments[0], 0), [index], inbounds=True)
    return builder.bitcast(first, vector.as_pointer())


@lower_builtin(load, ViewType, types.Integer, types.IntegerLiteral)
def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    return builder.load(_pointer(context, builder, signature, arguments, vector), align=8)


@lower_builtin(store, ViewType, types.Integer, _LanesType)
def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes = arguments[2]
    builder.store(lanes, _pointer(context, builder, signature, arguments, lanes.type), align=8)
    return context.get_dummy_value()


@lower_builtin(repeat, types.float64, types.IntegerLiteral)
def _repeat(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    lanes = context.get_value_type(signature.return_type)(ir.Undefined)
    for lane in range(signature.return_type.count):
        lanes = builder.insert_element(lanes, arguments[0], WORD(lane))
    return lanes


@lower_builtin(add_product, _LanesType, _LanesType, _LanesType)
def _add_product(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    total, first, second = arguments
    # "contract" lets the two become one fused instruction.
    product = builder.fmul(first, second, flags=["contract"])
    return builder.fadd(total, product, flags=["contract"])


@lower_builtin(sum_of, _LanesType)
def _sum_of(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Halves are added as vectors down to four lanes, which keeps the chain of sums short."""
    (lanes,), count = arguments, signature.args[0].count
    while count > 4 and count % 2 == 0:
        count //= 2
        kind = ir.VectorType(ir.IntType(32), count)
        halves = (kind(list(range(first, first + count))) for first in (0, count))
        lanes = builder.fadd(*(builder.shuffle_vector(lanes, lanes, half) for half in halves))
    return reduce(builder.fadd, (builder.extract_element(lanes, WORD(k)) for k in range(count)))
