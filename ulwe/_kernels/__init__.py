"""All that touches numba. The README beside this file says how to write a kernel."""

from ulwe._kernels.calls import Bound, Callback, call, call_back, type_of
from ulwe._kernels.compiling import (
    entry,
    kernel,
    optional_kernel,
    quick_entry,
    rare_kernel,
    when_compiling,
)
from ulwe._kernels.records import OftenEmpty, Record
from ulwe._kernels.selection import pick

__all__ = [
    "Bound",
    "Callback",
    "OftenEmpty",
    "Record",
    "call",
    "call_back",
    "entry",
    "kernel",
    "optional_kernel",
    "pick",
    "quick_entry",
    "rare_kernel",
    "type_of",
    "when_compiling",
]
