"""What reading a column of times gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    """How a column's times become doubles that sort in time order."""

    sql: str
    dated: bool
    """True for microseconds since 1970, False for a count in the column's own unit."""
    zoned: bool = False
    """Whether the times state their zone, as Unix times do."""
    remark: str = ""
    zone: str | None = None
    """The name of the times' own zone."""
    offset: str | None = None
    """SQL for a time's offset from UTC in microseconds, where the times state one."""


ROW_NUMBERS = Clock("(source_row + 1)::DOUBLE", dated=False)
