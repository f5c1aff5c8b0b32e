import click

from replay.cli.common import flags_for, unused_workspace
from replay.logs.options import SeedKeyword

_OWN = [
    ["rates:prefix=p_", "Predicted click rates, in a column for each resource, such as p_mail."],
    ["scores:prefix=s_", "What each offer adds, in any unit. None is made at 0 or below."],
    ["scores:column=NAME,resource=NAME", "The same, from one column."],
    [
        "rates:file=PATH, scores:file=PATH",
        "The same, from a table with a row for each of the log's.",
    ],
    ["ulwe:rates=p_", "ULwE, starting from those rates. It also takes a file."],
    ["sql:EXPRESSION, sql:file=PATH", "A DuckDB expression that gives a resource's name, or NULL."],
    [
        "file.py:name, module:name",
        "A function of the features, a fitted model, or a policy's class.",
    ],
    ["table:file=PATH", "A choice or probabilities for each row of the log."],
]


@click.command()
@flags_for(SeedKeyword)
@unused_workspace
def policies(seed: int | None) -> None:
    """List the bundled policies and their parameters."""
    from replay.policies.bundled import BUNDLED, parameters_of, summary_of
    from replay.utils.terminal import console, show_all, table

    rows = []
    for name in BUNDLED:
        rows.append([name, summary_of(name)])
        for each in parameters_of(name).values():
            default = "NAME" if each.default is None else each.default
            rows.append([f"  {each.name}={default}", each.description])
    title = "Set parameters as --policy name:key=value,..."
    tables = {title: rows, "Your own": _OWN}
    headers = ["policy", "what it does"]
    show_all(console(), [table(name, headers, each, text=(0, 1)) for name, each in tables.items()])
