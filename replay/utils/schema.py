"""Rules for what a JSON document holds. A broken rule names the part that breaks it."""

import math
import reprlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

#: For each thing that lists count, such as "resource": the first such list, and its length.
Lengths = dict[str, tuple[str, int]]


class Flaw(Exception):
    """What is wrong with one part. ``where`` is its path, such as ``types.names[2]``."""

    def __init__(self, where: str, problem: str):
        super().__init__(f"`{where}` {problem}")

    @classmethod
    def of_value(cls, where: str, value: Any, wanted: str) -> "Flaw":
        return cls(where, f"is {'null' if value is None else reprlib.repr(value)}, not {wanted}")


class Rule(Protocol):
    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        """Raise ``Flaw`` unless ``value`` keeps the rule."""


@dataclass(frozen=True)
class Number:
    """A finite number within bounds."""

    low: float = -math.inf
    high: float = math.inf
    whole: bool = False

    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        number = value.item() if isinstance(value, np.generic) else value
        if type(number) is int:
            if not -(2**63) <= number < 2**63:
                raise Flaw(where, "has too many digits")
        elif self.whole:
            raise Flaw.of_value(where, number, "a whole number")
        elif type(number) is not float or not math.isfinite(number):
            raise Flaw.of_value(where, number, "a finite number")
        if number < self.low:
            raise Flaw(where, f"is {number}, and must be at least {self.low:g}")
        if number > self.high:
            raise Flaw(where, f"is {number}, and must be at most {self.high:g}")


@dataclass(frozen=True)
class Text:
    """Any text, or one of ``choices``."""

    choices: tuple[str, ...] = ()

    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        # JSON can spell half of a character, which cannot be printed or stored.
        if not isinstance(value, str) or value.encode(errors="replace").decode() != value:
            raise Flaw.of_value(where, value, "text")
        if self.choices and value not in self.choices:
            raise Flaw.of_value(where, value, " or ".join(map(repr, self.choices)))


class Flag:
    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        if not isinstance(value, bool):
            raise Flaw.of_value(where, value, "true or false")


class Anything:
    """For a part whose rule depends on other parts, and is checked with those."""

    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        pass


@dataclass(frozen=True)
class OrNull:
    rule: Rule

    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        if value is not None:
            self.rule.check(value, where, lengths)


@dataclass(frozen=True)
class ListOf:
    """A list or an array. All lists with an entry ``per`` the same thing are equally long."""

    entry: Rule
    per: str | None = None
    fewest: int = 0
    most: int = sys.maxsize

    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        count = _length(value, where)
        if count < self.fewest:
            raise Flaw(where, f"has length {count}, and needs at least {self.fewest}")
        if count > self.most:
            raise Flaw(where, f"has length {count:,}, and may have at most {self.most:,}")
        if self.per is not None:
            first, expected = lengths.setdefault(self.per, (where, count))
            if count != expected:
                raise Flaw(
                    where,
                    f"has length {count:,}, but `{first}` has length {expected:,}, and both need "
                    f"one entry for each {self.per}",
                )
        indices: Any = range(count)
        floats = value.dtype == float if isinstance(value, np.ndarray) else _all_floats(value)
        if floats and np.ndim(value) == 1 and count:
            indices = np.argmin(value), np.argmax(value)  # the extremes, or a NaN, speak for all
        for index in indices:
            self.entry.check(value[index], f"{where}[{index}]", lengths)


class Row:
    """A list with a rule for each place."""

    def __init__(self, *places: Rule):
        self.places = places

    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        if (count := _length(value, where)) != len(self.places):
            raise Flaw(where, f"has length {count:,}, and needs {len(self.places):,}")
        for index, rule in enumerate(self.places):
            rule.check(value[index], f"{where}[{index}]", lengths)


@dataclass(frozen=True)
class Parts:
    """An object, whose ``rules`` are checked in order. It may lack the keys in ``optional``, and
    may have further keys only if there is a rule for ``others``."""

    rules: Mapping[str, Rule]
    optional: tuple[str, ...] = ()
    others: Rule | None = None

    def check(self, value: Any, where: str, lengths: Lengths) -> None:
        if not isinstance(value, Mapping):
            raise Flaw.of_value(where, value, "an object with named parts")
        for key in dict.fromkeys([*self.rules, *value]):
            path, rule = f"{where}.{key}" if where else key, self.rules.get(key, self.others)
            if rule is None:
                raise Flaw(path, f"is not one of the parts {', '.join(self.rules)}")
            if key in value:
                rule.check(value[key], path, lengths)
            elif key not in self.optional:
                raise Flaw(path, "is missing")


def _all_floats(values: Any) -> bool:
    return set(map(type, values)) == {float}


def _length(value: Any, where: str) -> int:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0):
        return len(value)
    raise Flaw.of_value(where, value, "a list")
