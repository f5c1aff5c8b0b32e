"""A user's scores under binding limits: against the top scores in hindsight, and replayed.

The scores come from a logistic regression for each resource, fitted on the history.
"""

from dataclasses import replace
from itertools import product

import click
import numpy as np
import polars as pl
from scipy.optimize import minimize
from sklearn.linear_model import LogisticRegression

import replay
from benchmarks.tools import FIRST_SEED, in_parallel, print_table
from benchmarks.truth import Experiment
from replay.policies.resolve import Entry
from ulwe import Limit

TRAFFIC = {
    "steady": "features:budgets=none",
    "a shift that the history foretells": "features-surprise:budgets=none,foretold=true",
    "a shift that it does not": "features-surprise:budgets=none",
}
#: For each limit, the resources that draw on it and the share of the arrivals that it allows.
LIMITS = {
    "one, for 2% of arrivals": [([0], 0.02)],
    "one, for 20%": [([0], 0.2)],
    "one that six resources share": [([0, 1, 2, 3, 4, 5], 0.2)],
    "six": [([k], 0.02 * (k + 1)) for k in range(6)],
}


class FittedScores:
    """Each limited resource's expected revenue, from a frame of features."""

    def __init__(self, experiment: Experiment, resources: list[int]):
        log, history = experiment.log, slice(experiment.world.start)
        self._levels = {c.name: c.unique().sort() for c in log.frame if c.dtype == pl.String}
        inputs, shown, click = self._inputs(log.frame[history]), log.block.resource, log.block.click
        self._models = {
            log.resources[k]: (
                LogisticRegression().fit(inputs[own], click[history][own]),
                experiment.world.budgets.revenue[k],
            )
            for k in resources
            for own in [shown[history] == k]
        }

    def __call__(self, frame: pl.DataFrame) -> dict[str, np.ndarray]:
        inputs, models = self._inputs(frame), self._models.items()
        return {name: price * model.predict_proba(inputs)[:, 1] for name, (model, price) in models}

    def _inputs(self, frame: pl.DataFrame) -> np.ndarray:
        flags = [frame[name] == each for name, levels in self._levels.items() for each in levels]
        return np.column_stack([frame.drop(self._levels).to_numpy(), *flags])


def best_in_hindsight(scores: np.ndarray, limits: list[tuple[list[int], float]]) -> float:
    """By duality, from above: any prices give a bound, and the best ones give the LP's value."""
    draws = np.array([np.isin(range(scores.shape[1]), own) for own, _ in limits], float)
    shares, scale = np.array([share for _, share in limits]), scores.mean()

    def bound(prices: np.ndarray) -> tuple[float, np.ndarray]:
        margins = scores / scale - prices @ draws
        best, gain = margins.argmax(axis=1), margins.max(axis=1).clip(0)
        return gain.mean() + prices @ shares, shares - (draws[:, best] * (gain > 0)).mean(axis=1)

    found = minimize(bound, np.ones(len(limits)), jac=True, bounds=[(0, None)] * len(limits))
    return found.fun * scale * len(scores)


def one_world(traffic: str, kind: str, seed: int) -> tuple[float, float, bool]:
    """The share of the top scores, the replay's relative error, and whether its interval held."""
    experiment, limits = Experiment(f"{TRAFFIC[traffic]},world={seed}", seed, []), LIMITS[kind]
    world, stage, names = experiment.world, experiment.stage, experiment.log.resources
    terms = tuple(
        Limit([names[k] for k in own], share * stage.problem.horizon, "impressions")
        for own, share in limits
    )
    experiment.world = replace(world, budgets=replace(world.budgets, limits=terms))
    experiment.stage = replace(stage, problem=replace(stage.problem, limits=terms))
    model = FittedScores(experiment, [k for own, _ in limits for k in own])
    experiment.policies = [Entry("scores", replay.Scores(model)).resolve()]

    study, chosen = experiment.study(), []
    study.run(study.cases[0], recorder=lambda _, trace: chosen.extend(trace.resource))
    scores = np.column_stack([*model(experiment.log.frame[world.start :]).values()])
    got = sum(scores[row, resource] for row, resource in enumerate(chosen) if resource >= 0)
    profit, live = experiment.replay()["scores"].profit, experiment.live(20)["scores"]
    held = profit.low <= live <= profit.high
    return got / best_in_hindsight(scores, limits), profit.value / live - 1, held


@click.command()
@click.option("--worlds", default=12)
@click.option("--first-seed", default=FIRST_SEED)
def main(worlds: int, first_seed: int) -> None:
    lines, errors, held = [], [], []
    for number, (traffic, kind) in enumerate(product(TRAFFIC, LIMITS)):
        seeds = range(first_seed + number * worlds, first_seed + (number + 1) * worlds)
        shares, *rest = zip(
            *in_parallel(one_world, ((traffic, kind, s) for s in seeds)), strict=True
        )
        lines.append([traffic, kind, f"{np.mean(shares):.3f}", f"{min(shares):.3f}"])
        errors, held = [*errors, *rest[0]], [*held, *rest[1]]
    print_table(
        "Share of the top scores in hindsight", ["traffic", "limits", "mean", "least"], lines
    )
    doubt = 2 * np.std(errors) / len(errors) ** 0.5
    row = [len(errors), f"{np.mean(errors):+z.1%} ± {doubt:.1%}", f"{np.mean(held):.1%}"]
    print_table("Replay against live runs", ["logs", "bias", "profit held"], [row])


if __name__ == "__main__":
    main()
