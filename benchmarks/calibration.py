"""Does a replay give what live runs earn, and do its intervals hold?

Every log has a world of its own.
"""

from itertools import cycle, islice, product

import click
import numpy as np
import polars as pl

from benchmarks.rivals import by_rejection
from benchmarks.scoring import Job, score_all, show, show_learner_pairs
from benchmarks.tools import FIRST_SEED, in_parallel, print_table
from benchmarks.truth import CONTEXT_WORLDS, Experiment, experiment_of
from replay.engine.amounts import CLICKS

POLICIES = ("fixed:resource=offer-1", "greedy", "ulwe", "ucb")
# Replicates. dr has its default. The rest have few, to save time: only their values are compared.
DEFAULT = {"dr": None}
COMPARED = DEFAULT | {"rejection": 20}
OTHERS = dict.fromkeys(["ips", "snips", "dm", "switch-dr:threshold=20"], 12)
RATES = {"3%": 0.03, "0.5%": 0.005}
LOGGING = ("uniform", "uniform", "skewed")
CELLS = [
    f"budgets={budgets},arrivals={arrivals},logging={logging}"
    for budgets, arrivals, logging in product(
        ("tight", "loose", "none"), ("steady", "shift"), ("uniform", "skewed", "adaptive")
    )
]
HARD_WORLDS = {
    "drift": "drift:click_rate=0.03",
    "continuous": "continuous:click_rate=0.03",
    "thin": "skewed:click_rate=0.005,rows=10000",
    "equal, 3%": "equal:click_rate=0.03",
    "equal, 0.5%": "equal:click_rate=0.005",
}

CAMPAIGNS = {
    "skewed amounts": "orders",
    "a default with costs": "coupons",
    "daily limits": "daily-limits",
    "a shared cost limit": "shared-cost",
    "repeat users, by user": "repeat-users:assignment=user",
    "repeat users, by row": "repeat-users:assignment=row",
}
KEYED_AND_PAID = {
    "pages": "pages:",
    "a cap for each user": "user-caps:",
    "costs that vary": "auctions:",
}
HARD_CAMPAIGNS = {
    "days that differ": "daily-limits:swing=0.4,budgets=loose",
    "daily, with a default": "coupons:period=day,click_rate=0.01,amounts=0.5",
    "a few clicks a day": "daily-limits:click_rate=0.003",
    "very skewed amounts": "orders:amounts=2,click_rate=0.01",
    "100 users": "repeat-users:assignment=user,visits=200,rows=20000,resources=3,types=2",
}
FEATURE_WORLDS = {
    "strong effects": "features:",
    "weak effects": "features:strength=0.4,click_rate=0.02,",
    "non-linear effects": "features:shape=curved,",
    "no effects": "features:strength=0,click_rate=0.02,",
    "letter": "letter:",
    "digits": "digits:",
}
FEATURE_CELLS = [
    f"logging={logging},budgets={budgets},update_every={rows}"
    for rows, budgets, logging in product((1, 2_000), ("none", "loose"), ("uniform", "adaptive"))
]


def show_estimators(rows: pl.DataFrame) -> None:
    def errors(some: pl.DataFrame) -> str:
        return f"{some['error'].mean():+z.1%}, {(some['error'] ** 2).mean() ** 0.5:.1%}"

    lines = (
        [*keys, *map(errors, some.partition_by("policy"))]
        for keys, some in rows.partition_by("world", "estimator", as_dict=True).items()
    )
    headers = ["world", "estimator", *rows["policy"].unique(maintain_order=True)]
    print_table("Bias and RMSE of every estimator, on the same logs", headers, lines)


def show_reports(rows: pl.DataFrame) -> None:
    """Figures that belong to a whole report and not to one policy."""
    table = rows.group_by("world", maintain_order=True).agg(
        pl.mean("benchmark_error", "benchmark_held", "prices_held"),
        pl.mean("decided", "any_wrong_winner", "warned"),
    )
    print_table(
        "Whole reports",
        ["world", "benchmark bias", "held", "prices held", "pairs decided", "any wrong", "warned"],
        (
            [name, f"{bias:+z.1%}", *("" if x is None else f"{x:.1%}" for x in rest)]
            for name, bias, *rest in table.rows()
        ),
    )


