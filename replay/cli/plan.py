"""``replay plan``."""

import sys
from contextlib import redirect_stdout
from typing import Any

import click

from replay.cli.common import flags_for, json_option
from replay.evaluation.options import PlanKeywords


@click.command()
@click.argument("logs", nargs=-1, metavar="[LOG]...")
@click.option(
    "--policy",
    "policies",
    multiple=True,
    required=True,
    metavar="[NAME=]SPEC",
    help="The policy to be told from the baseline, as evaluate takes it.",
)
@json_option
@click.option("--workspace", metavar="DIR", help="Where the log is, if none is named.")
@flags_for(PlanKeywords)
def plan(
    logs: tuple[str, ...], policies: tuple[str, ...], json: str | None, **options: Any
) -> None:
    """Say how many rows and days each way of logging needs to tell a policy from its baseline.

    Without LOG, it uses the log and Θ in the workspace, which it never changes.

    \b
    Example:
      replay plan logs.csv --policy rates:prefix=p_ --baseline logged --detect 3% --html plan.html
    """
    from replay import api
    from replay.utils.blocks import show
    from replay.utils.progress import Progress

    with redirect_stdout(sys.stderr):  # a plug-in's prints must stay out of the results
        made = api.plan(
            list(logs) or None,
            policies,
            json=None if json == "-" else json,
            progress=True,
            **options,
        )
    if json == "-":
        click.echo(made.to_json(), nl=False)
    else:
        show(made._blocks())
    for warning in made.warnings:
        Progress(shown=True).warn(warning)
