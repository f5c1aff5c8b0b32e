"""Signs that a log whose every row is valid does not mean what it says."""

import math
import re

from replay.logs.columns.roles import IMPRESSION_ID
from replay.logs.database import run
from replay.logs.logging_policy.eligibility import Eligibility
from replay.logs.names import lookalikes
from replay.logs.sources.raw import Column, Raw
from replay.utils.phrases import counted, listed, shown

_SAMPLED_IDS = 1_000_000
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+\d\d")


def warn_of_names(raw: Raw, action: Column, resources: tuple[str, ...]) -> None:
    """One resource under two names, or two under one."""
    findings = raw.reading.findings
    if twins := lookalikes(resources):
        findings.warn(
            "similar_resources",
            f"These count as different resources: {listed(twins)}. "
            "If some are the same, spell them alike.",
        )
    rounded = [
        name
        for name in resources
        if _EXPONENT.fullmatch(name) or (action.kind == "float" and abs(float(name)) >= 2**53)
    ]
    if rounded:
        findings.warn(
            "rounded_ids",
            f"{shown(action.name)} holds ids that look rounded, such as {shown(rounded[0])}, so "
            "different resources may have become one. Export that column as text.",
        )


def warn_of_absences(raw: Raw, eligibility: Eligibility, rows: int) -> None:
    """Resources that seem to start or end in mid-log. It needs ``store.events``."""
    if eligibility.patterns is not None:
        return
    absent = []
    for resource, count, first, last in run(raw.connection, "resource_positions"):
        gap = max(first, rows - 1 - last)
        # At the resource's own pace, the gap would have held dozens of its rows.
        if gap > rows / 20 and count >= 20 and gap * count / (last - first + 1) > 40:
            absent.append(eligibility.resources[resource])
    if absent:
        raw.reading.findings.warn(
            "resource_absent",
            f"Never shown for a long stretch at the log's start or end: {listed(absent)}. "
            "Policies may offer them throughout. If they start or end in mid-log, pass "
            "--schedule FILE or --schedule observed. If the file is grouped by resource, "
            "it needs a time column.",
        )


def warn_of_repeats(raw: Raw, rows: int) -> None:
    """Impressions logged twice, as by exports that overlap. It needs ``valid``."""
    every = math.ceil(rows / _SAMPLED_IDS)
    for column in raw.among(IMPRESSION_ID):
        [(repeats, row)] = run(raw.connection, "repeated_ids", id=column.sql, every=every)
        if repeats:
            raw.reading.findings.warn(
                "repeated_impressions",
                f"{raw.where(row)} has the {shown(column.name)} of an earlier row. Such repeats "
                f"({'about ' * (every > 1)}{counted(repeats * every, 'row')}) count as impressions "
                "of their own. If they were logged twice, remove them.",
            )
