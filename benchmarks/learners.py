"""The policies that read features, live: against other libraries' learners, and under budgets."""

from itertools import product
from statistics import fmean

import click

from benchmarks.rivals import Mabwiser, VowpalWabbit
from benchmarks.tools import FIRST_SEED, in_parallel, print_table
from benchmarks.truth import Experiment
from replay.policies.named import NamedPolicy

OURS = ("linucb", "logistic-thompson", "retrain", "thompson")
THEIRS = {
    "Vowpal Wabbit, epsilon": lambda: VowpalWabbit("--epsilon 0.05"),
    "Vowpal Wabbit, bag": lambda: VowpalWabbit("--bag 4"),
    "Vowpal Wabbit, cover": lambda: VowpalWabbit("--cover 3 --nounif"),
    "mabwiser, alpha 0.5": lambda: Mabwiser(0.5),
    "mabwiser, alpha 1": lambda: Mabwiser(1.0),
}
EFFECTS = {"strong": "strength=1.2", "weak": "strength=0.4", "none": "strength=0"}


def share_right(name: str, seed: int) -> list[float]:
    experiment = Experiment(name, seed, OURS[:3])
    policies = experiment.policies + [NamedPolicy.of_object(k, v()) for k, v in THEIRS.items()]
    rows = experiment.world.rows
    return [experiment.stage.run(each, [seed]).profit_at[-1] / rows for each in policies]


def share_of_optimum(keys: str, seed: int) -> list[float]:
    experiment = Experiment(f"features:rows=100000,types=4,{keys},world={seed}", seed, OURS)
    return [each / experiment.optimum for each in experiment.live(2).values()]


@click.command()
@click.option("--worlds", default=12)
@click.option("--first-seed", default=FIRST_SEED)
@click.option("--peers/--no-peers", default=True)
def main(worlds: int, first_seed: int, peers: bool) -> None:
    seeds, lines = range(first_seed, first_seed + worlds), []
    for (effect, keys), budgets in product(EFFECTS.items(), ("tight", "loose")):
        runs = in_parallel(share_of_optimum, ((f"{keys},budgets={budgets}", s) for s in seeds))
        lines.append([effect, budgets, *(f"{fmean(each):.3f}" for each in zip(*runs, strict=True))])
    print_table("Profit over the best by type", ["feature effects", "budgets", *OURS], lines)
    if peers:
        names, columns = [*OURS[:3], *THEIRS], []
        for name in ("letter", "digits"):
            runs = in_parallel(share_right, ((name, seed) for seed in seeds[:4]))
            columns.append([f"{fmean(each):.3f}" for each in zip(*runs, strict=True)])
        print_table(
            "Share of right offers",
            ["policy", "letter", "digits"],
            zip(names, *columns, strict=True),
        )


if __name__ == "__main__":
    main()
