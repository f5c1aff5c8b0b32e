"""What reading a log has to tell the user."""

from dataclasses import dataclass, field

from replay.utils.causes import Objection
from replay.utils.errors import InputError, Notice

DROPPED_BY_OUTCOME = (
    "The rows that were dropped differ from the rest in their outcomes, so the results are biased, "
    "perhaps badly. Mend those rows, and leave --drop-invalid out."
)


@dataclass
class Findings:
    """Collected while reading, so that every problem can be shown at once."""

    mapping: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    errors: list[Notice] = field(default_factory=list)
    settled: bool = True
    """False after an error that leaves open how values are read. Rows may fail by it alone."""

    def warn(self, code: str, message: str) -> None:
        self.warnings.append(Notice(code, message))

    def withhold(self, code: str, message: str) -> None:
        """Warn of something that leaves no comparison sound."""
        self.warnings.append(Objection(code, message))

    def fail(self, code: str, message: str) -> None:
        self.errors.append(Notice(code, message))
        self.settled &= code not in ("ambiguous_number", "ambiguous_time")

    def raise_errors(self) -> None:
        if self.errors:
            raise InputError("\n".join(error.message for error in self.errors))
