"""How kernels are compiled."""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

import numba

from ulwe.kernel_cache import KernelCache

# Kernels allocate nothing, so reference counting (numba's NRT) is off. With it on, each array
# in a state costs two atomic operations per call, several times the work of a step.
OPTIONS: Any = {"_nrt": False, "error_model": "numpy", "forceinline": True}
OPTIONS |= {"no_cfunc_wrapper": True}
INLINED: Any = OPTIONS | {"no_cpython_wrapper": True}

#: The kernels that are inlined wherever a state of each class is passed.
KERNELS_OF: dict[type, dict[str, Any]] = {}


class Kernel:
    """A function that is compiled on first use, and kept in the user's cache folder.

    Unpacking a state from Python takes more code than most kernels have. So there are two
    versions, and the one that other kernels inline is compiled without that.
    """

    def __init__(self, function: Callable[..., Any], nogil: bool = True, **options: Any):
        update_wrapper(self, function)
        self.py_func = function
        self.entry = numba.njit(nogil=nogil, **OPTIONS, **options)(function)
        self.inlined = numba.njit(**INLINED, **options)(function)
        self.entry._cache = KernelCache(self.entry, KERNELS_OF)
        self.inlined._cache = KernelCache(self.inlined, KERNELS_OF)

    @property
    def _numba_type_(self) -> Any:
        return self.inlined._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        return self.entry(*arguments)


def kernel(function: Callable[..., Any], nogil: bool = True) -> Any:
    return Kernel(function, nogil)


def brief_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that keeps the GIL: handing it to another thread would take longer than the work."""
    return kernel(function, nogil=False)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they can use vector instructions."""
    return Kernel(function, fastmath=True)
