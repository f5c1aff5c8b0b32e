"""Sorting out what kind of policy each entry of ``policies`` is."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from replay.policies.bundled import BUNDLED, bundled, parameters_of
from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError
from replay.utils.specs import literal, parse_spec
from ulwe.runtime.bridge import describe

if TYPE_CHECKING:
    from replay.policies.choices import Window


@dataclass(frozen=True)
class Entry:
    """A policy as given (text, object, table or classifier), and its name in the report."""

    label: str
    source: Any

    @property
    def needs_window(self) -> bool:
        """Whether its choices are lined up with the log's rows."""
        if isinstance(self.source, str):
            return parse_spec(self.source)[0] == "table"
        methods = any(
            hasattr(self.source, method) for method in ("start", "choose", "learn", "choose_many")
        )
        return not methods or isinstance(self.source, np.ndarray)  # an array has a choose too

    @property
    def file(self) -> str | None:
        """The user's file behind it, which no output may replace."""
        if not isinstance(self.source, str):
            return None
        name, parameters = parse_spec(self.source)
        return parameters.get("file") if name == "table" else name.rpartition(":")[0] or None

    def check(self) -> None:
        """Find a mistyped bundled policy before a long load."""
        if isinstance(self.source, str) and not self.needs_window:
            name, parameters = parse_spec(self.source)
            if not _is_plugin(name):
                bundled(self.label, name, parameters)

    def resolve(self, window: Callable[[], "Window"]) -> NamedPolicy:
        if self.needs_window:
            return self._from_rows(window())
        if not isinstance(self.source, str):
            from replay.policies.plugin import require_methods

            if isinstance(self.source, type):
                raise InputError(f"Policy {self.label} is a class. Pass {self.label}() instead.")
            require_methods(self.label, self.source)
            return NamedPolicy.of_object(self.label, self.source)
        name, parameters = parse_spec(self.source)
        if _is_plugin(name):
            from replay.policies.plugin import plugin

            return plugin(self.label, name, parameters)
        return bundled(self.label, name, parameters)

    def varied(self, key: str, value: str) -> "Entry | None":
        """The same policy with one parameter set, or None if it has no such parameter."""
        label, source = f"{self.label} at {key}={value}", self.source
        if self.needs_window:
            return None
        if not isinstance(source, str):
            if not is_dataclass(source) or key not in [field.name for field in fields(source)]:
                return None
            try:
                return Entry(label, replace(self.source, **{key: literal(value)}))
            except Exception as error:
                raise InputError(f"Policy {label} cannot be made: {describe(error)}") from error
        name, parameters = parse_spec(source)
        if _is_plugin(name):
            from replay.policies.plugin import parameter_names

            known = parameter_names(self.label, name)
        else:
            known = list(parameters_of(name))
        pairs = ",".join(f"{each}={text}" for each, text in (parameters | {key: value}).items())
        return Entry(label, f"{name}:{pairs}") if key in known else None

    def _from_rows(self, window: "Window") -> NamedPolicy:
        from replay.policies.choices import from_table
        from replay.policies.classifier import from_classifier

        if hasattr(self.source, "predict"):
            return from_classifier(self.label, self.source, window)
        if isinstance(self.source, str):
            parameters = parse_spec(self.source)[1]
            if list(parameters) != ["file"]:
                raise InputError(f"Policy {self.label} must be written table:file=PATH.")
            return from_table(self.label, parameters["file"], window)
        if not isinstance(self.source, os.PathLike) and not hasattr(self.source, "__len__"):
            raise InputError(
                f"Policy {self.label} is not a policy. Give a name, an object with start, choose "
                "and learn, a table of choices, or a fitted classifier."
            )
        return from_table(self.label, self.source, window)


def entries_of(policies: Any) -> list[Entry]:
    """``policies`` is one policy, a sequence of them, or a mapping from names to them."""
    if isinstance(policies, Mapping):
        entries = [Entry(str(label), source) for label, source in policies.items()]
    else:
        many = isinstance(policies, Sequence) and not isinstance(policies, str)
        entries = []
        for source in policies if many else [policies]:
            label = first = _label(source)
            while label in (taken := [entry.label for entry in entries]):
                if isinstance(source, str):
                    raise InputError(f"Policy {label} is named twice. Give it once.")
                label = f"{first} {sum(each.startswith(first) for each in taken) + 1}"
            entries.append(Entry(label, source))
    if not entries:
        raise InputError("Name at least one policy, such as --policy ulwe.")
    return entries


def _label(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return str(source)
    if isinstance(name := getattr(source, "name", None), str) and name:
        return name
    return source.__name__ if isinstance(source, type) else type(source).__name__


def _is_plugin(name: str) -> bool:
    if name.endswith(".py"):
        return True
    return ":" in name and name.partition(":")[0] not in BUNDLED
