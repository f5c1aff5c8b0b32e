from typing import Any

import click

from replay.cli.common import everywhere, fit_options, run_and_show, run_options
from replay.cli.log_flags import log_options
from replay.utils import defaults
from replay.utils.arguments import ENGINES


@click.command()
@click.argument("logs", nargs=-1, metavar="[LOG]...")
@run_options
@click.option("--budgets", metavar="FILE", help="Revenue, costs and limits of the resources.")
@click.option(
    "--default",
    metavar="RESOURCE|none",
    help="What an arrival gets when it is offered nothing else. By default, one called none.",
)
@click.option("--theta", metavar="THETA", help="Replay all of LOG under a Θ fitted earlier.")
@click.option(
    "--estimator",
    default=defaults.ESTIMATOR,
    show_default=True,
    metavar="NAME",
    help="dr, ips, snips, dm, switch-dr[:threshold=100] or rejection.",
)
@click.option("--clip", type=float, metavar="WEIGHT", help="Count no weight as more than this.")
@click.option(
    "--outcome-model",
    type=click.Choice(["auto", "types", "linear", "trees"]),
    default=defaults.OUTCOME_MODEL,
    show_default=True,
    help="What teaches learners and steadies dr.",
)
@click.option(
    "--sweep", metavar="NAME=A,B,...", help="Vary a policy's parameter, or scale the budget."
)
@click.option("--by", metavar="COL", help="Break the results down by a feature's values.")
@click.option(
    "--dialect",
    type=click.Choice(list(ENGINES)),
    default="duckdb",
    show_default=True,
    help="The engine that a tree's SQL is shown for.",
)
@click.option(
    "--against", metavar="REPORT.json", help="Show an earlier run beside this, per 1,000 arrivals."
)
@click.option("--trace", metavar="PATH", help="Write each step's decision as Parquet.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@fit_options
@log_options
@everywhere
def evaluate(logs: tuple[str, ...], policies: tuple[str, ...], **options: Any) -> None:
    """Replay a log through policies, and report profit, regret and competitive ratio.

    Without LOG, it uses the log and Θ in the workspace. Without --policy, it runs ulwe.

    \b
    Examples:
      replay evaluate --policy ulwe --policy thompson --budgets budgets.csv
      replay evaluate logs.csv --policy rates:prefix=p_ --policy logged --html report.html
      replay evaluate --policy ulwe --budgets budgets.csv --sweep budget=0.5,1,2
    """
    from replay import api

    run_and_show(api.evaluate, log=list(logs) or None, policies=policies or None, **options)
