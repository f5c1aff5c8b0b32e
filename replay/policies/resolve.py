"""Sorting out what kind of policy each entry of ``policies`` is."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from replay.policies.bundled import BUNDLED, OWN_KINDS, bundled, parameters_of, values_of
from replay.policies.learnt import is_unfitted
from replay.policies.named import NamedPolicy
from replay.policies.plugin import has_methods, load_plugin, parameter_names, require_methods
from replay.policies.precomputed import Columns, Precomputed
from replay.policies.predictions import Rates, Scores
from replay.utils.addresses import scrubbed
from replay.utils.errors import InputError
from replay.utils.specs import literal, parse_spec
from ulwe.runtime.bridge import describe

_SQL = "sql:"
_CLASS = re.compile(r"\w+(:.*)?")
_NAMED = re.compile(r"(\w[^:=/\\]*)=(\s*\S.*)", re.DOTALL)


@dataclass(frozen=True)
class Entry:
    """A policy as it was given, and its name in the report."""

    label: str
    source: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", scrubbed(self.label))

    @property
    def _spec(self) -> tuple[str, dict[str, str]]:
        """A name and its parameters. The name is empty for what is not text."""
        if not isinstance(self.source, str):
            return "", {}
        text = self.source.removeprefix(_SQL)
        # A module of the user's that is called sql comes first.
        if text == self.source or (_CLASS.fullmatch(text) and Path("sql.py").is_file()):
            return parse_spec(self.source)
        if text.startswith("file="):
            return "sql", {"file": text.removeprefix("file=")}
        return "sql", {"expression": text}

    @property
    def file(self) -> str | None:
        """The user's file behind it, which no output may replace."""
        name, parameters = self._spec
        if _is_plugin(name):
            return name.rpartition(":")[0] or None
        source = self.source.source if isinstance(self.source, Rates | Scores) else self.source
        if source is not self.source and isinstance(source, str | os.PathLike):
            return os.fspath(source)
        return parameters.get("file") or Columns.for_ulwe(parameters.get("rates", "")).file

    @property
    def reads(self) -> list[str]:
        """How the names of the columns start that it takes predictions from."""
        name, parameters = self._spec
        if _is_plugin(name) or self.file:
            return []
        return [parameters[key] for key in ("prefix", "column", "rates") if parameters.get(key)]

    @property
    def is_logged(self) -> bool:
        return self._spec[0] == "logged"

    @property
    def ignores_history(self) -> bool:
        """Whether it is sure to have learnt nothing from the log's first rows."""
        return self._spec[0] in ("logged", "fixed", "uniform", "sql")

    @property
    def is_self_contained(self) -> bool:
        """Whether it is text that needs none of the user's files."""
        return isinstance(self.source, str) and self.file is None

    def check(self) -> None:
        """Find a mistyped policy before a long load."""
        if isinstance(self.source, str) and not _is_plugin(self._spec[0]):
            self.resolve()

    def resolve(self) -> NamedPolicy:
        if not isinstance(self.source, str):
            return _from_object(self.label, self.source)
        name, parameters = self._spec
        if _is_plugin(name):
            with load_plugin(self.label, name, parameters) as (policy, version):
                return replace(_from_object(self.label, policy), version=version)
        if name == "ulwe" and "rates" in parameters:
            source = Columns.for_ulwe(parameters.pop("rates"))
            if bundled(self.label, name, parameters) and {"by", "rules"} & set(parameters):
                raise InputError(
                    f"Policy {self.label} reads each row's rates. Leave out by and rules."
                )
            values = values_of(self.label, name, parameters)
            return NamedPolicy.pending(Precomputed(self.label, "ulwe", source, values))
        if name in OWN_KINDS:
            return NamedPolicy.pending(_from_text(self.label, name, parameters))
        return bundled(self.label, name, parameters)

    def varied(self, key: str, value: str) -> "Entry | None":
        """The same policy with one parameter set, or None if it has no such parameter."""
        label, source = f"{self.label} at {key}={value}", self.source
        if not isinstance(source, str):
            known = [field.name for field in fields(source)] if is_dataclass(source) else []
            if key not in known or isinstance(source, Rates | Scores):
                return None
            try:
                return Entry(label, replace(self.source, **{key: literal(value)}))
            except Exception as error:
                raise InputError(f"Policy {label} cannot be made: {describe(error)}") from error
        name, parameters = self._spec
        if _is_plugin(name):
            known = parameter_names(self.label, name)
        else:
            known = list(parameters_of(name)) if name in BUNDLED else []
        pairs = ",".join(f"{each}={text}" for each, text in (parameters | {key: value}).items())
        return Entry(label, f"{name}:{pairs}") if key in known else None


