"""What kernels need that is written in LLVM's own terms."""

from collections.abc import Callable
from functools import reduce
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from ulwe._kernels.views import WORD


def _call_address(typing_context: Any, address: Any, record: Any, *others: Any) -> Any:
    """Call the kernel at ``address`` on the record at ``record``. It returns a whole number."""
    kinds = [types.CPointer(types.int64), *map(types.unliteral, others)]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention = context.call_conv
        pointer = convention.get_function_type(types.int64, kinds).as_pointer()
        table = builder.inttoptr(arguments[1], context.get_value_type(kinds[0]))
        values = [table, *cgutils.unpack_tuple(builder, arguments[2])]
        function = builder.inttoptr(arguments[0], pointer)
        return convention.call_function(builder, function, types.int64, kinds, values)[1]

    packed = types.StarArgTuple.from_types(kinds[1:])
    return types.int64(types.int64, types.int64, packed), generate


def _pick(typing_context: Any, condition: Any, first: Any, second: Any) -> Any:
    """``first if condition else second`` without a branch, for where the processor cannot guess."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    kind = typing_context.unify_types(types.unliteral(first), types.unliteral(second))
    return kind(types.boolean, kind, kind), generate


def _extreme(better: str) -> Callable[..., Any]:
    """``min`` or ``max`` of numbers."""

    def extreme(typing_context: Any, *numbers: Any) -> Any:
        kind: Any = typing_context.unify_types(*map(types.unliteral, numbers))

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            compare = builder.fcmp_ordered
            if isinstance(kind, types.Integer):
                compare = builder.icmp_signed if kind.minval < 0 else builder.icmp_unsigned
            pairs = zip(cgutils.unpack_tuple(builder, packed[0]), signature.args[0], strict=True)
            values = [context.cast(builder, value, own, kind) for value, own in pairs]
            return reduce(lambda a, b: builder.select(compare(better, b, a), b, a), values)

        return kind(types.StarArgTuple.from_types(list(map(types.unliteral, numbers)))), generate

    return intrinsic(extreme)


class _Counter(types.SimpleIteratorType):
    """A ``range`` without a step."""


@register_model(_Counter)
class _CounterModel(models.StructModel):
    def __init__(self, manager: Any, counter: _Counter):
        members = [("next", types.EphemeralPointer(types.int64)), ("stop", types.int64)]
        super().__init__(manager, counter, members)


def _count(typing_context: Any, *ends: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, packed[0]), signature.args[0], strict=True)
        *start, stop = (context.cast(builder, value, own, types.int64) for value, own in pairs)
        counter = context.make_helper(builder, signature.return_type)
        counter.next = cgutils.alloca_once_value(builder, start[0] if start else WORD(0))
        counter.stop = stop
        return counter._getvalue()

    packed = types.StarArgTuple.from_types(list(map(types.unliteral, ends)))
    return (_Counter("counter", types.int64)(packed), generate) if len(ends) < 3 else None


def _advance(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    counter = context.make_helper(builder, signature.args[0], arguments[0])
    value = builder.load(counter.next)
    builder.store(builder.add(value, WORD(1), flags=["nsw"]), counter.next)
    result.set_valid(builder.icmp_signed("<", value, counter.stop))
    result.yield_(value)


lower_builtin("iternext", _Counter)(iternext_impl(RefType.UNTRACKED)(_advance))

call_address: Any = intrinsic(_call_address)
pick: Any = intrinsic(_pick)
#: numba's own are far more general, which makes them slow to compile and its loops slow to run.
BUILTINS = {"min": _extreme("<"), "max": _extreme(">"), "range": intrinsic(_count)}
