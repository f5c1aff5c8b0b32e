"""The command line: a thin skin on the Python functions. Heavy imports wait for a command."""

import sys
from typing import Any

import click

from replay.cli.check import check
from replay.cli.evaluate import evaluate
from replay.cli.fit_theta import fit_theta
from replay.cli.plan import plan
from replay.cli.policies import policies
from replay.cli.simulate import simulate
from replay.utils.errors import InputError
from replay.utils.streams import tolerant


class _Commands(click.Group):
    def main(self, *arguments: Any, **options: Any) -> Any:
        tolerant(sys.stdout)
        tolerant(sys.stderr)
        return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            from replay.utils.terminal import escape

            click.echo(f"Error: {escape(str(error))}", err=True)
            ctx.exit(2)


@click.group(
    cls=_Commands,
    commands=[fit_theta, evaluate, plan, check, simulate, policies],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="ulwe-replay")
def main() -> None:
    """Estimate what allocation policies would have earned on your logs, under your budgets.

    \b
    Example:
      replay fit-theta logs.parquet
      replay evaluate --policy ulwe --policy greedy --budgets budgets.csv
    """
