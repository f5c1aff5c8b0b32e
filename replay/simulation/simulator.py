"""``simulate``: the command of the same name, for Python."""

from __future__ import annotations

import shlex
from typing import Any, Unpack

import numpy as np

from replay.evaluation.options import LiveKeywords, SimulateKeywords, SimulateOptions
from replay.evaluation.provenance import provenance, spelled
from replay.logs import size_limits
from replay.report.report import Report, save
from replay.report.results import LIVE
from replay.simulation.scenario import load_scenario
from replay.simulation.simulated_log import beside, write_log
from replay.simulation.world import World
from replay.utils.arguments import BenchmarkKind, Policies
from replay.utils.errors import InputError
from replay.utils.files import PathLike, check_outputs
from replay.utils.options import takes
from replay.utils.progress import Progress

MAX_LIVE_ROWS = 30_000_000
_BENCHMARK_NOTES = {
    "features": "The benchmark is the true optimum by single arrivals: it knows each one's rates.",
    "types": "The benchmark is the true optimum by type: it knows only each type's mean rates.",
}


@takes(SimulateKeywords)
def simulate(
    scenario: PathLike, policies: Policies | None = None, **options: Unpack[SimulateKeywords]
) -> Report | None:
    """Write a log from a world with known click rates, run ``policies`` live in it, or both.

    Args:
        scenario: A bundled name such as ``"steady"``, or a ``.toml`` file. An ending such as
            ``":click_rate=0.005"`` changes its keys. ``replay simulate`` lists the bundled ones.
        policies: One policy, a list, or a mapping from names. Each is text such as ``"ulwe"``, or
            anything else that ``evaluate`` takes but a table.
        **options: What to write, and how to run the policies.

    Returns:
        The report of the live runs, or None without ``policies``.

    Raises:
        InputError: If the scenario, a policy or an option is invalid, or if neither ``policies``
            nor ``output`` is given.

    Example:
        >>> import replay
        >>> replay.simulate("steady", rows=5_000, output="steady.parquet")
        >>> replay.simulate("steady", "greedy", rows=5_000, replicates=5).estimator
        'live'
    """
    checked = SimulateOptions(**options)
    output, json, html = checked.output, checked.json, checked.html
    if policies is None and (output is None or json is not None or html is not None):
        raise InputError("Give --policy for a report of live runs, or --output for a log.")
    world = World.of(load_scenario(str(scenario)), checked.rows)
    tables = ["budgets", "items"] if world.assortment else ["budgets"]
    check_outputs([output, *(beside(output, x) for x in tables if output), json, html], [scenario])
    report, reporter = None, Progress(checked.progress)
    if policies is not None:
        report = _run_live(world, str(scenario), policies, checked, reporter)
        save(report, json, html)
    if output is not None:
        flags = [] if world.budgets.default is None else ["--default", world.budgets.default]
        flags += ["--page", "page_id"] if world.scenario.slots > 1 else []
        flags += ["--items", str(beside(output, "items"))] if world.assortment else []
        budgets = beside(output, "budgets")
        with reporter.waiting("Writing the log"):
            write_log(world, [checked.seed, 0], output)
        reporter.say(
            f"Wrote {world.rows:,} synthetic rows to {output}, and to {budgets} "
            f"the budgets for all but the first {world.scenario.history:.0%} of them."
            + (f" Evaluate with {shlex.join(flags)}." if flags else "")
        )
    return report


def _run_live(
    world: World,
    name: str,
    policies: Any,
    options: SimulateOptions,
    progress: Progress,
) -> Report:
    from replay.estimate.results.assemble import Context, assemble
    from replay.evaluation.problem_setup import forecast_note, forecast_source
    from replay.evaluation.timing import Timing, timing_notes
    from replay.execution.cores import jobs_or_cores
    from replay.execution.local import local_pool
    from replay.policies.resolve import entries_of, with_baseline
    from replay.simulation.trials import SolvedStage, Trials

    if world.rows > MAX_LIVE_ROWS:
        raise InputError(
            f"Live runs hold their rows in memory. Use at most {MAX_LIVE_ROWS:,} --rows."
        )
    entries, baseline = with_baseline(entries_of(policies), options.baseline)
    policies = [entry.resolve() for entry in entries]
    if world.assortment and options.benchmark == "types":
        raise InputError("A catalogue's optimum goes by single arrivals. Leave --benchmark out.")
    for named in policies if len(world.scenario.resource_names) > size_limits.CANDIDATES else ():
        named.require_catalogues(len(world.scenario.resource_names))
    timing = Timing.parse(options.update_every, options.delay)
    arrivals = forecast_source(options.arrivals, world.start > 0)
    kind: BenchmarkKind = "types" if options.benchmark == "types" else "features"
    runs, seed = options.replicates, options.seed
    first = SolvedStage.draw(world, seed, 0, timing, arrivals, policies, kind)
    trials, finished = Trials(world, first, policies, seed, timing, arrivals, kind), {}
    # Fitting Θ for each run is Python work, which threads would only queue for.
    workers = 1 if world.scenario.redraw else jobs_or_cores(options.jobs)
    with (
        progress.announcing_compilation(),
        progress.bar("Running live") as bar,
        local_pool(trials.compute, policies, workers) as pool,
    ):
        bar.expect(runs)
        for number, trial in pool(range(runs)):
            finished[number] = trial
            bar.advance()
    shared = "its own" if world.scenario.redraw else "the same"
    flags = {"policy": [spelled(entry.source) for entry in entries], "rows": world.rows}
    flags |= options.among(LiveKeywords) | {"replicates": runs, "seed": seed}
    context = Context(
        rows=world.rows - world.start,
        estimator=LIVE,
        seed=int(seed),
        clip=None,
        types=trials.first.types,
        warnings=(),
        notes=[
            f"The world is synthetic. Each run had {shared} history and arrivals, and intervals "
            "are for the mean run.",
            _BENCHMARK_NOTES[kind],
            *[forecast_note(arrivals)] * (world.start > 0),
            *timing_notes(trials.first.stage.updates),
        ],
        times=_times(world),
        baseline=baseline,
        categories=first.stage.catalogue.categories(),
        provenance=provenance(
            {"scenario": world.scenario.description or name},
            (["simulate", name], flags),
        ),
    ).with_remarks_on(first.policies)
    return assemble(trials.analysis([finished[number] for number in range(runs)]), context)


def _times(world: World) -> np.ndarray | None:
    """Dates, where the calendar matters."""
    from replay.engine.traffic import marks_of

    rows = world.start + np.insert(marks_of(world.rows - world.start) - 1, 0, 0)
    return world.time_of(rows).astype("datetime64[us]") if world.scenario.period else None
