"""What ``check`` found, and how that is shown."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, astuple, dataclass, field
from typing import Any

from replay.logs.catalogue import FEW
from replay.logs.inspection.profiles import FeatureSummary, ResourceSummary, TimeBlock
from replay.utils.attribute_docs import lists_attributes
from replay.utils.blocks import Alert, Block, Facts, Paragraph, Table, as_html, as_text
from replay.utils.errors import Notice
from replay.utils.phrases import counted

FORMAT = 1
_MOST_ROWS = 15


@lists_attributes
@dataclass(frozen=True, repr=False)
class CheckReport:
    """How a log is read, and what is wrong with it. Print it, or let a notebook show it.

    Example:
        >>> import replay
        >>> found = replay.check([{"resource": "mail", "click": 1, "propensity": -0.7}])
        >>> found.ok
        False
    """

    sources: list[str]
    """The paths as they were given, or ``<table>`` for a table in memory."""
    mapping: dict[str, str]
    """What was chosen for each role, such as the column that holds the click."""
    errors: list[Notice]
    """The problems that keep the log from being replayed."""
    warnings: list[Notice]
    """The problems that do not, but that may make results doubtful."""
    notes: list[str]
    """Remarks on how the log was read."""
    source_rows: int | None = None
    """The rows that were read. None if too little could be read to count."""
    rows: int | None = None
    """The valid rows. None if too little could be read to count."""
    clicks: int | None = None
    """The clicks in the valid rows. None if too little could be read to count."""
    resources: list[ResourceSummary] = field(default_factory=list)
    """How well the log covers each resource."""
    features: list[FeatureSummary] = field(default_factory=list)
    """Each feature, and how much its values move over the log."""
    blocks: list[TimeBlock] = field(default_factory=list)
    """The click rate in up to ten stretches of the log."""

    @property
    def ok(self) -> bool:
        """Whether the log can be replayed with these options."""
        return not self.errors

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain lists and dicts.

        Returns:
            What ``replay check --json`` writes.

        Example:
            >>> found.to_dict()["ok"]
            False
        """
        return {"format": FORMAT, "ok": self.ok, **asdict(self)}

    def __repr__(self) -> str:
        return as_text([*alerts(self), *sections(self)])

    def _repr_html_(self) -> str:
        return as_html([*alerts(self), *sections(self)])


def alerts(report: CheckReport) -> Iterator[Alert]:
    yield from (Alert(warning) for warning in report.warnings)
    yield from (Alert(error, is_error=True) for error in report.errors)


def sections(report: CheckReport) -> Iterator[Block]:
    """Everything but the alerts, which the command sends to stderr."""
    if report.mapping:
        yield Facts(report.mapping)
    if report.notes:
        yield Paragraph("\n".join(f"Note: {note}" for note in report.notes))
    if report.rows is None or report.clicks is None:
        return
    yield Paragraph(
        f"{counted(report.rows, 'valid row')} of {report.source_rows:,}, with "
        f"{counted(report.clicks, 'click')} and {counted(len(report.resources), 'resource')}."
    )
    counts = {"rows": ",", "clicks": ","}
    overlap = {"least propensity": ".3g", "coverage": ".2f", "effective rows": ",.0f"}
    title = (
        "Overlap. Coverage is near 1 if the propensities are right and all customers were reached."
    )
    resources = report.resources
    if len(resources) > FEW:
        resources = sorted(resources, key=lambda each: -each.rows)[:_MOST_ROWS]
        title += f" These are the {_MOST_ROWS} most shown."
    yield from _table(
        title,
        {"resource": "", **counts, **overlap},
        resources,
    )
    yield from _table(
        "Drift in the click rate.",
        {"from": "", "to": "", **counts, "click rate": ".2%"},
        report.blocks,
    )
    yield from _table(
        "Drift in the features: the share of customers by which a block differs most from the log.",
        {"feature": "", "kind": "", "shift": ".1%"},
        report.features,
    )
    if report.ok:
        yield Paragraph("No errors: the log can be replayed.")


def _table(title: str, formats: dict[str, str], rows: Sequence[Any]) -> Iterator[Table]:
    """Of dataclasses whose fields match ``formats``, which maps headings to format specs."""

    def cells(row: Any) -> list[str]:
        pairs = zip(astuple(row), formats.values(), strict=True)
        return ["-" if value is None else format(value, spec) for value, spec in pairs]

    if rows:
        text_columns = [index for index, spec in enumerate(formats.values()) if not spec]
        yield Table(title, list(formats), [cells(row) for row in rows], text_columns)
