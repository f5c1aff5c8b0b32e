"""Calling a kernel, or a Python function, that is chosen only at run time.

The row loop is compiled once and serves every policy, so it reaches a policy through an address.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from ulwe._kernels.cache import cached_cfunc
from ulwe._kernels.compiling import COMPILES, OPTIONS
from ulwe._kernels.records import Record
from ulwe._kernels.views import WORD

_intrinsic: Any = intrinsic  # its type hints would ask callers for the typing context
# An exception cannot pass through a C function: numba prints it and returns 0. So a kernel that
# succeeds returns this much more than its result.
_SUCCEEDED = 2**32
_THREE_NUMBERS = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


class Bound(Record):
    """A kernel with the record that is its first argument. It either takes three more and returns a
    small whole number, or takes one more and returns nothing."""

    code: int
    table: int
    _function: Any
    _record: Any

    @classmethod
    def of(cls, function: Callable[..., Any], record: Record, *others: Any) -> "Bound":
        """``others`` has the ``type_of`` each further argument. ``call`` must be given exactly
        those types: nothing checks that."""
        if not COMPILES:
            return cls(0, 0, function, record)
        compiled = _as_cfunc(function, type_of(record), *others)
        return cls(compiled.address, record._address, function, record)


def type_of(example: Any) -> Any:
    """The type that a kernel gives ``example``."""
    return example._table.numba_type if isinstance(example, Record) else numba.typeof(example)


def call(bound: Bound, *arguments: Any) -> int:
    """Run the kernel on its record and the ``arguments``."""
    return bound._function(bound._record, *arguments)


@overload(call, jit_options={"forceinline": True})
def _call_when_compiled(bound: Any, *arguments: Any) -> Any:
    def compiled(bound: Any, *arguments: Any) -> int:
        result = _call_address(bound.code, bound.table, arguments)
        if result == 0:
            raise RuntimeError("A policy's kernel failed. NUMBA_DISABLE_JIT=1 shows where.")
        return result - _SUCCEEDED

    return compiled


@cache
def _as_cfunc(function: Callable[..., Any], record: Any, *others: Any) -> Any:
    inlined: Any = numba.njit(inline="always", **OPTIONS)(function)

    def answering(record: Any, first: Any, second: Any, third: Any) -> int:
        return _SUCCEEDED + inlined(record, first, second, third)

    def silent(record: Any, only: Any) -> int:
        inlined(record, only)
        return _SUCCEEDED

    wrapper: Any = silent if len(others) == 1 else answering
    # Machine code is found by its name, which must not be another kernel's too.
    wrapper.__module__, wrapper.__qualname__ = function.__module__, function.__qualname__
    return cached_cfunc(wrapper, types.int64(record, *others), OPTIONS)


@_intrinsic
def _call_address(typing_context: Any, code: Any, table: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = [builder.inttoptr(values[1], WORD.as_pointer())]
        passed += [builder.extract_value(values[2], k) for k in range(len(arguments))]
        kind = ir.FunctionType(WORD, [each.type for each in passed])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), passed)

    return types.int64(types.int64, types.int64, arguments), generate


class Callback(Record):
    """A Python function from three whole numbers to one, for ``call_back``. It must not raise.
    The ``address`` is 0 if there is none."""

    address: int
    _function: Any

    @classmethod
    def of(cls, function: Callable[[int, int, int], int] | None) -> "Callback":
        if function is None:
            return cls(0, None)
        pointer = _THREE_NUMBERS(function)
        return cls(ctypes.cast(pointer, ctypes.c_void_p).value or 0, pointer)


def call_back(callback: Callback, first: int, second: int, third: int) -> int:
    return callback._function(first, second, third)


@overload(call_back, jit_options={"forceinline": True})
def _call_back_when_compiled(callback: Any, first: Any, second: Any, third: Any) -> Any:
    def compiled(callback: Any, first: Any, second: Any, third: Any) -> int:
        return _call_c(callback.address, first, second, third)

    return compiled


@_intrinsic
def _call_c(typing_context: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(WORD, [WORD] * 3)
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.int64(*[types.int64] * 4), generate
