"""``replay check``."""

import json
from typing import Any

import click

from replay.cli.common import flags_for, unused_workspace
from replay.logs.options import CheckKeywords
from replay.utils.files import check_outputs, write_text


@click.command()
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--json", "json_path", metavar="PATH|-", help="Write the findings as JSON.")
@flags_for(CheckKeywords)
@unused_workspace
def check(logs: tuple[str, ...], json_path: str | None, **options: Any) -> None:
    """Show how a log is read, its overlap and drift, and every problem with it.

    Exits with 2 if the log cannot be replayed as it is.

    \b
    Examples:
      replay check logs.parquet
      replay check emails.csv --action segment --click visit --propensity uniform
      replay check shown.csv --clicks clicked.csv --window 30m
    """
    from replay.logs.inspection.check_report import alerts, sections
    from replay.logs.inspection.survey import check as check_log
    from replay.utils.blocks import show
    from replay.utils.terminal import escape

    written = None if json_path == "-" else json_path
    check_outputs([written], [*logs, *map(options.get, ("clicks", "schedule", "features_from"))])
    report = check_log(list(logs), **options)
    text = json.dumps(report.to_dict(), indent=2, allow_nan=False) + "\n"
    if json_path == "-":
        click.echo(text, nl=False)
    else:
        show(sections(report))
    for alert in alerts(report):
        click.echo(escape(alert.text), err=True)
    if json_path not in (None, "-"):
        write_text(str(json_path), text)
    if not report.ok:
        raise click.exceptions.Exit(2)
