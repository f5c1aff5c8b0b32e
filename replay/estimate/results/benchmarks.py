"""Which benchmark a report uses, and its figures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np
from numpy.typing import ArrayLike

from replay.engine.amounts import CLICKS, REWARD
from replay.engine.totals import prices_of
from replay.estimate.benchmark.by_type import Bracket, ByType
from replay.estimate.benchmark.headroom import Headroom
from replay.estimate.benchmark.sampled_plan import SampledPlan
from replay.estimate.diagnostics import is_measured
from replay.estimate.inference.optimism import most_of
from replay.estimate.inference.regret import Benchmark, BestByType, Optimum
from replay.estimate.outcomes.choice import FEWEST
from replay.estimate.outcomes.drift import moves_apart
from replay.estimate.results.replay_summary import reward_range
from replay.estimate.results.summary import Summary, bounds_of
from replay.estimate.study import Study
from replay.report.policy_results import Estimate
from replay.utils.arguments import BenchmarkChoice, BenchmarkKind
from ulwe import Problem

_NORMAL = 1.96
# A catalogue's prices are slow to find, so their spread comes from only so many draws.
_DRAWS = 10
_MAY_BE_PASSED = "A policy that reads the features could earn more than the benchmark by type."


@dataclass(frozen=True)
class Benchmarks:
    """What regret is measured against. All but ``by_problem`` is about the first problem.

    Attributes:
        by_problem: The benchmark under each problem's limits.
        prices: Each limit's shadow price, and the ends of its interval, shape (m, 3).
        progress: The share of the best profit by type that has come by each mark.
        path: The benchmark's profit by each mark.
        rent: What it has used of the limits by each mark, at those prices. None where regret over
            time takes no account of them.
        found: The worth of the best allocation that the outcome model finds.
        from_table: Whether the benchmark's value is that of the plan by type.
    """

    kind: BenchmarkKind
    by_problem: Sequence[Benchmark]
    prices: np.ndarray
    progress: np.ndarray
    path: np.ndarray
    rent: np.ndarray | None = None
    found: Estimate | None = None
    notes: Sequence[str] = ()
    from_table: bool = False


def choose_benchmarks(
    study: Study,
    table: ByType | None,
    brackets: Sequence[Bracket],
    by_features: Sequence[Summary],
    wanted: BenchmarkChoice,
) -> Benchmarks:
    """``by_features`` has the feature benchmark's runs for each problem, if there is a per-row
    model. A catalogue has no ``table``."""
    problem, marks, model = study.problems[0], study.traffic.marks, study.model
    by_type = [_bracketed(study, each) for each in brackets]
    progress = brackets[0].progress if table else marks / marks[-1]
    found = (by_features[0].profit if by_features else by_type[0].lower).bounded()
    if wanted == "types":
        prices, path = _prices(study, table, brackets, []), by_type[0].value * progress
        notes = [_MAY_BE_PASSED] if model.tested or model.unread else []
        return Benchmarks("types", by_type, prices, progress, path, None, found, notes, True)

    cause = _why_only_a_floor(study)
    headroom = list(study.headroom)
    for index, (each, runs) in enumerate(zip(study.headroom, by_features, strict=False)):
        made_up = runs.profit.value - runs.mean.profit_at[-1]
        headroom[index] = each.above_run(study.problems[index], runs.mean.used_at[-1], made_up)
    optima = [
        _optimum(*each, cause is not None, study, study.problems[index])
        for index, each in enumerate(zip_longest(by_type, by_features, headroom))
    ]
    prices = _prices(study, table, brackets, by_features)
    if study.headroom and not cause:
        prices = _moved(prices, study.headroom[0].prices)
    prices = problem.limit_table.signed(prices.T).T
    if by_features:
        run = by_features[0].mean
        path, rent = run.profit_at, run.used_at @ prices[problem.limit_table.finite, 0]
    else:
        path, rent = by_type[0].value * progress, brackets[0].rent
    kind: BenchmarkKind = "features" if model.tested or by_features else "types"
    notes = [f"The benchmark is only a floor, since {cause}."] if cause else []
    return Benchmarks(kind, optima, prices, progress, path, rent, found, notes, not by_features)


def _why_only_a_floor(study: Study) -> str | None:
    model = study.model
    if model.unread:
        return "the outcome model was told to go by type, and the features may say more"
    if model.tested and not study.headroom:
        if model.events < FEWEST:
            return "the log has too few outcomes to show what the features could add"
        if set(model.kinds.values()) - {"linear"}:
            return "the outcome model is not the polynomial one, whose errors can be sized"
        return "the outcomes follow patterns that the outcome model lacks"
    if moves_apart(study.evidence.totals):
        return "the resources' rates move apart over time, which an allocation could follow"
    return None


def _ceiling(study: Study, problem: Problem) -> float:
    """What the limits let any allocation earn, at any rates."""
    return bounds_of(prices_of(problem).profit, most_of(problem, "clicks"), reward_range(study))[1]


def _optimum(
    by_type: BestByType | None,
    found: Summary | None,
    headroom: Headroom | None,
    is_floor: bool,
    study: Study,
    problem: Problem,
) -> Optimum:
    """From the allocation that the outcome model finds, or without one from the table."""
    allocations = [by_type.lower] if by_type else []
    expected, most = (0.0, 0.0) if is_floor or not headroom else headroom[:2]
    if found is None:
        assert by_type is not None
        above = math.hypot(max(by_type.upper.value - by_type.value, 0.0), most)
        return Optimum(by_type.guess, above, allocations, is_floor)
    if (is_measured(found) and not found.misses(problem)) or not allocations:
        allocations.append(found.profit)
    ceiling = _ceiling(study, problem)
    guess = replace(
        found.profit,
        value=min(found.profit.value + expected, ceiling),
        bounds=(found.profit.bounds[0], ceiling),
    )
    return Optimum(guess, most - expected, allocations, is_floor)


def _prices(
    study: Study, table: ByType | None, brackets: Sequence[Bracket], by_features: Sequence[Summary]
) -> np.ndarray:
    problem = study.problems[0]
    if np.isinf(problem.limit_table.capacity).all():
        return np.zeros((len(problem.limit_table.capacity), 3))
    if table and (problem.caps or not by_features):
        return price_ranges(brackets[0].prices, brackets[0].price_draws)
    return _feature_prices(study, table, by_features[0])


def _moved(prices: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """By the ``Headroom``'s changes. The interval reaches from none of them to the largest."""
    value, low, high = prices.T
    ends = low + changes.min(axis=0).clip(max=0), high + changes.max(axis=0).clip(0)
    return np.column_stack([value + changes[0], *ends])


