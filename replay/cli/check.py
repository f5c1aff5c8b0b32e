"""``replay check``."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import click

from replay.cli.log_options import log_options
from replay.files import check_outputs, write_text

if TYPE_CHECKING:
    from replay.logs import CheckReport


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
    from replay.logs import check as check_log

    check_outputs([json_path], [*logs, options["clicks"], options["schedule"]])
    report = check_log(list(logs), **options)
    text = json.dumps(report.to_dict(), indent=2, allow_nan=False) + "\n"
    if json_path == "-":
        click.echo(text, nl=False)
    else:
        _show(report)
    for label, notices in (("Warning", report.warnings), ("Error", report.errors)):
        for notice in notices:
            click.echo(f"{label} ({notice.code}): {_printable(notice.message)}", err=True)
    if json_path not in (None, "-"):
        write_text(str(json_path), text)
    if not report.ok:
        raise click.exceptions.Exit(2)


def _show(report: CheckReport) -> None:
    for role, choice in report.mapping.items():
        click.echo(f"{role:<11} {_printable(choice)}")
    for note in report.notes:
        click.echo(f"Note: {_printable(note)}")
    if report.rows is None:
        return
    click.echo(
        f"\n{report.rows:,} valid rows of {report.source_rows:,}, with {report.clicks:,} clicks "
        f"and {len(report.resources):,} resources."
    )
    _table(
        "Overlap. Coverage is near 1 if the propensities are right and all customers were reached.",
        ["resource", "rows", "clicks", "least propensity", "coverage", "effective rows"],
        ["", ",", ",", ".3g", ".2f", ",.0f"],
        report.resources,
    )
    _table(
        "Drift in the click rate.",
        ["from", "to", "rows", "clicks", "click rate"],
        ["", "", ",", ",", ".2%"],
        report.blocks,
    )
    _table(
        "Drift in the features: the share of customers by which a block differs most from the log.",
        ["feature", "kind", "shift"],
        ["", "", ".1%"],
        report.features,
    )
    if report.ok:
        click.echo("\nNo errors: the log can be replayed.")


def _table(title: str, headings: list[str], formats: list[str], rows: Sequence[Any]) -> None:
    """Print dataclasses whose fields match the headings."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    def cells(values: Iterable[Any]) -> list[Text]:
        pairs = zip(values, formats, strict=True)
        return [Text("-" if v is None else _printable(format(v, spec))) for v, spec in pairs]

    if not rows:
        return
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading, spec in zip(headings, formats, strict=True):
        table.add_column(heading, justify="right" if spec else "left", overflow="fold")
    for row in rows:
        table.add_row(*cells(vars(row).values()))
    click.echo(f"\n{title}")
    Console().print(table)


def _printable(text: str) -> str:
    """Names from a log must not reach the terminal as control codes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
