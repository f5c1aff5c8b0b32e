"""The user's own class, function or model, from ``file.py:name`` or ``package.module:name``."""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from replay.utils.errors import InputError
from replay.utils.specs import literal
from ulwe.runtime.bridge import describe

_METHODS = ("start", "choose", "learn")


@contextmanager
def load_plugin(label: str, target: str, given: dict[str, str]) -> Iterator[tuple[Any, str]]:
    """Yield the user's object, and a digest of its file. What is pickled meanwhile takes its code
    along, since workers do not have the user's files."""
    module, found = _find(label, target)
    policy = _made(label, found, {key: literal(value) for key, value in given.items()})
    file = Path(module.__file__ or "")
    version = hashlib.sha256(file.read_bytes() if file.is_file() else b"").hexdigest()
    if "site-packages" in file.parts or module.__name__.partition(".")[0] == "ulwe":
        yield policy, version
        return
    cloudpickle.register_pickle_by_value(module)
    try:
        yield policy, version
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def _made(label: str, found: Any, parameters: dict[str, Any]) -> Any:
    """A class or a factory is called. A function that wants another argument takes the features."""
    if not callable(found):
        if parameters:
            raise InputError(f"Policy {label} is an object, so it takes no parameters.")
        return found
    if not isinstance(found, type):
        first = next(iter(inspect.signature(found).parameters.values()), None)
        positional = first and first.kind in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
        if first and positional and first.default is first.empty and first.name not in parameters:
            return partial(found, **parameters)
    try:
        policy = found(**parameters)
    except Exception as error:
        raise InputError(f"Policy {label} failed when it was created: {describe(error)}") from error
    if isinstance(found, type) and not (callable(policy) or hasattr(policy, "predict")):
        require_methods(label, policy)
    return policy


def parameter_names(label: str, target: str) -> list[str]:
    found = _find(label, target)[1]
    return list(inspect.signature(found).parameters) if callable(found) else []


def has_methods(policy: object) -> bool:
    """Whether it has any of a policy's methods."""
    return any(hasattr(policy, name) for name in (*_METHODS, "choose_many"))


def require_methods(label: str, policy: object) -> None:
    def has(name: str) -> bool:
        return any(callable(getattr(policy, each, None)) for each in (name, f"{name}_many"))

    if missing := [name for name in _METHODS if not has(name)]:
        raise InputError(
            f"Policy {label} has no {' or '.join(missing)} method. A policy needs "
            "start(problem, rng), choose(arrival) and learn(arrival, resource, click), or their "
            "forms for batches."
        )


def _find(label: str, target: str) -> tuple[ModuleType, Any]:
    place, _, name = target.rpartition(":")
    if target.endswith(".py"):
        raise InputError(f"Policy {label} names no class or function. Write it as {target}:NAME.")
    if place.endswith(".py") and not Path(place).is_file():
        raise InputError(f"Policy {label}: there is no file {place}. Check the path.")
    try:
        module = _run_file(Path(place).resolve()) if place.endswith(".py") else _import(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"Policy {label} failed to import: {describe(error)}") from error
    if (found := getattr(module, name, None)) is None:
        classes = [key for key, value in vars(module).items() if hasattr(value, "choose")]
        hint = f"Did you mean {' or '.join(classes)}?" if classes else "Check the name."
        raise InputError(f"Policy {label}: {place} has no class or function {name!r}. {hint}")
    return module, found


def _run_file(path: Path) -> ModuleType:
    """Run the file afresh, so that an edit takes effect in a notebook."""
    _allow_imports_from(path.parent)
    module = ModuleType(f"replay_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _import(name: str) -> ModuleType:
    _allow_imports_from(Path.cwd())
    return importlib.import_module(name)


def _allow_imports_from(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
