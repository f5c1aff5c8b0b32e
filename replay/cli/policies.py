import click

from replay.cli.common import everywhere


@click.command()
@everywhere
def policies(seed: int, workspace: str) -> None:
    """List the bundled policies and their parameters."""
    from replay.policies.bundled import BUNDLED, parameters_of, summary_of
    from replay.utils.terminal import console, plain, show_all, table

    rows = []
    for name in BUNDLED:
        rows.append([name, summary_of(name)])
        for each in parameters_of(name).values():
            default = "NAME" if each.default is None else each.default
            rows.append([f"  {each.name}={default}", each.description])
    title = "Set parameters as --policy name:key=value,..."
    own = "Your own: --policy file.py:Class, package.module:Class or table:file=choices.csv"
    show_all(console(), [table(title, ["policy", "what it does"], rows, text=(0, 1)), plain(own)])
