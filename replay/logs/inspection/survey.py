"""``check``: everything that can be said about a log without fitting Θ."""

from __future__ import annotations

import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any, Unpack

from replay.logs.database import is_disk_full
from replay.logs.findings import Findings
from replay.logs.inspection.check_report import CheckReport
from replay.logs.inspection.ending import check_ending
from replay.logs.inspection.profiles import (
    FeatureSummary,
    summarise_clicks,
    summarise_features,
    summarise_resources,
)
from replay.logs.options import CheckKeywords, LogOptions
from replay.logs.sources.paths import source_names
from replay.logs.store.load import build
from replay.logs.store.log import Log
from replay.utils.arguments import Source
from replay.utils.errors import InputError, Notice
from replay.utils.findings import as_reported
from replay.utils.options import takes


@takes(CheckKeywords)
def check(log: Source, **options: Unpack[CheckKeywords]) -> CheckReport:
    """Show how ``log`` is read, how well it covers each resource, and every problem with it.

    It fits no Θ and leaves the workspace alone.

    Args:
        log: A file, folder or glob, a list of those, or a polars, pandas or Arrow table.
        **options: How to read the log.

    Returns:
        The findings. Problems with the log are not raised: all of them are in its ``errors``.

    Raises:
        InputError: If an option is invalid whatever the log, or the disk is full.
        TypeError: If a keyword is unknown.

    Example:
        >>> import replay
        >>> found = replay.check("sample_data/logs.parquet", features=["device"])
        >>> found.ok, found.rows
        (True, 50000)
    """
    settings = LogOptions(**options)
    findings = Findings()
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
    return CheckReport(
        sources=source_names(log),
        mapping=findings.mapping,
        errors=[Notice(each.code, each.message) for each in findings.questions],
        warnings=as_reported(findings.warnings),
        notes=findings.notes,
        **summary,
    )


def _survey(source: Any, options: LogOptions, scratch: Path, findings: Findings) -> dict[str, Any]:
    target = scratch / "log.duckdb"
    if not build(source, options, target, scratch, findings):
        return {}
    with closing(Log(target)) as log:
        findings.warnings += check_ending(log)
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
