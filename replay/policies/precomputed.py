"""Policies whose answer for each customer can be worked out before the run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from replay.utils.addresses import is_remote
from replay.utils.errors import InputError


@dataclass(frozen=True)
class Columns:
    """Columns of the log, or else of a ``file`` that is lined up with it: those that are a
    ``prefix`` and a resource's name, or one ``column`` for one ``resource``."""

    prefix: str | None = None
    column: str | None = None
    resource: str | None = None
    file: str | None = None

    @classmethod
    def of(cls, where: str, name: str, given: Mapping[str, str]) -> "Columns":
        forms = [{"prefix"}, {"column"}, {"column", "resource"}]
        forms += [form | {"file"} for form in [*forms, {"resource"}, set()]]
        if set(given) not in forms or not all(given.values()):
            raise InputError(
                f"{where} must be written {name}:prefix=TEXT, {name}:column=NAME,resource=NAME or "
                f"{name}:file=PATH."
            )
        return cls(**given)

    @classmethod
    def for_ulwe(cls, text: str) -> "Columns":
        """``ulwe:rates=`` takes a prefix, or a file."""
        is_file = is_remote(text) or (Path(text).suffix and Path(text).is_file())
        return cls(file=text) if is_file else cls(prefix=text)


@dataclass(frozen=True, eq=False)
class Precomputed:
    """
    Attributes:
        label: The policy's name in messages.
        kind: What the answers are. ``ulwe`` is rates that it starts from.
        source: Whatever ``sources.reader_of`` takes.
        parameters: Those of ``ulwe``.
    """

    label: str
    kind: Literal["choices", "rates", "scores", "ulwe"]
    source: Any
    parameters: Mapping[str, Any] = field(default_factory=dict)

    @property
    def where(self) -> str:
        return f"Policy {self.label}"
