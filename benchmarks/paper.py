"""The ULwE paper's experiments, live, beside the figures that it prints.

Zhang, Qin and Chou, "Online Resource Allocation with Non-Stationary Customers", ICML 2024.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.tools import FIRST_SEED, in_parallel, named_policies, print_table
from replay.evaluation.timing import Timing
from replay.simulation.live import Stage
from replay.simulation.optimum import true_means
from replay.simulation.scenario import Scenario, load_scenario
from replay.simulation.simulated_log import SimulatedLog
from replay.simulation.trials import SolvedStage
from replay.simulation.world import World
from ulwe import Problem

# Under the paper's rules, adv is its inventory balancing. lp solves its LP again as it goes.
POLICIES = ("lp", "adv:rules=paper", "ulwe-paper", "ulwe")
SCENARIOS = ("paper-iid", "paper-adv1", "paper-adv2")
BENCHMARKS = ("ignoring capacity", "against the LP")
RUNS = 100
# The paper's regret at t = 100, ..., 500, and its final offers A1, A2, B1, B2.
_IID_LP = ("4.6, 12.4, 20.3, 28.5, 36.6", "0, 291, 132, 77")
_ADV1_ULWE = ("20.5, 37.1, 37.8, 55.7, 76.1", "51, 102, 199, 148")
PRINTED = {
    "paper-iid": {
        "lp": _IID_LP,
        "adv": ("0, 10.7, 30.0, 47.7, 64.7", "99, 192, 76, 133"),
        "ulwe-paper": _IID_LP,
        "ulwe": _IID_LP,
    },
    "paper-adv1": {
        "lp": ("20.5, 39.5, 55.8, 71.6, 88.1", "0, 153, 250, 77"),
        "adv": ("0, 18.0, 40.1, 61.3, 81.8", "100, 53, 150, 197"),
        "ulwe-paper": _ADV1_ULWE,
        "ulwe": _ADV1_ULWE,
    },
}
GROWTH_RUNS = {1_000: 60, 10_000: 60, 100_000: 30, 1_000_000: 12}
PLOT = Path(__file__).resolve().parents[1] / "docs" / "images" / "paper.png"
STYLES = [("#0072B2", "-"), ("#E69F00", "--"), ("#009E73", ":"), ("#CC79A7", "-.")]


def one_run(scenario: str, rows: int | None, number: int) -> dict[str, Any]:
    """With a history, Θ and arrivals of its own. Regret has shape (benchmarks, policies, marks)."""
    solved = SolvedStage.draw(
        World.of(load_scenario(scenario), rows), FIRST_SEED, number, Timing(), "replay", (), "types"
    )
    stage = solved.stage
    outcomes = [stage.run(policy, [FIRST_SEED, number, 1]) for policy in named_policies(POLICIES)]
    unlimited = stage.arrived() @ (true_means(stage)[0] * stage.problem.revenue).max(axis=1)
    revenue = np.array([outcome.profit_at for outcome in outcomes])
    return {
        "regret": np.array([unlimited - revenue, solved.optimum_at - revenue]),
        "offers": [outcome.offers.ravel() for outcome in outcomes],
        "switch": [outcome.switch[0] if len(outcome.switch) else -1 for outcome in outcomes],
    }


def many_runs(scenario: str, rows: int | None, runs: int) -> dict[str, np.ndarray]:
    results = in_parallel(one_run, ((scenario, rows, number) for number in range(runs)))
    return {key: np.array([result[key] for result in results]) for key in results[0]}


def tables(scenario: str, runs: dict[str, np.ndarray]) -> None:
    regret, lines = runs["regret"].mean(axis=0)[..., 9::10], []
    for index, policy in enumerate(POLICIES):
        printed = PRINTED.get(scenario, {}).get(policy.partition(":")[0], ("", ""))
        ours = [", ".join(f"{x:z.1f}" for x in each[index]) for each in regret]
        offers = ", ".join(f"{x:.0f}" for x in runs["offers"][:, index].mean(axis=0))
        steps = runs["switch"][:, index][runs["switch"][:, index] >= 0]
        switched = f"{len(steps)}, near t = {np.median(steps):.0f}" if len(steps) else "0"
        lines.append([policy, printed[0], *ours, printed[1], offers, switched])
    headers = ["policy", "paper", *BENCHMARKS, "offers: paper", "ours", "runs that switched"]
    error = runs["regret"][..., -1].std(axis=0).max() / math.sqrt(RUNS)
    print_table(f"{scenario} (standard errors up to {error:.1f})", headers, lines)


def plot(results: dict[str, dict[str, np.ndarray]]) -> None:
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    grid = figure.subplots(len(BENCHMARKS), len(SCENARIOS), sharex=True, sharey="row")
    for column, (scenario, runs) in enumerate(results.items()):
        for axes, curves in zip(grid[:, column], runs["regret"].mean(axis=0), strict=True):
            for policy, curve, (colour, dashes) in zip(POLICIES, curves, STYLES, strict=True):
                axes.plot(np.arange(0, 501, 10), [0, *curve], dashes, color=colour, label=policy)
            axes.grid(alpha=0.3)
        grid[0, column].set_title(scenario)
        grid[-1, column].set_xlabel("arrivals")
    for axes, benchmark in zip(grid[:, 0], BENCHMARKS, strict=True):
        axes.set_ylabel(f"regret {benchmark}")
    grid[0, 0].legend()
    figure.savefig(PLOT, dpi=100)


def growth() -> None:
    lines, means = [], []
    for horizon, runs in GROWTH_RUNS.items():
        regret = many_runs("paper-iid", 2 * horizon, runs)["regret"][:, 1, :, -1]
        means.append(regret.mean(axis=0))
        errors = regret.std(axis=0, ddof=1) / math.sqrt(runs)
        cells = (f"{x:,.0f} ± {error:,.0f}" for x, error in zip(means[-1], errors, strict=True))
        lines.append([f"{horizon:,}", runs, *cells])
    print_table("Regret against the LP, ± its standard error", ["T", "runs", *POLICIES], lines)


def triangle(
    policies: tuple[str, ...] = ("lp", "adv", "ulwe-paper", "ulwe"),
    resources: int = 10,
    capacity: int = 1_000,
    rate: float = 0.5,
) -> None:
    """Type k clicks only the first n − k resources. The types come in turn, each just numerous
    enough to use up one resource, so the optimum gives each type the last one that it likes."""
    rates = rate * np.tri(resources)[::-1]
    types = np.repeat(np.arange(resources), round(capacity / rate))
    phases = [{"length": 1, "mix": mix} for mix in np.eye(resources).tolist()]
    sizes = {"rows": len(types), "history": 0, "resources": resources, "types": resources}
    world, lines = World.of(Scenario(rates=rates.tolist(), phases=phases, **sizes)), []
    blind = Stage.of(world, SimulatedLog(world, [0]), None)
    announced = {
        "the true totals": np.bincount(types),
        "all of the first type": np.eye(resources)[0],
    }
    for label, mix in announced.items():
        problem = Problem(
            resources=tuple(map(str, range(resources))),
            revenue=np.ones(resources),
            capacity=np.full(resources, capacity),
            horizon=len(types),
            arrivals=mix * len(types) / mix.sum(),
            candidates=rates[..., None] * [0.8, 1.0, 1.2],
        )
        stage = replace(blind, problem=problem, customers=replace(blind.customers, told=types))
        revenue = [
            np.mean([stage.run(policy, [FIRST_SEED, run]).profit_at[-1] for run in range(20)])
            for policy in named_policies(policies)
        ]
        lines.append([label, *(f"{x / (resources * capacity):.3f}" for x in revenue)])
    bound = 1 / (1 + (1 + capacity) * (1 - math.exp(-1 / capacity)) / (1 - 1 / math.e))
    print_table(f"Competitive ratio; the theorem gives {bound:.3f}", ["λ", *policies], lines)


def main() -> None:
    results = {scenario: many_runs(scenario, None, RUNS) for scenario in SCENARIOS}
    for scenario, runs in results.items():
        tables(scenario, runs)
    plot(results)
    growth()
    triangle()


if __name__ == "__main__":
    main()
