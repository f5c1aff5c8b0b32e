"""Which benchmark a report uses, and its figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from replay.engine.ledger import CLICKS, REWARD
from replay.engine.totals import prices_of
from replay.estimate.benchmark.by_type import Bracket, ByType
from replay.estimate.benchmark.sampled_plan import SampledPlan
from replay.estimate.diagnostics import is_measured
from replay.estimate.inference.intervals import Benchmark
from replay.estimate.results.replay_summary import reward_range
from replay.estimate.results.summary import Summary, bounds_of
from replay.estimate.study import Study
from replay.report.results import Estimate
from replay.utils.arguments import BenchmarkChoice, BenchmarkKind

_NORMAL = 1.96
# A catalogue's prices are slow to find, so their spread comes from only so many draws.
_DRAWS = 10
_NO_MODEL = "No outcome model reads each row's features, so the benchmark goes by type."
_NO_BETTER = "The outcome model's best allocation is not shown to earn more than the best by type"


@dataclass(frozen=True)
class Benchmarks:
    """What regret is measured against. All but ``by_problem`` is about the first problem.

    Attributes:
        by_problem: The benchmark under each problem's limits.
        prices: Each limit's shadow price, and the ends of its interval, shape (m, 3).
        progress: The share of the best profit by type that has come by each mark.
        path: The benchmark's profit by each mark.
        by_features: The worth of the best allocation that the outcome model finds, used or not.
    """

    kind: BenchmarkKind
    by_problem: Sequence[Benchmark]
    prices: np.ndarray
    progress: np.ndarray
    path: np.ndarray
    by_features: Estimate | None = None
    notes: Sequence[str] = ()


def choose_benchmarks(
    study: Study,
    table: ByType | None,
    brackets: Sequence[Bracket],
    by_features: Sequence[Summary],
    wanted: BenchmarkChoice,
) -> Benchmarks:
    """``by_features`` has the feature benchmark's runs for each problem, if there is a per-row
    model. The first problem decides the kind for all. A catalogue has no ``table``."""
    by_type = [_bracketed(study, each) for each in brackets]
    kind: BenchmarkKind
    kind, notes = _kind_for(wanted, by_features, by_type[0]) if table else ("features", [])
    problem, marks = study.problems[0], study.traffic.marks
    progress = brackets[0].progress if table else marks / marks[-1]
    if np.isinf(problem.limit_table.capacity).all():
        prices = np.zeros((len(problem.limit_table.capacity), 3))
    elif table and (kind == "types" or problem.caps):
        prices = price_ranges(brackets[0].prices, brackets[0].price_draws)
    else:
        prices = _feature_prices(study, table, by_features[0])
    worth = (by_features[0].profit if by_features else by_type[0].lower).bounded()
    if kind == "types":
        return Benchmarks(
            kind, by_type, prices, progress, by_type[0].value * progress, worth, notes
        )
    path = by_features[0].mean.profit_at
    path = path + (worth.value - path[-1]) * progress
    found = [Benchmark(each.profit, each.profit, each.profit) for each in by_features]
    return Benchmarks(kind, found, prices, progress, path, worth, notes)


def price_ranges(prices: np.ndarray, draws: ArrayLike) -> np.ndarray:
    """Percentiles: a shadow price jumps between a few values, so its error is far from normal."""
    low, high = np.quantile(np.array(draws), [0.025, 0.975], axis=0, method="weibull")
    return np.column_stack([prices, np.minimum(low, prices), np.maximum(high, prices)])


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


def _feature_prices(study: Study, table: ByType | None, found: Summary) -> np.ndarray:
    plan = SampledPlan(study.replayer.tape, study.problems[0], study.evidence.whole)
    prices, rng = plan.prices, np.random.default_rng(0)
    if table is None:
        spread = _NORMAL * np.sqrt(
            np.mean((plan.prices_by_luck(_DRAWS, rng) - prices) ** 2, axis=0)
        )
        draws = [(prices - spread).clip(0), prices + spread]
    else:
        usual, *resamples = table.means_in_resamples()
        draws = [plan.prices_in(usual, x, found.mean.offers, rng) for x in resamples]
    _, low, high = price_ranges(prices, draws).T
    # The draws keep the model's shape. The outcomes at the margin may say that it is wrong.
    miss, error = plan.misses()
    lowest, highest = ((prices + miss + side * _NORMAL * error).clip(0) for side in (-1, 1))
    return np.column_stack([prices, np.minimum(low, lowest), np.maximum(high, highest)])


def _bracketed(study: Study, bracket: Bracket) -> Benchmark:
    problem = study.problems[0]
    unlimited = np.full(len(problem.resources), np.inf)
    prices = prices_of(problem).profit
    bounds = bounds_of(prices, unlimited, reward_range(study))[0], np.inf
    # Where every limit is full in every resample, it is still no surer than one click.
    click = np.abs(prices[:, CLICKS] + prices[:, REWARD] * study.evidence.rewards.size).max()
    held = partial(replace, bounds=bounds, variance_floor=click**2)
    return Benchmark(held(bracket.guess), upper=held(bracket.upper), lower=held(bracket.lower))
