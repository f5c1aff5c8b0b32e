"""The decorators that make a function a kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import overload, register_jitable

from ulwe._kernels import cache

Function = TypeVar("Function", bound=Callable[..., Any])

#: False under NUMBA_DISABLE_JIT=1, where every kernel runs as plain Python.
COMPILES = not getattr(numba.config, "DISABLE_JIT", False)
#: Dividing by zero gives an infinity, as in numpy, and raises nothing.
OPTIONS: dict[str, Any] = {"error_model": "numpy"}


def kernel(function: Function) -> Function:
    """Let compiled code call ``function``, and inline it there. From Python it stays Python."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def rare_kernel(function: Function) -> Function:
    """A kernel that few rows reach, so that it need not be inlined."""
    return register_jitable(forceinline=False, **OPTIONS)(function)


def optional_kernel(function: Function) -> Function:
    """A kernel without a result, whose first argument is an ``OftenEmpty`` array. Where that is
    empty, it does nothing and is not compiled."""
    inner: Any = kernel(function)
    options: Any = {"forceinline": True, **OPTIONS}

    def chosen(array: Any, *others: Any) -> None:
        if array.shape[-1]:
            inner(array, *others)

    def doing(array: Any, *others: Any) -> None:
        inner(array, *others)

    @overload(chosen, jit_options=options)
    def _compiled(array: Any, *others: Any) -> Any:
        return _idle if array.is_empty else doing

    # Machine code is found by its name, which must not be another kernel's too.
    doing.__module__, doing.__qualname__ = function.__module__, f"{function.__qualname__}_if_any"
    return chosen  # type: ignore[return-value]


def _idle(array: Any, *others: Any) -> None:
    pass


def entry(function: Callable[..., Any]) -> Any:
    """A kernel that runs compiled when Python calls it too, and releases the GIL meanwhile."""
    return _entry(function, nogil=True)


def quick_entry(function: Callable[..., Any]) -> Any:
    """An entry that keeps the GIL, because its work takes less time than handing that over."""
    return _entry(function, nogil=False)


def _entry(function: Callable[..., Any], nogil: bool) -> Any:
    if not COMPILES:
        # Compiled code lets integers wrap and floats overflow without a warning.
        return np.errstate(all="ignore")(function)
    dispatcher = numba.njit(nogil=nogil, forceinline=False, **OPTIONS)(function)
    cache.attach(dispatcher, function)
    return dispatcher


@contextmanager
def when_compiling(notify: Callable[[], None]) -> Iterator[None]:
    """Call ``notify`` once, if anything is compiled inside the block."""

    class Listener(event.Listener):
        notified = False

        def on_start(self, happening: Any) -> None:
            if not self.notified:
                self.notified = True
                notify()

        def on_end(self, happening: Any) -> None:
            pass

    listener = Listener()
    with (
        event.install_listener("numba:compile", listener),
        event.install_listener(cache.MISSED, listener),
    ):
        yield
