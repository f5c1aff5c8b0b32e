import sys
import traceback
from typing import Any

import click

from replay.cli.common import flags_for, json_option, policy_option, run_and_show
from replay.evaluation.options import EvaluateKeywords
from replay.utils import defaults
from replay.utils.errors import InputError

_BROKEN = 3


@click.command()
@click.argument("logs", nargs=-1, metavar="[LOG]...")
@policy_option
@json_option
@click.option(
    "--workspace",
    metavar="DIR",
    default=defaults.WORKSPACE,
    show_default=True,
    help="The folder that keeps the log and Θ.",
)
@flags_for(EvaluateKeywords)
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

    try:
        run_and_show(api.evaluate, log=list(logs) or None, policies=policies or "ulwe", **options)
    except (InputError, click.exceptions.Exit):
        raise
    except (Exception, KeyboardInterrupt):
        if options["require"] is None:
            raise
        # Python would exit with 1, which a nightly job reads as a policy that has failed.
        traceback.print_exc()
        sys.exit(_BROKEN)
