"""``check``: everything that can be said about a log without fitting Θ."""

import tempfile
from contextlib import closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from replay.logs.database import is_disk_full
from replay.logs.findings import Findings
from replay.logs.inspection.profiles import (
    ResourceSummary,
    TimeBlock,
    summarise_clicks,
    summarise_features,
    summarise_resources,
)
from replay.logs.options import LogOptions
from replay.logs.sources.paths import source_names
from replay.logs.store.load import build
from replay.logs.store.log import Log
from replay.utils.errors import InputError, Notice

FORMAT = 1


@dataclass(frozen=True)
class FeatureSummary:
    name: str
    kind: str
    shift: float
    """The largest total variation distance between a block of the log and the whole."""


@dataclass(frozen=True)
class CheckReport:
    """What was found. The counts are None if too little could be read to count."""

    sources: list[str]
    mapping: dict[str, str]
    errors: list[Notice]
    warnings: list[Notice]
    notes: list[str]
    source_rows: int | None = None
    rows: int | None = None
    """The valid rows."""
    clicks: int | None = None
    resources: list[ResourceSummary] = field(default_factory=list)
    features: list[FeatureSummary] = field(default_factory=list)
    blocks: list[TimeBlock] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether the log can be replayed with these options."""
        return not self.errors

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, "ok": self.ok, **asdict(self)}


def check(log: Any, **options: Any) -> CheckReport:
    """Check a log, with the fields of ``LogOptions`` as keywords.

    Problems with the log are not raised: all of them are in the report's ``errors``.
    """
    settings, findings = LogOptions(**options), Findings()
    try:
        with tempfile.TemporaryDirectory(prefix="replay-") as scratch:
            summary = _survey(log, settings, Path(scratch), findings)
    except Exception as error:
        if not is_disk_full(error):
            raise
        raise InputError(
            f"The disk that holds {tempfile.gettempdir()} is full. "
            "Free some space, or set TMPDIR to a folder on another disk."
        ) from error
    found = findings.mapping, findings.errors, findings.warnings, findings.notes
    return CheckReport(source_names(log), *found, **summary)


def _survey(source: Any, options: LogOptions, scratch: Path, findings: Findings) -> dict[str, Any]:
    target = scratch / "log.duckdb"
    try:
        stored = build(source, options, target, scratch, findings, persevere=True)
    except InputError as error:
        findings.fail("unreadable", str(error))
        return {}
    if not stored:
        return {}
    with closing(Log(target)) as log:
        resources = summarise_resources(log, findings)
        shifts = summarise_features(log, findings)
        return {
            "source_rows": log.source_rows,
            "rows": log.rows,
            "clicks": sum(resource.clicks for resource in resources),
            "resources": resources,
            "features": [FeatureSummary(n, kind, shifts[n]) for n, kind in log.features.items()],
            "blocks": summarise_clicks(log, findings),
        }
