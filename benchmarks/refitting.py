"""What ULwE loses to a policy that refits one of the outcome models on all that it has seen.

That policy offers what its last fit likes best. The worlds have no limits.
"""

from itertools import pairwise
from statistics import fmean

import click
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.tools import FIRST_SEED, in_parallel, print_table
from benchmarks.truth import CONTEXT_WORLDS, Experiment, experiment_of
from replay.engine.buckets import FOLDS
from replay.estimate.outcomes.regressors import Asked, Examples, Linear, Regressor, Setting, Trees
from replay.logs.lists import Lists
from replay.simulation.optimum import true_outcomes
from ulwe.beliefs.traits import Traits

MODELS = {
    "polynomial": Linear(degree=2),
    "trees": Trees(),
    "trees for each resource": Trees(apart=True),
}
_REFITS = 12


def refitted(experiment: Experiment, model: Regressor) -> float:
    """Its expected profit. Each fit has the same share more rows than the one before."""
    log, start, revenue = experiment.log, experiment.world.start, experiment.stage.problem.revenue
    encoder = experiment.theta.encoder_for(log.features)
    setting = Setting(encoder, 1, Traits.names(len(revenue)), binary=True)
    rates = true_outcomes(experiment.stage, np.arange(log.rows - start))[0]
    rows = Examples(
        encoded=encoder.encode(log.frame),
        type=np.zeros(log.rows, np.uint8),
        resource=log.block.resource.astype(np.int32),
        pairs=np.zeros((log.rows, 0), np.float32),
        target=log.block.click.copy(),
        weight=np.ones(log.rows),
        bucket=np.arange(log.rows),
    )
    rng, profit = np.random.default_rng(experiment.seed), 0.0
    for first, stop in pairwise(np.geomspace(start, log.rows, _REFITS + 1).round().astype(int)):
        fit = model.fitter(rows.take(np.arange(first)), setting)(FOLDS)  # no fold is left out
        now, every = np.arange(first, stop), Lists.of_all(len(revenue), stop - first)
        pairs = np.zeros((len(every.resource), 0), np.float32)
        predicted = fit(Asked(rows.encoded[now], rows.type[now], every, pairs))
        offered = rows.resource[now] = (predicted.reshape(len(now), -1) * revenue).argmax(axis=1)
        rows.target[now] = rng.random(len(now)) < rates[now - start, offered]
        profit += rates[now - start, offered] @ revenue[offered]
    return profit


def shares_of_optimum(scenario: str, seed: int) -> list[float]:
    with threadpool_limits(1):
        experiment = experiment_of(f"{scenario}budgets=none", seed, ("ulwe",))
        theirs = [refitted(experiment, model) for model in MODELS.values()]
        return [each / experiment.optimum for each in (experiment.live(4)["ulwe"], *theirs)]


@click.command()
@click.option("--worlds", default=4)
@click.option("--first-seed", default=FIRST_SEED)
def main(worlds: int, first_seed: int) -> None:
    lines, seeds = [], range(first_seed, first_seed + worlds)
    for name in ("letter", "wide"):
        runs = in_parallel(shares_of_optimum, ((CONTEXT_WORLDS[name], seed) for seed in seeds))
        lines.append([name, *(f"{fmean(each):.3f}" for each in zip(*runs, strict=True))])
    print_table("Profit over the true optimum", ["world", "ulwe", *MODELS], lines)


if __name__ == "__main__":
    main()
