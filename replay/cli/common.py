"""Options and output that several commands share."""

import re
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import click

from replay.utils.attribute_docs import attributes_of
from replay.utils.options import Option, declared, flag_of

if TYPE_CHECKING:
    from replay.report.report import Report

json_option = click.option("--json", metavar="PATH|-", help="Write JSON, to stdout for -.")
policy_option = click.option(
    "--policy",
    "policies",
    multiple=True,
    metavar="[NAME=]SPEC",
    help="A bundled name, or your own: rates:prefix=p_, scores:prefix=s_, sql:EXPRESSION or "
    "file.py:name. Repeat it to compare. NAME is what the report calls it.",
)
# Commands that need no workspace take the flag too, so that a script may always pass it.
unused_workspace = click.option(
    "--workspace", metavar="DIR", expose_value=False, help="Accepted, but never read or changed."
)


def flags_for(keywords: type) -> Callable[[Callable[..., Any]], Any]:
    """A flag for each of the declared ``keywords``. One that is left out gives None, or False."""

    def decorate(command: Callable[..., Any]) -> Any:
        options, written = declared(keywords), attributes_of(keywords)
        for name, option in reversed(options.items()):
            if option.has_flag:
                text = _help(written[name].description, option, options) if written else None
                command = click.option(flag_of(name), help=text, **_value_of(option))(command)
        return command

    return decorate


def _value_of(option: Option) -> dict[str, Any]:
    if option.kinds == (bool,):
        return {"is_flag": True}
    if option.choices:
        return {"type": click.Choice(option.choices)}
    is_number = option.kinds in ((int,), (float,))
    return {"type": option.kinds[0] if is_number else str, "metavar": option.metavar}


def _help(description: str, option: Option, options: dict[str, Option]) -> str:
    """A docstring without its markup, and without what holds only in Python."""
    text = re.sub(r" In Python .*", "", description)
    text = re.sub(r"``(\w+)``", lambda x: flag_of(x[1]) if x[1] in options else x[1], text)
    text = re.sub(r'``"?|"``', "", text)
    return (
        text
        if option.default is None or option.default is False
        else f"{text}  [default: {option.default}]"
    )


def run_and_show(run: Callable[..., "Report | None"], json: str | None, **options: Any) -> None:
    from replay.report.gate import NotShown
    from replay.report.text import sections
    from replay.report.warnings import shown_warnings
    from replay.utils.progress import Progress
    from replay.utils.terminal import console, escape, show_all

    failure = None
    with redirect_stdout(sys.stderr):  # a plug-in's prints must stay out of the results
        try:
            report = run(json=None if json == "-" else json, progress=True, **options)
        except NotShown as error:
            report, failure = error.report, str(error)
    if report is None:
        return
    if json == "-":
        click.echo(report.to_json(), nl=False)
    else:
        terminal = console()
        show_all(terminal, sections(report, terminal.width))
    for warning in shown_warnings(report):
        Progress(shown=True).warn(warning)
    if failure:
        click.echo(f"Failed: {escape(failure)}", err=True)
        click.get_current_context().exit(1)
