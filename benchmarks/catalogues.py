"""Catalogues: what `ulwe` earns live, how well a replay says so, and how long that takes."""

import tempfile
from collections.abc import Sequence
from itertools import product

import click
import numpy as np
import polars as pl
from scipy import sparse
from sklearn.feature_extraction import FeatureHasher
from sklearn.linear_model import LogisticRegression

import replay
from benchmarks.tools import FIRST_SEED, Usage, in_parallel, measure, print_table
from benchmarks.truth import Experiment
from replay.policies.resolve import Entry

WORLDS = {
    "no limits": "catalogue:",
    "advertisers' budgets": "advertisers:",
    "daily budgets": "advertisers:period=day,",
    "effects that Θ cannot express": "quirky-catalogue:",
}
POLICIES = "ulwe", "greedy", "uniform"
#: ``tune`` tries each of these with each learning rate, on seeds below the published ones.
EXPLORATIONS = (
    "--epsilon 0.05",
    "--epsilon 0.02 --clip_p 1",
    "--epsilon 0.005 --clip_p 1",
    "--squarecb --gamma_scale 1000",
)
LEARNING_RATES = 0.01, 0.03, 0.1, 0.3
TUNED = "--epsilon 0.005 --clip_p 1 -l 0.1"

_TRAFFIC = "rows=1000000,continuous=3,period=day,budgets=loose"
_ADS = f"advertisers:{_TRAFFIC},advertisers=500,resources="
SIZES = {
    "8 resources": f"features:{_TRAFFIC},resources=8",
    "5,000 items": f"{_ADS}5000",
    "50,000 items": f"{_ADS}50000",
}


def experiment_in(world: str, seed: int, policies: Sequence[str] = ()) -> Experiment:
    return Experiment(f"{WORLDS[world]}world={seed}", seed, policies)


def live_shares(world: str, seed: int) -> list[float]:
    experiment = experiment_in(world, seed, POLICIES)
    optimum = experiment.optimum
    return [profit / optimum for profit in experiment.live(3).values()]


def wabbit_share(settings: str, seed: int) -> float:
    """Vowpal Wabbit learns from the history and then goes live. It knows each item's name,
    attributes and revenue, and their products with the customer's features."""
    from vowpalwabbit import Workspace

    experiment, rng = experiment_in("no limits", seed), np.random.default_rng(seed)
    world, block, revenue = experiment.world, experiment.log.block, experiment.world.budgets.revenue
    items = [
        f"|name {name} |item {advertiser} {category} price:{price} revenue:{worth - 1.5:.2f}"
        for (name, advertiser, category, price), worth in zip(
            world.assortment.table.rows(), revenue, strict=True
        )
    ]
    lifts = np.einsum("rf,frc->rc", world.drivers(block.x), world.slopes[:, block.candidates])
    rates = (world.rates[0][block.type[:, None], block.candidates] * np.exp(lifts)).clip(max=1)
    learner, profit = Workspace(f"--cb_explore_adf -q ci -b 20 {settings} --quiet"), 0.0
    for row, customer in enumerate(experiment.log.frame.iter_rows(named=True)):
        terms = (f"{k}={x}" if isinstance(x, str) else f"{k}:{x}" for k, x in customer.items())
        listed = block.candidates[row].tolist()
        lines = learner.parse([f"shared |customer {' '.join(terms)}", *(items[k] for k in listed)])
        if row < world.start:
            place = listed.index(block.resource[row])
            chance, clicked = block.propensity[row], block.click[row]
        else:
            chances = np.array(learner.predict(lines))
            place = rng.choice(len(listed), p=chances / chances.sum())
            chance, clicked = chances[place], rng.random() < rates[row, place]
            profit += rates[row, place] * revenue[listed[place]]
        lines[1 + place].set_label_string(f"0:{-revenue[listed[place]] * clicked}:{chance}")
        learner.learn(lines)
        learner.finish_example(lines)
    learner.finish()
    return profit / experiment.optimum


class PairScores:
    """A user's model: expected revenue, from a logistic regression on the history."""

    def __init__(self, experiment: Experiment):
        log, start = experiment.log, experiment.world.start
        self._revenue = dict(zip(log.resources, experiment.world.budgets.revenue, strict=True))
        pairs = log.frame[:start].hstack(log.catalogue.table[log.block.resource[:start]])
        self._model = LogisticRegression(C=0.25).fit(self._inputs(pairs), log.block.click[:start])

    def __call__(self, pairs: pl.DataFrame) -> np.ndarray:
        revenue = pairs["resource"].replace_strict(self._revenue).to_numpy()
        return revenue * self._model.predict_proba(self._inputs(pairs))[:, 1]

    @staticmethod
    def _inputs(pairs: pl.DataFrame) -> sparse.csr_matrix:
        words = pairs.select("advertiser", "category", taste=pl.col("segment") + pl.col("category"))
        return FeatureHasher(2**12, input_type="string").transform(words.iter_rows())


