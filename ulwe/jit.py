"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba

from ulwe.kernel_cache import KernelCache

# Kernels allocate nothing, so reference counting (numba's NRT) is off. With it on, each array
# in a state costs two atomic operations per call, several times the work of a step.
OPTIONS: Any = {"_nrt": False, "error_model": "numpy", "forceinline": True}

#: The kernels that are inlined wherever a state of each class is passed.
KERNELS_OF: dict[type, dict[str, Any]] = {}


def kernel(function: Callable[..., Any], nogil: bool = True) -> Any:
    """Compile ``function`` on first use, and keep the result in the user's cache folder."""
    compiled = numba.njit(nogil=nogil, **OPTIONS)(function)
    compiled._cache = KernelCache(compiled, KERNELS_OF)
    return compiled


def brief_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that keeps the GIL: handing it to another thread would take longer than the work."""
    return kernel(function, nogil=False)
