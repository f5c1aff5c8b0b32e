"""Live runs where features matter: the bundled policies, and other libraries' learners."""

from itertools import product
from statistics import fmean

import click

from benchmarks.rivals import Mabwiser, VowpalWabbit
from benchmarks.tools import FIRST_SEED, in_parallel, print_table
from benchmarks.truth import CONTEXT_WORLDS, Experiment, experiment_of
from replay.policies.named import NamedPolicy

#: These can start without a history, as the other libraries' learners do.
LEARNERS = ("linucb", "logistic-thompson", "retrain")
LEAGUE = ("ulwe", *LEARNERS, "lp", "adv", "greedy", "ulwe:by=types", "thompson", "pacing", "ucb")
LEAGUE += ("epsilon-greedy", "tree", "ulwe-paper", "uniform")
THEIRS = {
    "Vowpal Wabbit, epsilon": lambda: VowpalWabbit("--epsilon 0.05"),
    "Vowpal Wabbit, bag": lambda: VowpalWabbit("--bag 4"),
    "Vowpal Wabbit, cover": lambda: VowpalWabbit("--cover 3 --nounif"),
    "mabwiser, alpha 0.5": lambda: Mabwiser(0.5),
    "mabwiser, alpha 1": lambda: Mabwiser(1.0),
}


def share_right(name: str, seed: int) -> list[float]:
    experiment = Experiment(name, seed, LEARNERS)
    policies = experiment.policies + [NamedPolicy.of_object(k, v()) for k, v in THEIRS.items()]
    rows = experiment.world.rows
    return [experiment.stage.run(each, [seed]).profit_at[-1] / rows for each in policies]


def share_of_optimum(scenario: str, seed: int) -> list[float]:
    experiment = experiment_of(scenario, seed, LEAGUE)
    optimum = experiment.optimum
    return [each / optimum for each in experiment.live(2).values()]


def show_league(seeds: range) -> None:
    columns = {}
    for (label, scenario), budgets in product(CONTEXT_WORLDS.items(), ("none", "loose")):
        runs = in_parallel(share_of_optimum, ((f"{scenario}budgets={budgets}", s) for s in seeds))
        columns[label + ", limited" * (budgets != "none")] = map(fmean, zip(*runs, strict=True))
    shares = dict(zip(LEAGUE, zip(*columns.values(), strict=True), strict=True))
    lines = (
        [name, *(f"{each:.3f}" for each in (fmean(shares[name]), *shares[name]))]
        for name in sorted(shares, key=lambda name: -fmean(shares[name]))
    )
    print_table("Profit over the true optimum", ["policy", "mean", *columns], lines)


def show_peers(seeds: range) -> None:
    columns = []
    for name in ("letter", "digits"):
        runs = in_parallel(share_right, ((name, seed) for seed in seeds))
        columns.append([f"{fmean(each):.3f}" for each in zip(*runs, strict=True)])
    lines = zip([*LEARNERS, *THEIRS], *columns, strict=True)
    print_table("Share of right offers", ["policy", "letter", "digits"], lines)


@click.command()
@click.option("--worlds", default=12)
@click.option("--first-seed", default=FIRST_SEED)
@click.option("--peers/--no-peers", default=True)
def main(worlds: int, first_seed: int, peers: bool) -> None:
    seeds = range(first_seed, first_seed + worlds)
    show_league(seeds)
    if peers:
        show_peers(seeds[:4])


if __name__ == "__main__":
    main()
