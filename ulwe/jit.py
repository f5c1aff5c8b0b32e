"""How kernels are compiled and where the compiled code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

# Kernels allocate nothing, so reference counting (numba's NRT) is off. With it on, each array
# in a state costs two atomic operations per call, several times the work of a step.
OPTIONS: Any = {"_nrt": False, "error_model": "numpy", "forceinline": True}


def kernel(function: Callable[..., Any], nogil: bool = True) -> Any:
    """Compile ``function`` on first use, and keep the result in the user's cache folder."""
    folder = _cache_folder(Path(function.__code__.co_filename).parent)
    # numba reads this setting while it decorates; other packages keep their own folder.
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        return numba.njit(cache=folder is not None, nogil=nogil, **OPTIONS)(function)
    finally:
        config.CACHE_DIR = previous


def brief_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that keeps the GIL: handing it to another thread would take longer than the work."""
    return kernel(function, nogil=False)


@cache
def _cache_folder(package: Path) -> Path | None:
    """A writable folder named after the kernels' source, or None if there is none.

    numba notices a change only in the file of the outermost function. A loop inlines kernels
    from other files, so the folder's name has to cover them all.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted({*Path(__file__).parent.rglob("*.py"), *package.glob("*.py")}):
        source = path.read_bytes()
        if b"kernel" in source or b"NamedTuple" in source:
            digest.update(source)
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
        folder = Path(root or Path.home() / ".cache", "ulwe-replay", digest.hexdigest()[:16])
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder
