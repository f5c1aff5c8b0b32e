"""Compiled kernels on disk.

numba's own cache notices a change only in the file of the outermost function, and fails on a
damaged file. Here an entry is used only if it is whole, and if all the code and constants that went
into it are unchanged.
"""

import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize, sigutils

_LIBRARIES = {"numpy", "numba", "llvmlite", *sys.stdlib_module_names}


class KernelCache(caching.NullCache):
    """One file for each kernel and signature: a checksum, then the machine code."""

    def __init__(self, compiled: Any):
        self._compiled = compiled

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            path, sources = self._entry(sig, target_context.codegen())
            stored = path.read_bytes()
        except (OSError, RuntimeError):
            return None
        checksum, code = stored[:32], stored[32:]
        if checksum != hashlib.sha256(sources + code).digest():
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        code = serialize.dumps(cres._reduce())
        # Without a home or a writable folder, kernels are compiled on each run.
        with suppress(OSError, RuntimeError):
            path, sources = self._entry(sig, cres.codegen)
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                draft = Path(folder, path.name)
                draft.write_bytes(hashlib.sha256(sources + code).digest() + code)
                draft.replace(path)

    def _entry(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """The entry's file, and a digest of what it is compiled from."""
        function, arguments = self._compiled.py_func, sigutils.normalize_signature(signature)[0]
        machine = sys.version, numba.__version__, np.__version__, codegen.magic_tuple()
        options = self._compiled.targetoptions
        name = _digest([function.__code__.co_filename, str(arguments), machine, options]).hex()[:24]
        sources = [_compiler(), *_contents(self._compiled, set())]
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        folder = Path(root or Path.home() / ".cache", "ulwe-replay")
        return folder / f"{function.__name__}-{name}.kernel", _digest(sources)


def _digest(value: object) -> bytes:
    return hashlib.sha256(repr(value).encode()).digest()


@cache
def _compiler() -> bytes:
    """What decides how a kernel is compiled, beside numba."""
    names = "compiling", "passes", "intrinsics", "lanes", "records", "views"
    return _digest([Path(__file__).with_name(f"{name}.py").read_bytes() for name in names])


def _contents(value: Any, seen: set[int]) -> Iterator[object]:
    """All that compiling ``value`` reads: its code, and the kernels and constants that it names."""
    if isinstance(value, tuple):
        for member in value:
            yield from _contents(member, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, int | float | str | bytes | np.generic | None):
        yield value
    elif isinstance(value, type):
        yield getattr(value, "_fields", value.__name__)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_varnames
        yield from _contents(value.co_consts, seen)
    elif id(value) not in seen:
        seen.add(id(value))
        function = getattr(value, "__wrapped__", value)
        if isinstance(function, FunctionType) and _is_ours(function.__module__):
            cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
            named = tuple(_named(function.__code__, function.__globals__))
            yield from _contents((function.__code__, function.__defaults__, cells, named), seen)


def _named(code: CodeType, space: Mapping[str, Any]) -> Iterator[Any]:
    """The values that ``code`` names in ``space``, or in a module that it names there."""
    for value in (space[name] for name in code.co_names if name in space):
        if not isinstance(value, ModuleType):
            yield value
        elif _is_ours(value.__name__):
            yield from (vars(value)[name] for name in code.co_names if name in vars(value))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _named(inner, space)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] not in _LIBRARIES