def clicks(logs: int, hard_logs: int, first_seed: int) -> None:
    jobs = [
        Job(label, f"steady:click_rate={rate},{cell}", seed, POLICIES, COMPARED | OTHERS)
        for number, cell in enumerate(islice(cycle(CELLS), logs))
        for seed, (label, rate) in enumerate(RATES.items(), first_seed + 2 * number)
    ] + [
        Job(label, scenario, first_seed + 10_000 * (1 + offset) + number, POLICIES, DEFAULT)
        for offset, (label, scenario) in enumerate(HARD_WORLDS.items())
        for number in range(hard_logs)
    ]
    rows = score_all(jobs)
    hard, default = pl.col("world").is_in(list(HARD_WORLDS)), pl.col("estimator") == "dr"
    grid = rows.filter(~hard).sort("world", descending=True, maintain_order=True)
    show("The default estimator", grid.filter(default), "world", "policy")
    for key in ("budgets", "logging"):
        split = grid.filter(default, policy="ulwe").with_columns(
            pl.col("scenario").str.extract(rf"{key}=(\w+)").alias(key)
        )
        show(f"ulwe by {key}", split, "world", key)
    show("Rejection sampling", grid.filter(estimator="rejection"), "world", "policy")
    show_estimators(grid)
    show("Hard worlds", rows.filter(hard), "world", "policy")
    show_learner_pairs(rows.filter(default))
    show_reports(rows.filter(default))


def campaigns(logs: int, hard_logs: int, first_seed: int) -> None:
    """Two logs in three have uniform logging, and the rest skewed."""
    jobs = []
    for offset, (label, scenario) in enumerate((CAMPAIGNS | HARD_CAMPAIGNS).items()):
        first = "coupon" if scenario.startswith("coupons") else "offer-1"
        policies = f"fixed:resource={first}", "greedy", "pacing"
        for number in range(logs if label in CAMPAIGNS else hard_logs):
            keys = f"{',' if ':' in scenario else ':'}logging={LOGGING[number % 3]}"
            seed = first_seed + 1_000 * offset + number
            jobs.append(Job(label, scenario + keys, seed, policies, DEFAULT))
    rows, hard = score_all(jobs), pl.col("world").is_in(list(HARD_CAMPAIGNS))
    show("Campaigns", rows.filter(~hard), "world", "policy")
    warned = "uncertain_limits|heavy_rewards|few_users|few_clicks"
    show("Hard campaigns", rows.filter(hard), "world", "policy", warned=warned)
    show_reports(rows)


def slots(logs: int, hard_logs: int, first_seed: int) -> None:
    """Pages, caps and logged costs. Two logs in three have uniform logging, and the rest skewed."""
    jobs, policies = [], ("fixed:resource=offer-1", "greedy", "ulwe")
    for offset, (label, scenario) in enumerate(KEYED_AND_PAID.items()):
        for number in range(logs):
            seed, logging = first_seed + 1_000 * offset + number, LOGGING[number % 3]
            jobs.append(Job(label, f"{scenario}logging={logging}", seed, policies, DEFAULT))
    show("Pages, caps and costs", rows := score_all(jobs), "world", "policy", pooled=True)
    show_reports(rows)


def features(logs: int, hard_logs: int, first_seed: int) -> None:
    """Each world goes through every mix of logging, budgets and updates in turn."""
    policies, jobs = ("linucb", "retrain", "thompson"), []
    for offset, (label, scenario) in enumerate(FEATURE_WORLDS.items()):
        for number, cell in enumerate(islice(cycle(FEATURE_CELLS), logs)):
            seed = first_seed + 1_000 * offset + number
            jobs.append(Job(label, f"{scenario}{cell}", seed, policies, DEFAULT, 12))
    show_learner_pairs(rows := score_all(jobs))
    rows = rows.filter(pl.col("policy") != "thompson")
    show("Learners that read features", rows, "world", "policy", warned="uncertain_learning")
    plain = [job for job in jobs if job.scenario.endswith("budgets=none,update_every=1")]
    theirs = in_parallel(coba_estimates, (j[1:4] for j in plain))
    ours = rows.filter(pl.col("scenario").str.ends_with("budgets=none,update_every=1"))
    ours = ours.with_columns(
        coba=pl.Series([x for each in theirs for x in each]) / pl.col("truth") - 1
    )
    table = ours.group_by("world", "policy", maintain_order=True).agg(
        pl.len(), pl.col("error", "coba").pow(2).mean().sqrt()
    )
    lines = ([*keys, f"{a:.1%}", f"{b:.1%}"] for *keys, a, b in table.rows())
    print_table("RMSE without budgets", ["world", "policy", "logs", "replay", "coba"], lines)