def price_ranges(prices: np.ndarray, draws: ArrayLike) -> np.ndarray:
    """Percentiles: a shadow price jumps between a few values, so its error is far from normal."""
    low, high = np.quantile(np.array(draws), [0.025, 0.975], axis=0, method="weibull")
    return np.column_stack([prices, np.minimum(low, prices), np.maximum(high, prices)])


def _feature_prices(study: Study, table: ByType | None, found: Summary) -> np.ndarray:
    plan = SampledPlan(study.replayer.tape, study.problems[0], study.evidence)
    prices, rng = plan.prices, np.random.default_rng(0)
    if table is None:
        spread = _NORMAL * np.sqrt(
            np.mean((plan.prices_by_luck(_DRAWS, rng) - prices) ** 2, axis=0)
        )
        draws = [prices - spread, prices + spread]
        if (study.problems[0].limit_table.outcome >= 0).any():
            # The model's plan dodges a limit on an outcome by detail that may be only noise.
            flat = plan.prices_by_luck(2 * _DRAWS, rng, flat=True)
            draws += [np.min(flat, axis=0), np.max(flat, axis=0)]
    else:
        usual, *resamples = table.means_in_resamples()
        draws = [plan.prices_in(usual, x, found.mean.offers, rng) for x in resamples]
    _, low, high = price_ranges(prices, draws).T
    # The draws keep the model's shape. The outcomes at the margin may say that it is wrong.
    miss, error = plan.misses()
    lowest, highest = (prices + miss + side * _NORMAL * error for side in (-1, 1))
    return np.column_stack([prices, np.minimum(low, lowest), np.maximum(high, highest)])


def _bracketed(study: Study, bracket: Bracket) -> BestByType:
    problem = study.problems[0]
    unlimited = np.full(len(problem.resources), np.inf)
    prices = prices_of(problem).profit
    bounds = bounds_of(prices, unlimited, reward_range(study))[0], np.inf
    # Where every limit is full in every resample, it is still no surer than one click.
    click = np.abs(prices[:, CLICKS] + prices[:, REWARD] * study.evidence.rewards.size).max()
    held = partial(replace, bounds=bounds, variance_floor=click**2)
    return BestByType(held(bracket.guess), upper=held(bracket.upper), lower=held(bracket.lower))
