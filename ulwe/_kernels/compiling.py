"""How kernels are compiled."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

import numba
from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ulwe._kernels.cache import KernelCache
from ulwe._kernels.passes import Pipeline

# Kernels allocate nothing, so reference counting (numba's NRT) is off.
_OPTIONS: Any = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


class Kernel:
    """A function that is compiled on first use, and kept in the user's cache folder.

    Another kernel inlines it. Only then is it optimised and turned into machine code, which would
    otherwise happen again at each level of calls.
    """

    def __init__(self, function: Callable[..., Any], nogil: bool = True, rare: bool = False):
        update_wrapper(self, function)
        self.py_func, self._nogil, self._rare = function, nogil, rare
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
        dispatcher = numba.njit(pipeline_class=Pipeline, **_OPTIONS, **options)(self.py_func)
        dispatcher._cache = KernelCache(dispatcher)
        return dispatcher

    @cached_property
    def _numba_type_(self) -> Any:
        def call(typing_context: Any, *arguments: Any) -> Any:
            inlined = self._inline(tuple(map(types.unliteral, arguments)))

            def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
                context.add_linking_libs([inlined.library])
                values = cgutils.unpack_tuple(builder, packed[0])
                function = context.declare_function(builder.module, inlined.fndesc)
                if self._rare:
                    function.attributes.add("cold")
                kinds, hints = (returned, inlined.signature.args), ("noinline",) * self._rare
                return context.call_conv.call_function(builder, function, *kinds, values, hints)[1]

            returned = inlined.signature.return_type
            return returned(types.StarArgTuple.from_types(inlined.signature.args)), generate

        handle = intrinsic(call)
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(handle)

    def _inline(self, arguments: tuple[Any, ...]) -> Any:
        if arguments not in self._inlined:
            flags: Any = compiler.Flags()
            context = cpu_target.target_context
            options = {"nopython": True, "forceinline": not self._rare, "no_cpython_wrapper": True}
            cpu_target.options.parse_as_flags(flags, _OPTIONS | options)
            flags.no_compile, library = True, _Unoptimised(context.codegen(), self.py_func.__name__)
            contexts = cpu_target.typing_context, context
            self._inlined[arguments] = compiler.compile_extra(
                *contexts, self.py_func, arguments, None, flags, {}, library, Pipeline
            )
        return self._inlined[arguments]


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


def rare_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that few rows reach. It stays out of its caller's code, and out of its registers."""
    return Kernel(function, rare=True)
