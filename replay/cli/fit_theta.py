from typing import Any

import click

from replay.cli.common import flags_for, json_option
from replay.evaluation.options import FitThetaKeywords


@click.command("fit-theta")
@click.argument("logs", nargs=-1, required=True, metavar="LOG...")
@json_option
@flags_for(FitThetaKeywords)
def fit_theta(logs: tuple[str, ...], json: str | None, **options: Any) -> None:
    """Load a log and fit the candidate click models Θ on its history window.

    \b
    Examples:
      replay fit-theta logs.parquet
      replay fit-theta mail.csv --action segment --click visit --propensity uniform
    """
    from replay import api
    from replay.theta.display import sections
    from replay.theta.model import to_json
    from replay.utils.blocks import show
    from replay.utils.files import check_outputs
    from replay.utils.progress import Progress

    check_outputs([None if json == "-" else json], logs)
    theta = api.fit_theta(list(logs), progress=True, **options)
    if json == "-":
        click.echo(to_json(theta))
    else:
        show(sections(theta))
        if json is not None:
            theta.save(json)
    for warning in theta.warnings:
        Progress(shown=True).warn(warning)