def replayed(world: str, seed: int) -> list[dict[str, object]]:
    experiment = experiment_in(world, seed, ["ulwe", "uniform"])
    experiment.policies.append(Entry("scores", replay.Scores(PairScores(experiment))).resolve())
    report, live = experiment.replay(), experiment.live(10)
    against_even = {
        name: pair.verdict == side
        for pair in report.comparisons
        for side, name, other in (("a", pair.a, pair.b), ("b", pair.b, pair.a))
        if other == "uniform"
    }
    return [
        {
            "world": world,
            "policy": name,
            "error": profit.value / live[name] - 1,
            "half_width": (profit.high - profit.low) / 2 / live[name],
            "held": profit.low <= live[name] <= profit.high,
            "won": won,
        }
        for name, won in against_even.items()
        for profit in [report[name].profit]
    ]


def timed(scenario: str, seed: int) -> Usage:
    with tempfile.TemporaryDirectory() as folder:
        measure(folder, "simulate", scenario, "--output", "logs.parquet", "--seed", seed)
        items = ["--items", "items.csv"] if scenario.startswith("advertisers") else []
        words = "evaluate logs.parquet --budgets budgets.csv --policy ulwe"
        return measure(folder, *words.split(), *items)


def seeds_of(number: int, logs: int, first: int) -> range:
    return range(first + number * logs, first + (number + 1) * logs)


@click.group()
def main() -> None:
    pass


_first_seed = click.option("--first-seed", default=FIRST_SEED)


@main.command()
@click.option("--logs", default=20)
@_first_seed
def live(logs: int, first_seed: int) -> None:
    """Each policy's share of the true optimum."""
    lines = []
    for number, world in enumerate(WORLDS):
        shares = np.array(
            in_parallel(live_shares, product([world], seeds_of(number, logs, first_seed)))
        )
        lines.append([world, *(f"{x:.3f}" for x in (*shares.mean(axis=0), shares[:, 0].min()))])
    print_table("Share of the true optimum, live", ["world", *POLICIES, "ulwe's least"], lines)


@main.command()
@click.option("--logs", default=1)
def tune(logs: int) -> None:
    """Vowpal Wabbit's settings."""
    grid = [f"{explore} -l {rate}" for explore, rate in product(EXPLORATIONS, LEARNING_RATES)]
    shares = np.reshape(in_parallel(wabbit_share, product(grid, range(logs))), (len(grid), logs))
    lines = (
        [settings, f"{share:.3f}"]
        for settings, share in zip(grid, shares.mean(axis=1), strict=True)
    )
    print_table("Share of the true optimum, live", ["settings", "share"], lines)


@main.command()
@click.option("--logs", default=10)
@_first_seed
def wabbit(logs: int, first_seed: int) -> None:
    """`ulwe` beside Vowpal Wabbit, without limits."""
    seeds = seeds_of(0, logs, first_seed)
    ours = np.array(in_parallel(live_shares, product(["no limits"], seeds)))[:, 0]
    theirs = np.array(in_parallel(wabbit_share, product([TUNED], seeds)))
    line = [logs, f"{ours.mean():.3f}", f"{theirs.mean():.3f}", (ours > theirs).sum()]
    headers = ["logs", "ulwe", "Vowpal Wabbit", "ulwe ahead in"]
    print_table("Share of the true optimum, live", headers, [line])


@main.command()
@click.option("--logs", default=20)
@_first_seed
def replays(logs: int, first_seed: int) -> None:
    """Replay against live runs."""
    cases = [(x, seed) for k, x in enumerate(WORLDS) for seed in seeds_of(k, logs, first_seed)]
    rows = pl.DataFrame([row for rows in in_parallel(replayed, cases) for row in rows])
    table = rows.group_by("world", "policy", maintain_order=True).mean()
    lines = (
        [world, policy, f"{bias:+z.1%}", *(f"{x:.0%}" for x in shares)]
        for world, policy, bias, *shares in table.rows()
    )
    headers = ["world", "policy", "bias", "half-width", "profit held", "beats an even choice"]
    print_table("Replay against live runs", headers, lines)


@main.command()
@_first_seed
def scale(first_seed: int) -> None:
    """Time and memory of `evaluate` on a million requests."""
    for scenario in SIZES.values():  # so that compiling is not timed
        timed(scenario.replace("1000000", "30000"), first_seed)
    used = {name: timed(scenario, first_seed) for name, scenario in SIZES.items()}
    few = used["8 resources"].seconds
    lines = (
        [k, f"{x.seconds:.0f}", f"{x.seconds / few:.1f}", f"{x.peak:.2f}"] for k, x in used.items()
    )
    print_table("evaluate", ["log", "seconds", "over 8 resources", "peak GB"], lines)


if __name__ == "__main__":
    main()
