"""Compiled kernels on disk.

numba's own cache notices a change only in the file of the outermost function, and fails on a
damaged file. Here an entry is used only if it is whole, and if all the code and constants that went
into it are unchanged.

numba has no public way to replace its cache, so this file alone uses its private parts. If one of
them is ever missing, kernels are compiled on each run.
"""

import hashlib
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event

#: The numba event that starts when a kernel is not found here.
MISSED = "ulwe:missed"
_PATIENCE_SECONDS = 30
_LIBRARIES = {"numpy", "numba", "llvmlite", *sys.stdlib_module_names}
# What a private part raises once it has gone or changed.
_CHANGED = (ImportError, AttributeError, TypeError)
# Without a home or a folder that can be written, or when a lock is not given up in time.
_UNAVAILABLE = (OSError, RuntimeError)


def attach(compiled: Any, function: Callable[..., Any]) -> None:
    """Make numba's object for ``function`` keep its machine code here."""
    with suppress(*_CHANGED):
        from numba.core.caching import NullCache

        if isinstance(compiled._cache, NullCache):
            files = type("KernelCache", (_Files, NullCache), {})(function)
            compiled.compile, compiled._cache = files.releasing(compiled.compile), files


def cached_cfunc(function: Callable[..., Any], signature: Any, options: dict[str, Any]) -> Any:
    """``numba.cfunc``, which would compile before a cache could be attached."""
    try:
        from numba.core.ccallback import CFunc

        compiled: Any = CFunc(function, (signature.args, signature.return_type), {}, options)
        attach(compiled, function)
        compiled.compile()
    except _CHANGED:
        return numba.cfunc(signature, **options)(function)
    return compiled


class _Files:
    """One file for each kernel and signature: a checksum, then the machine code."""

    def __init__(self, function: Callable[..., Any]):
        self._function = function
        self._claims: dict[int, Any] = {}

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """None asks numba to compile it. If another process is doing that, wait for its file."""
        with suppress(*_CHANGED, *_UNAVAILABLE):
            path, sources = self._locate(sig, target_context.codegen())
            if (found := _load(path, sources, target_context)) is not None:
                return found
            with event.trigger_event(MISSED):
                self._claims[threading.get_ident()] = _claim(path)
            return _load(path, sources, target_context)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(*_CHANGED, *_UNAVAILABLE):
            from numba.core.serialize import dumps

            code = dumps(cres._reduce())
            path, sources = self._locate(sig, cres.codegen)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                draft = Path(folder, path.name)
                draft.write_bytes(hashlib.sha256(sources + code).digest() + code)
                draft.replace(path)

    def releasing(self, compile: Callable[..., Any]) -> Callable[..., Any]:
        """numba's ``compile``, after which other processes wait no longer, even if it failed."""

        def compile_and_release(*arguments: Any) -> Any:
            try:
                return compile(*arguments)
            finally:
                if (claim := self._claims.pop(threading.get_ident(), None)) is not None:
                    claim.release()

        return compile_and_release

    def _locate(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """The entry's file, and a digest of what it is compiled from."""
        function, arguments = self._function, tuple(getattr(signature, "args", signature))
        machine = sys.version, numba.__version__, np.__version__, codegen.magic_tuple()
        # NUMBA_BOUNDSCHECK, NUMBA_OPT and their like change the machine code.
        settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
        place = function.__code__.co_filename, function.__module__, function.__qualname__
        name = _digest([place, str(arguments), machine, settings]).hex()[:24]
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        folder = Path(root or Path.home() / ".cache", "ulwe-replay")
        sources = _digest([_this_package(), *_contents(function, set())])
        return folder / f"{function.__qualname__}-{name}.kernel", sources


def _load(path: Path, sources: bytes, target_context: Any) -> Any:
    from numba.core.compiler import CompileResult
    from numba.core.runtime import rtsys

    stored = path.read_bytes() if path.is_file() else b""
    checksum, code = stored[:32], stored[32:]
    if checksum != hashlib.sha256(sources + code).digest():
        return None
    # Stored code may call numba's reference counting, which numba starts only to compile.
    rtsys.initialize(target_context)
    return CompileResult._rebuild(target_context, *pickle.loads(code))


def _claim(path: Path) -> Any:
    """Lock the file's name, so that processes which start together share the compiling."""
    from filelock import FileLock

    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path.with_suffix(".lock"))
    lock.acquire(timeout=_PATIENCE_SECONDS)
    return lock


def _digest(value: object) -> bytes:
    return hashlib.sha256(repr(value).encode()).digest()


@cache
def _this_package() -> bytes:
    """It decides how a kernel is compiled, beside numba."""
    return _digest([path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))])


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
