"""Does a report name what a log hides, and does it keep quiet on a clean one?"""

import tempfile
from functools import partial
from pathlib import Path

import click
import numpy as np
import polars as pl

import replay
from benchmarks import flawed_logs as logs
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
CHECKS |= {"ignored_time", "late_feature", "no_support", "propensity_mismatch", "slates"}


def report_on(trial: Trial, **options: object) -> replay.Report:
    return replay.evaluate(
        trial.log, trial.policies, **{"replicates": 20, "jobs": 1} | trial.options | options
    )


def judged(name: str, effect: float, seed: int) -> tuple[bool, bool]:
    """Whether the report holds every truth or names the cause, and whether a winner is wrong.

    Where a log is simply read right, as counts by day are, nothing is named and two 95% intervals
    must both hold. So a sound report passes 90% to 95% of the time there.
    """
    trial = FLAWED[name](np.random.default_rng(seed), effect)
    report, truth = report_on(trial), trial.truth
    held = all(each.profit.low <= truth[each.name] <= each.profit.high for each in report.policies)
    named = any(each.code in trial.causes for each in report.warnings)
    wrong = any(
        {"a": lead <= 0, "b": lead >= 0, "undecided": False}[pair.verdict]
        for pair in report.comparisons
        for lead in [truth[pair.a] - truth[pair.b]]
    )
    return held or named, wrong


def alarms(name: str, seed: int) -> set[str]:
    return CHECKS & {
        each.code for each in report_on(CLEAN[name](np.random.default_rng(seed))).warnings
    }


@click.command()
@click.option("--logs", "count", default=40, help="Logs for each cell.")
@click.option("--first-seed", default=FIRST_SEED)
def main(count: int, first_seed: int) -> None:
    seeds = range(first_seed, first_seed + count)

    def flawed_row(name: str) -> list[str]:
        found = [in_parallel(judged, ((name, x, seed) for seed in seeds)) for x in (1.0, 0.5)]
        return [name, *(f"{share:.0%}" for share in np.mean(found, axis=1).T.ravel())]

    def clean_row(name: str) -> list[str]:
        found = in_parallel(alarms, ((name, seed) for seed in seeds))
        return [
            name,
            f"{np.mean([bool(each) for each in found]):.0%}",
            " ".join(set().union(*found)),
        ]

    headers = ["the log", "true or named", "at half the effect", "wrong winner", "at half"]
    print_table("Logs that hide something", headers, map(flawed_row, FLAWED))
    print_table("Clean logs", ["the log", "false alarms", "which"], map(clean_row, CLEAN))


if __name__ == "__main__":
    main()
