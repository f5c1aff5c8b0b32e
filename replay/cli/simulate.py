from typing import Any

import click

from replay.cli.common import flags_for, json_option, policy_option, run_and_show, unused_workspace
from replay.evaluation.options import SimulateKeywords


@click.command()
@click.argument("scenario", required=False)
@policy_option
@json_option
@flags_for(SimulateKeywords)
@unused_workspace
def simulate(
    scenario: str | None, policies: tuple[str, ...], output: str | None, **options: Any
) -> None:
    """Write a log from a world with known click rates, or run policies live in it.

    SCENARIO is a bundled name or a .toml file, with :key=value,... to change its keys. Without
    it, the bundled ones are listed. With neither --output nor --policy, the log goes to
    SCENARIO.parquet. The workspace is left alone.

    \b
    Examples:
      replay simulate shift --output shift.parquet
      replay simulate daily:click_rate=0.005 --policy ulwe --policy thompson
    """
    from pathlib import Path

    from replay.simulation.scenario import bundled_scenarios, load_scenario
    from replay.utils.specs import parse_spec
    from replay.utils.terminal import console, table

    if scenario is None:
        rows = [[name, load_scenario(name).description] for name in bundled_scenarios()]
        console().print(table("Bundled scenarios", ["name", "world"], rows, text=(0, 1)))
        return
    from replay.simulation import simulator

    if output is None and not policies:
        output = f"{Path(parse_spec(scenario)[0]).stem}.parquet"
    run_and_show(
        simulator.simulate, scenario=scenario, policies=policies or None, output=output, **options
    )
