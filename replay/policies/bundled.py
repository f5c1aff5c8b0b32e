"""The bundled policies and their parameters."""

import inspect
import re
from dataclasses import MISSING, dataclass, fields
from difflib import get_close_matches
from functools import partial
from typing import Any

from replay.policies.named import NamedPolicy
from replay.utils.errors import InputError
from ulwe.policies import POLICIES, Logged
from ulwe.runtime.compiled import require


@dataclass(frozen=True)
class Tree:
    """A few readable rules, learnt from the history alone, that give a limit to who gains most.

    Args:
        depth: The most conditions in a rule.
    """

    depth: int = 3

    def __post_init__(self) -> None:
        require("depth", self.depth, 0, 6)


BUNDLED: dict[str, Any] = {**POLICIES, "tree": Tree}
OWN_KINDS = ("rates", "scores", "sql", "table")


@dataclass(frozen=True)
class Parameter:
    """``default`` is None when the parameter must be given."""

    name: str
    kind: Any
    default: Any
    description: str


def summary_of(name: str) -> str:
    return " ".join((inspect.getdoc(BUNDLED[name]) or "").split("\n\n")[0].split())


def parameters_of(name: str) -> dict[str, Parameter]:
    policy = BUNDLED[name]
    described = dict(re.findall(r"^    (\w+): (.+)$", inspect.getdoc(policy) or "", re.MULTILINE))
    return {
        field.name: Parameter(
            field.name,
            field.metadata.get("kind", field.type),
            None if field.default is MISSING else field.default,
            described.get(field.name, ""),
        )
        for field in fields(policy)
        if not field.metadata.get("data")
    }


def values_of(label: str, name: str, given: dict[str, str]) -> dict[str, Any]:
    """The parameters that were given as text, each in its own kind."""
    known, values = parameters_of(name), {}
    for key, text in given.items():
        if key not in known:
            choices = ", ".join([*known, "rates"] if name == "ulwe" else known) or "none"
            raise InputError(f"Policy {name} has no parameter {key!r}. It takes: {choices}.")
        try:
            values[key] = known[key].kind(text)
        except ValueError as error:
            kind = "whole number" if known[key].kind is int else "number"
            raise InputError(f"Policy {label}: {key} is {text!r}. It must be a {kind}.") from error
    for key, parameter in known.items():
        if parameter.default is None and key not in values:
            raise InputError(f"Policy {name} needs a {key}. Write it as {name}:{key}=NAME.")
    return values


def bundled(label: str, name: str, given: dict[str, str]) -> NamedPolicy:
    if name not in BUNDLED:
        (nearest,) = get_close_matches(name.lower(), [*BUNDLED, *OWN_KINDS], n=1, cutoff=0)
        raise InputError(
            f"There is no policy {name!r}. Did you mean {nearest!r}? `replay policies` lists them, "
            "with the ways to give your own. Parameters are written name:key=value."
        )
    values = values_of(label, name, given)
    if BUNDLED[name] is Logged:
        return NamedPolicy(label, None)
    make = partial(BUNDLED[name], **values)
    try:
        policy = make()
    except ValueError as error:
        raise InputError(f"Policy {label}: {error}.") from error
    if isinstance(policy, Tree):
        return NamedPolicy(label, make, depth=policy.depth)
    return NamedPolicy.of_compiled(label, make)
