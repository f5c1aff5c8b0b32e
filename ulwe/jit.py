"""How kernels are compiled."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

import numba
from numba import types
from numba.core import cgutils, codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ulwe.kernel_cache import KernelCache

# Kernels allocate nothing, so reference counting (numba's NRT) is off.
_OPTIONS: Any = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


class Kernel:
    """A function that is compiled on first use, and kept in the user's cache folder.

    Another kernel inlines it. Only then is it optimised and turned into machine code, which would
    otherwise happen again at each level of calls.
    """

    def __init__(self, function: Callable[..., Any], nogil: bool = True, **options: Any):
        update_wrapper(self, function)
        self.py_func, self._nogil, self._options = function, nogil, _OPTIONS | options
        self._inlined: dict[tuple[Any, ...], Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self._entry(*arguments)

    def address(self, *arguments: Any) -> int:
        """Of its machine code for these numba types, for ``call_address``."""
        self._bare.compile(arguments)
        compiled = self._bare.overloads[arguments]
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)

    @cached_property
    def _entry(self) -> Any:
        return self._dispatcher(nogil=self._nogil)

    @cached_property
    def _bare(self) -> Any:
        return self._dispatcher(no_cpython_wrapper=True)

    def _dispatcher(self, **options: Any) -> Any:
        dispatcher = numba.njit(pipeline_class=_Pipeline, **self._options, **options)(self.py_func)
        dispatcher._cache = KernelCache(dispatcher)
        return dispatcher

    @cached_property
    def _numba_type_(self) -> Any:
        def call(typing_context: Any, *arguments: Any) -> Any:
            inlined = self._inline(tuple(map(types.unliteral, arguments)))

            def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
                context.add_linking_libs([inlined.library])
                values = cgutils.unpack_tuple(builder, packed[0])
                return context.call_internal(builder, inlined.fndesc, inlined.signature, values)

            signature = inlined.signature
            return signature.return_type(types.StarArgTuple.from_types(signature.args)), generate

        handle = intrinsic(call)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(handle)

    def _inline(self, arguments: tuple[Any, ...]) -> Any:
        if arguments not in self._inlined:
            flags: Any = compiler.Flags()
            context = cpu_target.target_context
            options = {"nopython": True, "forceinline": True, "no_cpython_wrapper": True}
            cpu_target.options.parse_as_flags(flags, self._options | options)
            flags.no_compile, library = True, _Unoptimised(context.codegen(), self.py_func.__name__)
            contexts = cpu_target.typing_context, context
            self._inlined[arguments] = compiler.compile_extra(
                *contexts, self.py_func, arguments, None, flags, {}, library, _Pipeline
            )
        return self._inlined[arguments]


class _Pipeline(compiler.CompilerBase):
    """numba's passes, without those for closures, exceptions and whole-array expressions."""

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("nopython")
        for each in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.GenericRewrites,
            typed_passes.NopythonTypeInference,
            typed_passes.IRLegalization,
            typed_passes.AnnotateTypes,
            typed_passes.NativeLowering,
            typed_passes.NoPythonBackend,
        ):
            manager.add_pass(each)
        manager.finalize()
        return [manager]


class _Unoptimised(codegen.JITCodeLibrary):
    """LLVM code that is only ever linked into other code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def kernel(function: Callable[..., Any], nogil: bool = True) -> Any:
    return Kernel(function, nogil)


def brief_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that keeps the GIL: handing it to another thread would take longer than the work."""
    return kernel(function, nogil=False)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they can use vector instructions."""
    return Kernel(function, fastmath=True)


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


call_address: Any = intrinsic(_call_address)


def _pick(typing_context: Any, condition: Any, first: Any, second: Any) -> Any:
    """``first if condition else second`` without a branch, for where the processor cannot guess."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    kind = typing_context.unify_types(types.unliteral(first), types.unliteral(second))
    return kind(types.boolean, kind, kind), generate


pick: Any = intrinsic(_pick)
