"""Which benchmark a report uses, and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from replay.engine.totals import prices_of
from replay.estimate.benchmark.by_type import Bracket
from replay.estimate.benchmark.sampled_plan import SampledPlan
from replay.estimate.diagnostics import is_measured
from replay.estimate.inference.intervals import Benchmark, Statistic
from replay.estimate.inference.replay_summary import reward_range
from replay.estimate.inference.summary import Summary, bounds_of, stack
from replay.estimate.study import Study, TaskResult
from replay.report.results import Estimate
from replay.utils.arguments import BenchmarkChoice, BenchmarkKind

_PRICE_STREAM, _NORMAL = 4, 1.96
_NO_MODEL = "No outcome model reads each row's features, so the benchmark goes by type."
_NO_BETTER = "The outcome model's best allocation is not shown to earn more than the best by type"


@dataclass(frozen=True)
class Benchmarks:
    """What regret is measured against. All but ``by_problem`` is about the first problem.

    Attributes:
        by_problem: The benchmark under each problem's limits.
        prices: Each limit's shadow price.
        progress: The share of the best profit by type that has come by each mark.
        path, path_draws: The benchmark's profit by each mark, and that in each replicate.
        by_features: The worth of the best allocation that the outcome model finds, used or not.
    """

    kind: BenchmarkKind
    by_problem: Sequence[Benchmark]
    prices: Sequence[Estimate]
    progress: np.ndarray
    path: np.ndarray
    path_draws: np.ndarray
    by_features: Estimate | None = None
    notes: Sequence[str] = ()

    @classmethod
    def along(
        cls,
        progress: np.ndarray,
        kind: BenchmarkKind,
        by_problem: Sequence[Benchmark],
        prices: Sequence[Estimate],
    ) -> "Benchmarks":
        """For a plan whose profit comes in the same shares in every replicate."""
        first = by_problem[0]
        paths = first.value * progress, np.outer(first.upper.draws, progress)
        return cls(kind, by_problem, prices, progress, *paths)


def choose_benchmarks(
    study: Study,
    plain: TaskResult,
    replicates: Sequence[TaskResult],
    by_features: Sequence[Summary],
    wanted: BenchmarkChoice,
) -> Benchmarks:
    """``by_features`` has the feature benchmark's runs for each problem, if there is a per-row
    model. The first problem decides the kind for all."""
    by_type = [
        _bracketed(study, bracket, [result.brackets[index] for result in replicates])
        for index, bracket in enumerate(plain.brackets)
    ]
    observed, (kind, notes) = plain.brackets[0], _kind_for(wanted, by_features, by_type[0])
    prices = price_ranges(observed.prices, [each.brackets[0].prices for each in replicates])
    if kind == "types":
        worth = by_features[0].profit if by_features else by_type[0].lower
        chosen = Benchmarks.along(observed.progress, "types", by_type, prices)
        return replace(chosen, by_features=worth.bounded(), notes=notes)
    first, path = by_features[0], by_features[0].mean("profit_at")
    if not study.problems[0].caps:
        booked = stack([each.runs[study.feature_cases.start] for each in replicates], "booked")
        prices = _feature_prices(study, first, booked)
    return Benchmarks(
        kind="features",
        by_problem=[Benchmark(each.profit, each.profit, each.profit) for each in by_features],
        prices=prices,
        progress=observed.progress,
        path=path + (first.profit.value - path[-1]) * observed.progress,
        path_draws=first.path_draws,
        by_features=first.profit.bounded(),
        notes=notes,
    )


def price_ranges(prices: np.ndarray, draws: Sequence[np.ndarray]) -> list[Estimate]:
    """Percentiles: a shadow price jumps between a few values, so its error is far from normal."""
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    ranges = np.column_stack([prices, np.minimum(low, prices), np.maximum(high, prices)])
    return [Estimate(*row) for row in ranges.tolist()]


def _kind_for(
    wanted: BenchmarkChoice, by_features: Sequence[Summary], by_type: Benchmark
) -> tuple[BenchmarkKind, list[str]]:
    """The kind to use, and a note where the features fall short."""
    if wanted == "types":
        return "types", []
    if not by_features:
        return "types", [_NO_MODEL] if wanted == "features" else []
    if _earns_more(by_features[0], by_type):
        return "features", []
    if wanted == "features":
        return "features", [f"{_NO_BETTER}, so regret may be too low. Try --benchmark types."]
    return "types", [f"{_NO_BETTER}, so the benchmark goes by type."]


def _earns_more(by_features: Summary, by_type: Benchmark) -> bool:
    """Whether it is shown to beat the plan by type on held-out rows, and is above its value."""
    gain = by_features.profit.minus(by_type.lower)
    # A standard error is enough. Where the two are close either serves, and the one by type would
    # flatter every policy if it is really the lower.
    shown = gain.value > max(gain.error, 1e-9)
    return shown and is_measured(by_features) and by_features.profit.value > by_type.value


def _feature_prices(study: Study, runs: Summary, replicates: np.ndarray) -> list[Estimate]:
    """``replicates`` is what the feature benchmark booked in each, shape (B, n, 4)."""
    plan = SampledPlan(study.replayer.tape, study.problems[0], study.evidence.totals)
    prices, rng = plan.prices(), np.random.default_rng([study.seed, _PRICE_STREAM])
    booked = runs.mean("booked")
    ranges = price_ranges(prices, [plan.prices_in(each, booked, rng) for each in replicates])
    # The replicates keep the model's shape. The outcomes at the margin may say that it is wrong.
    miss, error = plan.misses(prices)
    lows, highs = ((prices + miss + side * _NORMAL * error).clip(0).tolist() for side in (-1, 1))
    return [
        Estimate(each.value, min(each.low, low), max(each.high, high))
        for each, low, high in zip(ranges, lows, highs, strict=True)
    ]


def _bracketed(study: Study, observed: Bracket, replicates: list[Bracket]) -> Benchmark:
    problem, units = study.problems[0], study.replayer.tape.units or np.inf
    unlimited = np.full(len(problem.resources), np.inf)
    bounds = bounds_of(prices_of(problem).profit, unlimited, reward_range(study))[0], np.inf
    draws = np.array([each.values for each in replicates]).T
    upper, lower, guess = (
        Statistic(float(value), each, bounds=bounds, units=units)
        for value, each in zip(observed.values, draws, strict=True)
    )
    return Benchmark(guess, upper, lower)
