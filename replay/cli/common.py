"""Options and output that several commands share."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import click

from replay.utils import defaults

if TYPE_CHECKING:
    from replay.report.report import Report

Decorator = Callable[[Callable[..., Any]], Any]


def _together(*options: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


everywhere = _together(
    click.option("--seed", type=int, default=0, help="Seed for all randomness.  [default: 0]"),
    click.option(
        "--workspace",
        metavar="DIR",
        default=defaults.WORKSPACE,
        show_default=True,
        help="Where the loaded log and Θ are kept.",
    ),
)

fit_options = _together(
    click.option(
        "--history",
        type=float,
        metavar="FRACTION",
        help=f"The first share of the log, kept to fit Θ.  [default: {defaults.HISTORY}]",
    ),
    click.option(
        "--degree", type=int, help=f"Degree of the polynomial.  [default: {defaults.DEGREE}]"
    ),
    click.option(
        "--candidates", type=int, help=f"Candidates per resource.  [default: {defaults.CANDIDATES}]"
    ),
    click.option("--types", type=int, help="Most customer types.  [default: from the clicks]"),
)

json_option = click.option("--json", metavar="PATH|-", help="Write JSON, to stdout for -.")

run_options = _together(
    click.option(
        "--policy",
        "policies",
        multiple=True,
        metavar="NAME",
        help="A bundled name, or your own: rates:prefix=p_, scores:prefix=s_, sql:EXPRESSION or "
        "file.py:name. Repeat it to compare.",
    ),
    click.option(
        "--baseline",
        metavar="POLICY|none",
        help="The policy that the others are set against.  [default: logged, if it is given]",
    ),
    click.option(
        "--replicates",
        type=int,
        default=defaults.REPLICATES,
        show_default=True,
        help="Runs behind each interval.",
    ),
    click.option(
        "--update-every",
        metavar="N|DURATION",
        help="Teach learners in batches, such as 1000 or 1d.",
    ),
    click.option("--delay", metavar="DURATION", help="Teach no sooner than this after the offer."),
    click.option(
        "--arrivals",
        type=click.Choice(["history", "replay"]),
        help="Whose mix of types policies are told. replay is hindsight.  [default: history]",
    ),
    click.option(
        "--benchmark",
        type=click.Choice(["auto", "types", "features"]),
        help="What regret is measured against: the best allocation by type, or by features."
        "  [default: auto]",
    ),
    click.option("--jobs", type=int, help="Runs at a time.  [default: one per core]"),
    json_option,
    click.option("--html", metavar="PATH", help="Write the report as one self-contained page."),
)


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Without the options that were left out, so that the function's defaults apply."""
    return {
        name: value for name, value in options.items() if value is not None and value is not False
    }


def run_and_show(run: Callable[..., "Report | None"], json: str | None, **options: Any) -> None:
    from replay.report.text import sections
    from replay.report.warnings import shown_warnings
    from replay.utils.progress import Progress
    from replay.utils.terminal import console, show_all

    with redirect_stdout(sys.stderr):  # a plug-in's prints must stay out of the results
        report = run(json=None if json == "-" else json, progress=True, **given(options))
    if report is None:
        return
    if json == "-":
        click.echo(report.to_json(), nl=False)
    else:
        terminal = console()
        show_all(terminal, sections(report, terminal.width))
    for warning in shown_warnings(report):
        Progress(shown=True).warn(warning)
