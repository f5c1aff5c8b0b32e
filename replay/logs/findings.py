"""What reading a log has to tell the user."""

import math
from dataclasses import dataclass, field, replace

from replay.utils.findings import DECLARED, Finding, asking, found, withholding

DROPPED_BY_OUTCOME = (
    "The rows that were dropped differ from the rest in their outcomes, which biases the results. "
    "Mend those rows, and leave --drop-invalid out."
)


@dataclass
class Findings:
    """Collected while reading, so that every problem can be shown at once."""

    mapping: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    questions: list[Finding] = field(default_factory=list)
    settled: bool = True
    """False after a question that leaves open how values are read. Rows may fail by it alone."""

    def add(self, name: str, message: str, code: str | None = None) -> None:
        """``code`` tells apart the kinds of one finding."""
        finding = found(name, message)
        if finding.consequence == "ask":
            self.questions.append(replace(finding, code=code or finding.code))
            self.settled &= name not in ("ambiguous_number", "ambiguous_time")
        elif DECLARED[name].note:
            self.notes.append(message)
        else:
            self.warnings.append(finding)

    def open_questions(self) -> list[str]:
        """With any, also what would withhold the verdict once they are settled."""
        if not self.questions:
            return []
        return [each.message for each in (*self.questions, *withholding(self.warnings))]

    def ask(self) -> None:
        if self.questions:
            raise asking(self.open_questions())


def could_matter(rows: float, clicks: float) -> bool:
    """Whether so many rows could move a count of clicks by a quarter of its standard error."""
    return rows > math.sqrt(clicks) / 4
