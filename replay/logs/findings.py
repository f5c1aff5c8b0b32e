"""What reading a log has to tell the user."""

from dataclasses import dataclass, field

from replay.utils.errors import InputError, Notice


@dataclass
class Findings:
    """Collected while reading, so that every problem can be shown at once."""

    mapping: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    errors: list[Notice] = field(default_factory=list)

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(Notice(code, message))

    def fail(self, code: str, message: str) -> None:
        self.errors.append(Notice(code, message))

    def raise_errors(self) -> None:
        if self.errors:
            raise InputError("\n".join(error.message for error in self.errors))