def contexts(logs: int, hard_logs: int, first_seed: int) -> None:
    """Each world goes through the mixes of logging and budgets in turn."""
    policies, jobs = ("ulwe", "greedy", "linucb"), []
    for offset, (label, scenario) in enumerate((CONTEXT_WORLDS | {"keen": "keen:"}).items()):
        for number, cell in enumerate(islice(cycle(FEATURE_CELLS[:4]), logs)):
            seed = first_seed + 1_000 * offset + number
            jobs.append(Job(label, f"{scenario}{cell}", seed, policies, DEFAULT, 12))
    rows = score_all(jobs)
    show("Policies on contexts", rows, "world", "policy", warned="uncertain_learning")
    show_learner_pairs(rows)
    show_reports(rows)


def theta(logs: int, hard_logs: int, first_seed: int) -> None:
    """Θ's mean click rate over the true one, on wide logs."""
    lines = []
    for rows, resources in product((50_000, 300_000), (6, 20)):
        scenario = f"wide:rows={rows},resources={resources}"
        seeds = range(first_seed, first_seed + logs)
        found = np.array(in_parallel(theta_against_truth, ((scenario, seed) for seed in seeds)))
        clicks, fitted, observed = found.T
        errors = [
            f"{each.mean():+z.1%}, {(each**2).mean() ** 0.5:.1%}" for each in (fitted, observed)
        ]
        lines.append([f"{clicks.mean():,.0f}", resources, *errors])
    headers = ["history clicks", "resources", "Θ", "the history's own rate"]
    print_table("Bias and RMSE of the mean click rate", headers, lines)


def theta_against_truth(scenario: str, seed: int) -> tuple[float, float, float]:
    """The history's clicks, and the relative errors of Θ's mean rate and of the history's."""
    experiment = Experiment(f"{scenario},world={seed}", seed, ["uniform"])
    fitted, clicks = experiment.theta, experiment.log.block.click[: experiment.world.start]
    runs = [experiment.stage.run(experiment.policies[0], [seed, run]) for run in range(20)]
    truth = (
        np.mean([run.booked[:, CLICKS].sum() for run in runs]) / experiment.stage.problem.horizon
    )
    rate = fitted.shares @ fitted.candidates.mean(axis=(1, 2))
    return clicks.sum(), rate / truth - 1, clicks.mean() / truth - 1


def coba_estimates(scenario: str, seed: int, policies: tuple[str, ...]) -> list[float]:
    experiment = experiment_of(scenario, seed, policies)
    return [by_rejection(experiment, named) for named in experiment.policies[:2]]


#: Each with its logs for a row.
SUITES = {
    "clicks": (clicks, 12 * len(CELLS)),
    "campaigns": (campaigns, 102),
    "slots": (slots, 102),
    "features": (features, 104),
    "contexts": (contexts, 104),
    "theta": (theta, 24),
}


@click.command()
@click.argument("suites", nargs=-1, type=click.Choice(list(SUITES)))
@click.option("--logs", type=int, help="Logs for each row of the main table.")
@click.option("--hard-logs", default=30, help="Logs for each hard world.")
@click.option("--first-seed", default=FIRST_SEED)
def main(suites: tuple[str, ...], logs: int | None, hard_logs: int, first_seed: int) -> None:
    for suite, usual in (SUITES[name] for name in suites or SUITES):
        suite(logs or usual, hard_logs, first_seed)


if __name__ == "__main__":
    main()
