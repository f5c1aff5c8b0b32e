"""How often ulwe switches and what it earns, live and replayed: 3% clicks, tight budgets."""

import numpy as np

from benchmarks.tools import FIRST_SEED, in_parallel, print_table
from benchmarks.truth import experiment_of

ROWS, WORLDS = 100_000, 40


def one_world(arrivals: str, rows: int, seed: int) -> list[float]:
    experiment = experiment_of(f"{arrivals}:rows={rows}", seed, ("ulwe",))
    runs = [experiment.stage.run(experiment.policies[0], [seed, run]) for run in range(4)]
    return [
        np.mean([run.switch[0] >= 0 for run in runs]),
        experiment.replay("dr", 8).policies[0].switch_rate,
        np.mean([run.profit_at[-1] for run in runs]) / experiment.optimum_by_type,
    ]


def main() -> None:
    seeds, lines = range(FIRST_SEED, FIRST_SEED + WORLDS), []
    for arrivals in ("steady", "shift", "surprise"):
        results = np.array(in_parallel(one_world, ((arrivals, ROWS, seed) for seed in seeds)))
        live, replayed, ratio = results.mean(axis=0)
        figures = f"{live:.1%}", f"{replayed:.1%}", f"{ratio:.3f}", f"{results[:, 2].min():.3f}"
        lines.append([arrivals, *figures])
    headers = ["switched live", "switched in replay", "share of optimum", "worst world"]
    print_table(f"Four runs in each of {WORLDS} worlds", ["arrivals", *headers], lines)


if __name__ == "__main__":
    main()
