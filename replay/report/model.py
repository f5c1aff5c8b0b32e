"""The report. Its public fields are the JSON's; amounts are totals over the replay window."""

import json
import math
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any, Literal

from replay.errors import InputError, Notice
from replay.files import PathLike, write_text

if TYPE_CHECKING:
    import polars as pl

    from replay.report.exhibits import Exhibits

FORMAT = 1


@dataclass(frozen=True)
class Estimate:
    """A value and its 95% interval. What the log leaves undefined is NaN, and null in JSON."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class ResourceUse:
    """``used`` and ``capacity`` count the budget's unit; ``capacity`` is None if unlimited."""

    name: str
    clicks: float
    capacity: float | None
    used: float


@dataclass(frozen=True)
class SwitchSummary:
    """Over the runs that switched: the median step, and the commonest condition and resource."""

    step: int
    condition: int
    resource: str | None
    reason: str


@dataclass(frozen=True)
class Weights:
    """How much of the log stands behind a policy's estimate.

    Attributes:
        effective_clicks: The effective sample size of the rows with a click.
        largest: The three largest importance weights.
        unsupported_share: The share of the policy's offers that the log never supports.
        cut_share: The share of weight that clipping or switching left out.
        accepted_rows: The rows that rejection sampling kept; None under other estimators.
    """

    effective_clicks: float
    largest: tuple[float, ...]
    unsupported_share: float
    cut_share: float
    accepted_rows: float | None


@dataclass(frozen=True)
class PolicyResult:
    """``switch_rate`` is None for a policy that cannot switch, and ``weights`` for a live run."""

    name: str
    revenue: Estimate
    clicks: Estimate
    regret: Estimate
    competitive_ratio: Estimate
    effective_sample_size: float
    switch_rate: float | None
    switch: SwitchSummary | None
    weights: Weights | None
    resources: tuple[ResourceUse, ...]


@dataclass(frozen=True)
class Comparison:
    """The revenue of ``a`` less that of ``b``.

    The interval is for this pair alone. The verdict also allows for the number of pairs.
    ``more_rows`` is roughly how many more rows would decide an undecided pair, or None if more
    of the same would not.
    """

    a: str
    b: str
    difference: Estimate
    verdict: Literal["a", "b", "undecided"]
    more_rows: int | None


@dataclass(frozen=True)
class Budget:
    """``shadow_price`` is what one more ``unit`` of capacity would add to the benchmark."""

    name: str
    revenue: float
    capacity: float | None
    unit: Literal["clicks", "impressions"]
    shadow_price: Estimate | None


@dataclass(frozen=True)
class SweepPoint:
    """One policy at one ``value`` of the swept ``parameter``."""

    parameter: str
    value: float | str
    policy: str
    revenue: Estimate
    regret: Estimate
    competitive_ratio: Estimate
    benchmark: Estimate


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What each policy would have earned. ``estimator`` is ``live`` for simulated live runs."""

    rows: int
    estimator: str
    seed: int
    replicates: int
    clip: float | None
    answer: str
    benchmark: Estimate
    policies: tuple[PolicyResult, ...]
    comparisons: tuple[Comparison, ...]
    budgets: tuple[Budget, ...]
    sweep: tuple[SweepPoint, ...]
    warnings: tuple[Notice, ...]
    notes: tuple[str, ...]
    _exhibits: "Exhibits" = field(metadata={"private": True})

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **_plain(self)}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"

    def to_html(self, path: PathLike | None = None) -> str:
        """One self-contained page, also written to ``path`` if that is given."""
        from replay.report.html import render

        page = render(self)
        if path is not None:
            write_text(path, page)
        return page

    def table(self, name: str = "policies") -> "pl.DataFrame":
        """One of the report's tables: ``policies``, ``comparisons``, ``resources``, ``budgets``,
        ``sweep``, ``regret`` (over time) or ``warnings``."""
        from replay.report.frames import TABLES

        if name not in TABLES:
            raise InputError(f"There is no table {name!r}. Choose from {', '.join(TABLES)}.")
        return TABLES[name](self)

    def __repr__(self) -> str:
        from replay.report.text import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from replay.report.html import render_for_notebook

        return render_for_notebook(self)


def save(report: Report, json_path: PathLike | None, html_path: PathLike | None) -> None:
    if json_path is not None:
        write_text(json_path, report.to_json())
    if html_path is not None:
        report.to_html(html_path)


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        public = [each.name for each in fields(value) if not each.metadata.get("private")]
        return {name: _plain(getattr(value, name)) for name in public}
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
