"""Is a flawed log mended, asked about or given no verdict, and is a clean one left alone?"""

import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import polars as pl

import replay
from benchmarks import flawed_logs as logs
from benchmarks import ordinary_logs as ordinary
from benchmarks.flawed_logs import Maker, Trial
from benchmarks.tools import FIRST_SEED, in_parallel, print_table

FLAWED: dict[str, Maker] = {
    "Production ran out each day": logs.ran_out,
    "The same, with lists of what was eligible": partial(logs.ran_out, lists=True),
    "The same, each hour": partial(logs.ran_out, lists=True, rows=15_000, period=3_600),
    "Production capped each user": logs.capped_users,
    "A holdout ended": logs.holdout_ended,
    "Outcomes take days": logs.slow_outcomes,
    "The same, without their times": logs.undated_outcomes,
    "Fatigue": logs.fatigue,
    "Every mail tires of the others": logs.tired_of_mail,
    "One purchase a user": logs.one_purchase,
    "A trial saved by arm": logs.saved_by_arm,
    "Counts by day": logs.counts_by_day,
    "A date that is not the impression's": logs.made_at,
    "A ramp said to be even": logs.ramp,
    "A split that follows the time of day": logs.day_parts,
    "A flag that only the treated have": logs.flag_of_the_treated,
}
ORDINARY: dict[str, Maker] = {
    "A price is missing, or in an unknown column": ordinary.unpriced,
    "A resource called none": ordinary.called_none,
    "Amounts beside the click": ordinary.amounts,
    "Part of a week or a month": ordinary.part_period,
    "Exact copies of rows": ordinary.copied_rows,
    "Other repeats": ordinary.unproved_repeats,
    "Clicks that were sent again": ordinary.resent_clicks,
    "Clicks that lost their id": ordinary.orphans,
    "A file of labels": ordinary.labels,
    "Coarse click times": ordinary.coarse_times,
    "Slow, large orders": ordinary.slow_large_orders,
    "Rows dropped by their outcome": ordinary.by_outcome,
    "Counts by outcome": ordinary.counts_by_outcome,
    "Rotated files": ordinary.rotated_files,
    "A log that has changed": ordinary.changed_log,
    "Rows that Θ saw": ordinary.seen_rows,
    "Rates given as chances": ordinary.rates_as_chances,
    "Placeholder users": ordinary.placeholder_users,
    "Estimated propensities, with eligibility": ordinary.eligible_and_estimated,
    "A mistyped resource": ordinary.stray_resource,
    "Vowpal Wabbit's other costs and lines": ordinary.vowpal_wabbit,
    "Users in both arms": ordinary.users_in_both_arms,
    "An effect that spills over": ordinary.spillover,
}


def simulated(scenario: str, rng: np.random.Generator) -> Trial:
    """Two policies on a log from the simulator. No truth is needed to count warnings."""
    with tempfile.TemporaryDirectory() as folder:
        seed, path = int(rng.integers(2**31)), Path(folder, "logs.parquet")
        replay.simulate(f"{scenario},world={seed}", rows=30_000, output=path, seed=seed)
        options = {"budgets": pl.read_csv(path.with_name("budgets.csv"))}
        return Trial(pl.read_parquet(path), {"ucb": "ucb", "greedy": "greedy"}, {}, set(), options)


CLEAN: dict[str, Maker] = {
    "20 policies on an even log": logs.many_policies,
    "1% exploration": logs.little_exploration,
    "Adaptive logging, and a shift": partial(simulated, "shift:logging=adaptive"),
    "Repeat users who differ in keenness": partial(logs.fatigue, effect=0.0, keenness=0.7),
    "Users who keep their resource": partial(simulated, "repeat-users:assignment=user"),
    "Quick clicks with a long tail": logs.quick_clicks,
    "Members in sessions, and quiet nights": logs.members_only,
    "Rates that drift": partial(simulated, "drift:types=4"),
    "Targeting with estimated propensities": logs.estimated_targeting,
}
CHECKS = {"unlogged_offers", "resource_absent", "censored_outcomes", "carryover", "grouped_rows"}
CHECKS |= {"late_feature", "no_support", "propensity_mismatch", "slates"}
CHECKS |= {"stray_resource", "placeholder_users"}


class Outcome(NamedTuple):
    """``right`` is the share of the policies whose interval holds the truth, or which have no
    verdict. After a question it is 1."""

    stopped: bool
    right: float
    wrong_winner: bool


def report_on(trial: Trial, **options: object) -> replay.Report:
    given = {"log": trial.log, "policies": trial.policies, "jobs": 1}
    return replay.evaluate(**given | trial.options | options)


def outcome_of(trial: Trial, **options: object) -> Outcome:
    try:
        report = report_on(trial, **options)
    except replay.InputError:
        return Outcome(stopped=True, right=1.0, wrong_winner=False)
    scale = report.arrivals / (trial.arrivals or report.arrivals)
    truth = {name: scale * value for name, value in trial.truth.items()}
    right = [
        bool(x.withheld_by) or x.profit.low - 1e-6 <= truth[x.name] <= x.profit.high + 1e-6
        for x in report.policies
    ]
    wrong = any(
        {"a": lead <= 0, "b": lead >= 0, "undecided": False}[pair.verdict]
        for pair in report.comparisons
        for lead in [truth[pair.a] - truth[pair.b]]
    )
    return Outcome(any(x.withheld_by for x in report.comparisons), float(np.mean(right)), wrong)


def judged(name: str, seed: int, *effect: float) -> tuple[Outcome, float]:
    """Also the share that is right once any advice is followed, which must then give a verdict. It
    is NaN where none was needed, or where nothing that a user has would help."""
    trial = (FLAWED | ORDINARY)[name](np.random.default_rng(seed), *effect)
    first = outcome_of(trial)
    if not (first.stopped and trial.advice):
        return first, np.nan
    advised = outcome_of(trial, **trial.advice)
    return first, 0.0 if advised.stopped else advised.right


def alarms(name: str, seed: int) -> set[str]:
    try:
        report = report_on(CLEAN[name](np.random.default_rng(seed)))
    except replay.InputError:
        return {"a question"}
    withheld = {each.withheld_by for each in report.comparisons if each.withheld_by}
    return withheld | CHECKS & {each.code for each in report.warnings}


@click.command()
@click.option("--logs", "count", default=40, help="Logs for each cell.")
@click.option("--first-seed", default=FIRST_SEED)
def main(count: int, first_seed: int) -> None:
    seeds = range(first_seed, first_seed + count)

    def flawed_row(name: str) -> list[str]:
        effects = [(1.0,), (0.5,)] if name in FLAWED else [()]
        cases = ((name, seed, *effects[seed % len(effects)]) for seed in seeds)
        outcomes, advised = zip(*in_parallel(judged, cases), strict=True)
        followed = [share for share in advised if not np.isnan(share)]
        shares = [f"{share:.0%}" for share in np.mean(outcomes, axis=0)]
        return [name, *shares, f"{np.mean(followed):.0%}" if followed else ""]

    def clean_row(name: str) -> list[str]:
        found = in_parallel(alarms, ((name, seed) for seed in seeds))
        share = np.mean([bool(each) for each in found])
        return [name, f"{share:.0%}", " ".join(set().union(*found))]

    headers = ["the log", "question or no verdict", "right", "wrong winner", "right after advice"]
    print_table("Ordinary faults", headers, map(flawed_row, ORDINARY))
    print_table("Logs that hide something", headers, map(flawed_row, FLAWED))
    print_table("Clean logs", ["the log", "false alarms", "which"], map(clean_row, CLEAN))


if __name__ == "__main__":
    main()
