"""Choosing between two numbers without a branch."""

from typing import Any, TypeVar

from numba import types
from numba.extending import lower_builtin, type_callable

Number = TypeVar("Number", int, float)


def pick(condition: Any, first: Number, second: Number) -> Number:
    """``first if condition else second``, for a condition that the processor cannot guess."""
    return first if condition else second


@type_callable(pick)
def _type_pick(context: Any) -> Any:
    return lambda condition, first, second: context.unify_types(first, second)


@lower_builtin(pick, types.Boolean, types.Number, types.Number)
def _lower_pick(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first, second = (
        context.cast(builder, value, kind, signature.return_type)
        for value, kind in zip(arguments[1:], signature.args[1:], strict=True)
    )
    chosen = builder.select(arguments[0], first, second)
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return chosen
