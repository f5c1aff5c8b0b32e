"""Findings and their consequences. ``findings.toml`` declares each.

A check says what it found, by name. Whether that is mended, asked about, withholds a verdict or is
only remarked on follows from the declaration.
"""

import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Literal, TypeVar, get_args

from replay.utils.errors import InputError, Notice

Consequence = Literal["ask", "withhold", "mend", "remark"]
AnyNotice = TypeVar("AnyNotice", bound=Notice)


@dataclass(frozen=True)
class Declaration:
    """``findings.toml`` describes the fields."""

    code: str
    consequence: Consequence
    when: str
    answer: str = ""
    explains: Sequence[str] = ()
    note: bool = False


DECLARED = {
    name: Declaration(**{"code": name} | fields)
    for name, fields in tomllib.loads(
        files(__package__).joinpath("findings.toml").read_text("utf-8")
    ).items()
}
_BY_CODE = {(each.code, each.consequence): each for each in DECLARED.values()}
_RANKS = {declared: rank for rank, declared in enumerate(_BY_CODE)}


@dataclass(frozen=True)
class Finding(Notice):
    """One that withholds touches the figures of the ``policies``, or with None those of all. It
    rules out a verdict on the ``pairs``, or with None on every pair with such a policy."""

    consequence: Consequence
    policies: frozenset[str] | None = None
    pairs: frozenset[frozenset[str]] | None = None

    def touches(self, policy: str) -> bool:
        return self.consequence == "withhold" and (self.policies is None or policy in self.policies)

    def rules_out(self, first: str, second: str) -> bool:
        if self.pairs is None:
            return self.touches(first) or self.touches(second)
        return frozenset([first, second]) in self.pairs


def found(name: str, message: str, policies: Iterable[str] | None = None) -> Finding:
    declared = DECLARED[name]
    touched = None if policies is None else frozenset(policies)
    return Finding(declared.code, message, declared.consequence, touched)


def consequence_of(notice: Notice) -> Consequence:
    """A Θ's file keeps plain notices, which are all remarks."""
    return notice.consequence if isinstance(notice, Finding) else "remark"


def withholding(notices: Iterable[Notice]) -> list[Finding]:
    """Gravest first."""
    findings = (each for each in gravest_first(notices) if isinstance(each, Finding))
    return [each for each in findings if each.consequence == "withhold"]


def withheld_by(notices: Iterable[Notice], first: str, second: str) -> str | None:
    """The code of the gravest finding that rules out a verdict between these two policies."""
    return next((x.code for x in withholding(notices) if x.rules_out(first, second)), None)


def touched_by(notices: Iterable[Notice], policy: str) -> str | None:
    """The code of the gravest finding by which this policy's figures cannot be trusted."""
    return next((each.code for each in withholding(notices) if each.touches(policy)), None)


def gravest_first(notices: Iterable[AnyNotice]) -> list[AnyNotice]:
    def rank(notice: Notice) -> tuple[int, int]:
        consequence = consequence_of(notice)
        place = _RANKS.get((notice.code, consequence), len(_RANKS))
        return get_args(Consequence).index(consequence), place

    return sorted(notices, key=rank)


def sentence_on(notice: Notice) -> str:
    """What a report's answer says of it, if anything."""
    declared = _BY_CODE.get((notice.code, consequence_of(notice)))
    return declared.answer if declared else ""


def explained_by(code: str) -> set[str]:
    """The codes that follow from this one."""
    return {other for each in DECLARED.values() if each.code == code for other in each.explains}


def as_reported(notices: Iterable[Notice]) -> list[Notice]:
    return [Notice(each.code, each.message) for each in gravest_first(notices)]


def asking(questions: Iterable[str]) -> InputError:
    """One error for all the open questions."""
    return InputError("\n".join(dict.fromkeys(questions)))
