"""``replay check``."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from replay.cli.log_flags import log_options
from replay.utils.files import check_outputs, write_text

if TYPE_CHECKING:
    from replay.logs.inspection.check_report import CheckReport


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@log_options
@click.option("--seed", type=click.IntRange(min=0), default=0, help="For --propensity estimate.")
@click.option("--workspace", metavar="DIR", help="Accepted, but never read or changed.")
@click.option("--json", "json_path", metavar="PATH|-", help="Write the findings as JSON.")
def check(
    logs: tuple[str, ...], workspace: str | None, json_path: str | None, **options: Any
) -> None:
    """Show how a log is read, its overlap and drift, and every problem with it.

    Exits with 2 if the log cannot be replayed as it is.

    \b
    Examples:
      replay check logs.parquet
      replay check emails.csv --action segment --click visit --propensity uniform
      replay check shown.csv --clicks clicked.csv --window 30m
    """
    from replay.logs.inspection.check_report import check as check_log
    from replay.utils.terminal import escape

    written = None if json_path == "-" else json_path
    check_outputs([written], [*logs, *map(options.get, ("clicks", "schedule", "features_from"))])
    report = check_log(list(logs), **options)
    text = json.dumps(report.to_dict(), indent=2, allow_nan=False) + "\n"
    if json_path == "-":
        click.echo(text, nl=False)
    else:
        _show(report)
    for label, notices in (("Warning", report.warnings), ("Error", report.errors)):
        for notice in notices:
            click.echo(f"{label} ({notice.code}): {escape(notice.message)}", err=True)
    if json_path not in (None, "-"):
        write_text(str(json_path), text)
    if not report.ok:
        raise click.exceptions.Exit(2)


def _show(report: CheckReport) -> None:
    from replay.utils.phrases import counted
    from replay.utils.terminal import escape

    for role, choice in report.mapping.items():
        click.echo(f"{role:<11} {escape(choice)}")
    for note in report.notes:
        click.echo(f"Note: {escape(note)}")
    if report.rows is None or report.clicks is None:
        return
    click.echo(
        f"\n{counted(report.rows, 'valid row')} of {report.source_rows:,}, with "
        f"{counted(report.clicks, 'click')} and {counted(len(report.resources), 'resource')}."
    )
    counts = {"rows": ",", "clicks": ","}
    overlap = {"least propensity": ".3g", "coverage": ".2f", "effective rows": ",.0f"}
    _table(
        "Overlap. Coverage is near 1 if the propensities are right and all customers were reached.",
        {"resource": "", **counts, **overlap},
        report.resources,
    )
    _table(
        "Drift in the click rate.",
        {"from": "", "to": "", **counts, "click rate": ".2%"},
        report.blocks,
    )
    _table(
        "Drift in the features: the share of customers by which a block differs most from the log.",
        {"feature": "", "kind": "", "shift": ".1%"},
        report.features,
    )
    if report.ok:
        click.echo("\nNo errors: the log can be replayed.")


def _table(title: str, formats: dict[str, str], rows: Sequence[Any]) -> None:
    """Print dataclasses whose fields match ``formats``, which maps headings to format specs."""
    from replay.utils.terminal import console, table

    def cells(row: Any) -> list[str]:
        pairs = zip(vars(row).values(), formats.values(), strict=True)
        return ["-" if value is None else format(value, spec) for value, spec in pairs]

    if rows:
        text = [index for index, spec in enumerate(formats.values()) if not spec]
        click.echo()
        console().print(table(title, list(formats), map(cells, rows), text))
