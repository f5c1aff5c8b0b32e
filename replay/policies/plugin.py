"""The user's own policy, from ``file.py:Class`` or ``package.module:Class``."""

import hashlib
import importlib
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError
from replay.utils.specs import literal
from ulwe.runtime.bridge import describe

_METHODS = ("start", "choose", "learn")


def plugin(label: str, target: str, given: dict[str, str]) -> NamedPolicy:
    module, factory = _find(label, target)
    try:
        policy = factory(**{key: literal(value) for key, value in given.items()})
    except Exception as error:
        raise InputError(f"Policy {label} failed when it was created: {describe(error)}") from error
    require_methods(label, policy)
    file = Path(module.__file__ or "")
    version = hashlib.sha256(file.read_bytes() if file.is_file() else b"").hexdigest()
    if "site-packages" in file.parts or module.__name__.partition(".")[0] == "ulwe":
        return NamedPolicy.of_object(label, policy, version)
    # Workers do not have the user's files, so the code travels with the object.
    cloudpickle.register_pickle_by_value(module)
    try:
        return NamedPolicy.of_object(label, policy, version)
    finally:
        cloudpickle.unregister_pickle_by_value(module)


def parameter_names(label: str, target: str) -> list[str]:
    return list(inspect.signature(_find(label, target)[1]).parameters)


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
        raise InputError(f"Policy {label} names no class. Write it as {target}:ClassName.")
    if place.endswith(".py") and not Path(place).is_file():
        raise InputError(f"Policy {label}: there is no file {place}. Check the path.")
    try:
        module = _run_file(Path(place).resolve()) if place.endswith(".py") else _import(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"Policy {label} failed to import: {describe(error)}") from error
    if not callable(factory := getattr(module, name, None)):
        classes = [key for key, value in vars(module).items() if hasattr(value, "choose")]
        hint = f"Did you mean {' or '.join(classes)}?" if classes else "Check the name."
        raise InputError(f"Policy {label}: {place} has no class {name!r}. {hint}")
    return module, factory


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
