"""What loading found a log to hide, as far as an evaluation needs to know it."""

from dataclasses import dataclass
from typing import Literal

#: ``uneven`` is where resources differ in it.
Carryover = Literal["even", "uneven"]
#: What a report adds to the reason why a log could not be tested for it.
UNTESTED = (
    "So fatigue was not tested for. If there is any, the estimate is off for a policy that repeats "
    "offers more or less than the log did."
)


@dataclass(frozen=True)
class StoredUnit:
    """What intervals, folds and tests go by, where that is more than a row or a page.

    Attributes:
        name: What to call it.
        column: The stored column that numbers the units from 0.
        rows: How many rows a unit has, as the average row sees it.
        kept: Whether the resource was drawn once for each.
        is_period: Whether the units are stretches of time, one after another.
    """

    name: str
    column: str
    rows: float
    kept: bool = False
    is_period: bool = False


@dataclass(frozen=True)
class Gaps:
    """The stretches in which one resource is never shown.

    Attributes:
        spans: Each gap's first row, and the row after its last.
        unaccounted: Whether the propensities leave eligible rows unaccounted for. Otherwise the
            gaps are part of the logging's design, as when whole hours are randomised.
        ran_out: For each span, whether the list of eligible resources dropped it as if a budget
            had run out: for good, or else at odd times of day.
    """

    resource: int
    spans: list[tuple[int, int]]
    unaccounted: bool
    ran_out: list[bool]

    @property
    def rows(self) -> int:
        return sum(stop - start for start, stop in self.spans)
