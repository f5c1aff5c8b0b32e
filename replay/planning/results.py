"""The figures of a plan, and their words and tables."""

from collections.abc import Mapping
from dataclasses import dataclass

from replay.report.numbers import is_bounded, number, percent_span
from replay.report.policy_results import Estimate
from replay.utils import blocks
from replay.utils.errors import Notice
from replay.utils.phrases import duration, short_names

_DAY = 86_400


@dataclass(frozen=True)
class Design:
    """One way to collect the next log.

    Attributes:
        name: ``"as logged"``, ``"split"``, or ``"explore 5%"`` and so on.
        rows: How many give an 80% chance of a verdict, if the lift is the one sought. None if no
            number would.
        days: How long those take at this log's traffic. None without dates.
        cost: The profit that they give up against the baseline. Below 0, it is a gain.
        how: What to run and to log.
        rows_by_lift: The rows for some smaller and larger lifts.
    """

    name: str
    rows: int | None
    days: float | None
    cost: float | None
    how: str
    rows_by_lift: Mapping[float, int | None]


@dataclass(frozen=True, repr=False)
class PlanResults:
    """How to collect a log that tells ``policy`` from ``baseline``. ``plan["split"]`` is a design.

    Attributes:
        policy: The name of the one to be tested.
        baseline: That of the one that it is set against.
        detect: The lift that is sought, as a share of the baseline's profit.
        designs: The ways to collect it.
        recommended: The name of the design that gives up least, counting the wait.
        over_baseline: The lift that this log shows. None if it lacks some of the offers.
        rows_per_day: This log's traffic. None without dates.
        notes: What the figures assume.
        warnings: Doubts about this log.
    """

    policy: str
    baseline: str
    detect: float
    designs: tuple[Design, ...]
    recommended: str
    over_baseline: Estimate | None
    rows_per_day: float | None
    notes: tuple[str, ...]
    warnings: tuple[Notice, ...]

    def __getitem__(self, name: str) -> Design:
        """The design of that name."""
        return {each.name: each for each in self.designs}[name]

    @property
    def answer(self) -> str:
        """The recommendation, in words."""
        best, names = self[self.recommended], short_names([self.policy, self.baseline])
        wait = f", or {self._wait(best.rows)}" if self.rows_per_day else ""
        words = (
            f"To see a lift of {percent(self.detect)} for {names[self.policy]} over "
            f"{names[self.baseline]}, use the design “{best.name}”: {best.rows:,} rows{wait}."
        )
        if self.over_baseline and is_bounded(self.over_baseline):
            words += f" This log puts the lift at {percent_span(self.over_baseline)}."
        return words

    def _wait(self, rows: int | None) -> str:
        if rows is None:
            return "never"
        return duration(rows / self.rows_per_day * _DAY) if self.rows_per_day else f"{rows:,}"

    def _tables(self) -> tuple[blocks.Table, blocks.Table]:
        dated, lifts = bool(self.rows_per_day), self.designs[0].rows_by_lift
        needs = [
            [
                each.name,
                "never" if each.rows is None else f"{each.rows:,}",
                *[self._wait(each.rows)] * dated,
                "" if each.cost is None else _given_up(each.cost),
            ]
            for each in self.designs
        ]
        waits = [[x.name, *map(self._wait, x.rows_by_lift.values())] for x in self.designs]
        return (
            blocks.Table(
                "For an 80% chance of a verdict",
                ["design", "rows", *["time"] * dated, "profit given up"],
                needs,
            ),
            blocks.Table(
                f"{'Time' if dated else 'Rows'} to see other lifts",
                ["design", *map(percent, lifts)],
                waits,
            ),
        )

    def _blocks(self) -> list[blocks.Block]:
        words = [self[self.recommended].how, *self.notes]
        return [blocks.Paragraph(self.answer), *self._tables(), *map(blocks.Paragraph, words)]


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def _given_up(cost: float) -> str:
    return number(cost) if cost >= 0 else f"gains {number(-cost)}"