def _from_text(label: str, name: str, parameters: dict[str, str]) -> Precomputed:
    where = f"Policy {label}"
    if name == "table":
        if list(parameters) != ["file"]:
            raise InputError(f"{where} must be written table:file=PATH.")
        return Precomputed(label, "choices", parameters["file"])
    if name == "sql":
        from replay.policies.sql_rule import SqlRule

        if "file" in parameters:
            return Precomputed(label, "choices", SqlRule.from_file(where, parameters["file"]))
        return Precomputed(label, "choices", SqlRule(parameters.get("expression", "")))
    columns = Columns.of(where, name, parameters)
    return Precomputed(label, "rates" if name == "rates" else "scores", columns)


def _from_object(label: str, source: Any) -> NamedPolicy:
    if isinstance(source, Rates | Scores):
        kind: Any = "rates" if isinstance(source, Rates) else "scores"
        return NamedPolicy.pending(Precomputed(label, kind, source.source))
    if is_unfitted(source):  # only its outcomes could be learnt, and not its choices
        return NamedPolicy.pending(Precomputed(label, "scores", source))
    if isinstance(source, type):
        raise InputError(f"Policy {label} is a class. Pass {source.__name__}() instead.")
    if isinstance(source, np.ndarray) or not has_methods(source):  # an array has a choose too
        return NamedPolicy.pending(Precomputed(label, "choices", source))
    require_methods(label, source)
    return NamedPolicy.of_object(label, source)


def entries_of(policies: Any) -> list[Entry]:
    """``policies`` is one policy, a sequence of them, or a mapping from names to them."""
    if isinstance(policies, Mapping):
        entries = [Entry(str(label), source) for label, source in policies.items()]
    else:
        many = isinstance(policies, Sequence) and not isinstance(policies, str)
        entries = []
        for source in policies if many else [policies]:
            label = first = _label(source)
            if isinstance(source, str) and (named := _named(source)):
                if named[0] in (entry.label for entry in entries):
                    raise InputError(f"Two policies are called {named[0]}. Give each its own name.")
                label, source = named
            while label in (taken := [entry.label for entry in entries]):
                if isinstance(source, str) and source in map(_text, entries):
                    raise InputError(f"Policy {label} is named twice. Give it once.")
                label = f"{first} {sum(each.startswith(first) for each in taken) + 1}"
            entries.append(Entry(label, source))
    if not entries:
        raise InputError("Name at least one policy, such as --policy ulwe.")
    return entries


def with_baseline(entries: list[Entry], baseline: str | None) -> tuple[list[Entry], str | None]:
    """The entries, with the ``baseline`` among them, and its name in the report."""
    if not isinstance(baseline, str | None):
        raise InputError("baseline must be text: the name of one of the policies.")
    wanted = "logged" if baseline is None else baseline
    by_text = [each for each in entries if isinstance(each.source, str) and each.source == wanted]
    by_label = [each for each in entries if each.label == wanted and baseline is not None]
    if found := by_label or by_text:
        return entries, found[0].label if len(entries) > 1 else None
    if baseline is None or baseline == "none":
        return entries, None
    (added,) = entries_of(baseline)
    try:
        added.check()
    except InputError as error:
        names = ", ".join(each.label for each in entries)
        raise InputError(f"--baseline must be one of {names}, or another policy. {error}") from None
    return [*entries, added], added.label


def _named(text: str) -> tuple[str, str] | None:
    """The parts of ``NAME=SPEC``. A file's path may hold an equals sign too."""
    if not (parts := _NAMED.fullmatch(text)) or Path(text.partition(":")[0]).is_file():
        return None
    return parts[1].strip(), parts[2].strip()


def _text(entry: Entry) -> str | None:
    return entry.source if isinstance(entry.source, str) else None


def _label(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return scrubbed(str(source))
    for name in (getattr(source, "name", None), getattr(source, "__name__", None)):
        if isinstance(name, str) and name:
            return name.strip("<>") if name == "<lambda>" else name
    return type(source).__name__


def _is_plugin(name: str) -> bool:
    if name.endswith(".py"):
        return True
    return ":" in name and name.partition(":")[0] not in BUNDLED
