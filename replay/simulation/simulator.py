"""``simulate``: the command of the same name, for Python."""

from __future__ import annotations

import shlex
from typing import Any, get_args

import numpy as np

from replay.evaluation.provenance import provenance, spelled
from replay.report.report import Report, save
from replay.report.results import LIVE
from replay.simulation.scenario import load_scenario
from replay.simulation.simulated_log import budgets_path, write_log
from replay.simulation.world import World
from replay.utils import defaults
from replay.utils.arguments import Arrivals, BenchmarkChoice, BenchmarkKind, Duration, Policies
from replay.utils.errors import InputError, require_choice, require_whole
from replay.utils.files import PathLike, check_outputs
from replay.utils.progress import Progress

MAX_LIVE_ROWS = 30_000_000
_BENCHMARK_NOTES = {
    "features": "The benchmark is the true optimum by single arrivals: it knows each one's rates.",
    "types": "The benchmark is the true optimum by type: it knows only each type's mean rates.",
}


def simulate(
    scenario: PathLike,
    policies: Policies | None = None,
    *,
    rows: int | None = None,
    output: PathLike | None = None,
    replicates: int = defaults.REPLICATES,
    update_every: int | Duration | None = None,
    delay: Duration | None = None,
    arrivals: Arrivals | None = None,
    benchmark: BenchmarkChoice = "auto",
    baseline: str | None = None,
    jobs: int | None = None,
    json: PathLike | None = None,
    html: PathLike | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Report | None:
    """Write a log from a world with known click rates, run ``policies`` live in it, or both.

    Args:
        scenario: A bundled name such as ``"steady"``, or a ``.toml`` file. An ending such as
            ``":click_rate=0.005"`` changes its keys. ``replay simulate`` lists the bundled ones.
        policies: One policy, a list, or a mapping from names. Each is text such as ``"ulwe"``, or
            anything else that ``evaluate`` takes but a table.
        rows: How many rows, history included. Budgets scale with them. By default, the scenario's.
        output: A ``.parquet`` or ``.csv`` file to write the log to. Its budgets go beside it.
        replicates: How many live runs stand behind each interval.
        update_every: Teach learners in batches: every so many rows, or as often as a duration such
            as ``"1d"``. By default, they learn after each row.
        delay: How long after an offer learners may first see its outcome, such as ``"2h"``.
        arrivals: Whose mix of customer types the policies are told: the ``"history"`` window's,
            which is the default if there is one, or the ``"replay"`` window's, which is hindsight.
        benchmark: What regret and the competitive ratio are measured against. ``"auto"`` and
            ``"features"`` are the true optimum by single arrivals, and ``"types"`` that by type.
        baseline: The policy that the answer sets the others against. By default it is
            ``"logged"``, if that is among them.
        jobs: How many runs go at a time. By default, one for each core. It changes no result.
        json: A file to write the report to, as JSON.
        html: A file to write the report to, as one page that opens offline.
        seed: The seed for all randomness.
        progress: Whether to print what the command does to stderr.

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
    require_whole("--seed", seed, 0, 2**32 - 1)
    require_whole("--replicates", replicates, 2, 100_000)
    require_choice("--benchmark", benchmark, get_args(BenchmarkChoice))
    if rows is not None:
        require_whole("--rows", rows, 2, 4_000_000_000)
    if policies is None and (output is None or json is not None or html is not None):
        raise InputError("Give --policy for a report of live runs, or --output for a log.")
    check_outputs([output, output and budgets_path(output), json, html], [scenario])
    world, reporter = World.of(load_scenario(str(scenario)), rows), Progress(progress)
    report = None
    if policies is not None:
        options: dict[str, Any] = {
            "update_every": update_every,
            "delay": delay,
            "arrivals": arrivals,
            "baseline": baseline,
        }
        options["benchmark"] = None if benchmark == "auto" else benchmark
        report = _run_live(
            world, str(scenario), policies, options, replicates, jobs, seed, reporter
        )
        save(report, json, html)
    if output is not None:
        flags = [] if world.budgets.default is None else ["--default", world.budgets.default]
        flags += ["--page", "page_id"] if world.scenario.slots > 1 else []
        with reporter.waiting("Writing the log"):
            write_log(world, [seed, 0], output)
        reporter.say(
            f"Wrote {world.rows:,} synthetic rows to {output}, and to {budgets_path(output)} the "
            f"budgets for all but the first {world.scenario.history:.0%} of them."
            + (f" Evaluate with {shlex.join(flags)}." if flags else "")
        )
    return report


def _run_live(
    world: World,
    name: str,
    policies: Any,
    options: dict[str, Any],
    runs: int,
    jobs: int | None,
    seed: int,
    progress: Progress,
) -> Report:
    from replay.estimate.results.assemble import Context, assemble
    from replay.evaluation.problem_setup import forecast_note, forecast_source
    from replay.evaluation.timing import Timing, timing_notes
    from replay.execution.helper import jobs_or_cores
    from replay.execution.local import run_locally
    from replay.policies.resolve import entries_of, with_baseline
    from replay.simulation.trials import SolvedStage, Trials

    if world.rows > MAX_LIVE_ROWS:
        raise InputError(
            f"Live runs hold their rows in memory. Use at most {MAX_LIVE_ROWS:,} --rows."
        )
    entries, baseline = with_baseline(entries_of(policies), options["baseline"])
    policies = [entry.resolve() for entry in entries]
    timing = Timing.parse(options["update_every"], options["delay"])
    arrivals = forecast_source(options["arrivals"], world.start > 0)
    kind: BenchmarkKind = options["benchmark"] or "features"
    first = SolvedStage.draw(world, seed, 0, timing, arrivals, policies, kind)
    trials, finished = Trials(world, first, policies, seed, timing, arrivals, kind), {}
    # Fitting Θ for each run is Python work, which threads would only queue for.
    workers = 1 if world.scenario.redraw else jobs_or_cores(jobs)
    with progress.announcing_compilation(), progress.bar("Running live", runs) as advance:
        for number, trial in run_locally(trials.compute, range(runs), policies, workers):
            finished[number] = trial
            advance()
    shared = "its own" if world.scenario.redraw else "the same"
    flags = {"policy": [spelled(entry.source) for entry in entries], "rows": world.rows}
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
        provenance=provenance(
            {"scenario": world.scenario.description or name},
            (["simulate", name], flags | options | {"replicates": runs, "seed": seed}),
        ),
    ).with_remarks_on(first.policies)
    return assemble(trials.analysis([finished[number] for number in range(runs)]), context)


def _times(world: World) -> np.ndarray | None:
    """Dates, where the calendar matters."""
    from replay.engine.traffic import marks_of

    rows = world.start + np.insert(marks_of(world.rows - world.start) - 1, 0, 0)
    return world.time_of(rows).astype("datetime64[us]") if world.scenario.period else None
