"""One policy's many runs, reduced to statistics."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from replay.engine.ledger import CLICKS, OFFERS, PAID, REWARD
from replay.engine.totals import RunTotals, prices_of
from replay.estimate.inference.intervals import Statistic
from replay.policies.named import NamedPolicy
from replay.policies.rules import RuleSet
from replay.report.results import SwitchSummary, Weights
from ulwe import Problem


@dataclass(frozen=True)
class Summary:
    """``booked`` has the ledger's amounts by resource, and ``runs`` are on the log as it is,
    or live. ``path_draws`` is profit at each mark, in draws paired with those of ``profit``, and
    ``switches`` has a row per replicate. ``by_segment`` splits the profit."""

    name: str
    booked: np.ndarray
    clicks: Statistic
    revenue: Statistic
    cost: Statistic
    profit: Statistic
    runs: Sequence[RunTotals]
    path_draws: np.ndarray
    switches: np.ndarray
    effective_sample_size: float
    weights: Weights | None
    rules: RuleSet | None = None
    by_segment: Sequence[Statistic] = ()

    def mean(self, part: str) -> np.ndarray:
        return mean_of(self.runs, part)


def stack(runs: Sequence[RunTotals], part: str) -> np.ndarray:
    return np.array([getattr(run, part) for run in runs])


def mean_of(runs: Sequence[RunTotals], part: str) -> np.ndarray:
    """The mean, taken so that equal values give that very value."""
    values = stack(runs, part)
    return values[0] + (values - values[0]).mean(axis=0)


def bounds_of(
    prices: np.ndarray, most_clicks: np.ndarray, rewards: tuple[float, float] | None
) -> tuple[float, float]:
    """The least and the most that a total with these ``prices`` (n, 4) can be. ``rewards`` are the
    extremes of a reward, or None if it is the click."""
    per_click, unlimited = prices[:, CLICKS], prices[:, [OFFERS, PAID]]
    if rewards is None:
        per_click = per_click + prices[:, REWARD]
    else:
        unlimited = np.append(unlimited, np.outer(prices[:, REWARD], rewards))
    least, most = (float(most_clicks[on] @ per_click[on]) for on in (per_click < 0, per_click > 0))
    return -math.inf if unlimited.min() < 0 else least, math.inf if unlimited.max() > 0 else most


def summarise_live(
    named: NamedPolicy,
    runs: Sequence[RunTotals],
    problem: Problem,
    rewards: tuple[float, float] | None,
) -> Summary:
    booked, unlimited = stack(runs, "booked"), np.full(len(problem.resources), np.inf)
    clicks, revenue, cost, profit = (
        mean_statistic(np.tensordot(booked, prices), bounds_of(prices, unlimited, rewards))
        for prices in prices_of(problem)
    )
    return Summary(
        name=named.name,
        booked=mean_of(runs, "booked"),
        clicks=clicks,
        revenue=revenue,
        cost=cost,
        profit=profit,
        runs=runs,
        path_draws=_as_means(stack(runs, "profit_at")),
        switches=stack(runs, "switch"),
        effective_sample_size=float(problem.horizon),
        weights=None,
        rules=named.rules,
    )


def mean_statistic(values: np.ndarray, bounds: tuple[float, float]) -> Statistic:
    """The mean of independent runs."""
    return Statistic(float(values.mean()), _as_means(values), bounds=bounds)


def _as_means(values: np.ndarray) -> np.ndarray:
    """Pull runs toward their mean until they vary as that mean does."""
    return values.mean(axis=0) + (values - values.mean(axis=0)) / np.sqrt(len(values))


def switch_of(summary: Summary, problem: Problem) -> tuple[float | None, SwitchSummary | None]:
    """The share of replicates that switched, and when and why they did."""
    if summary.switches.size == 0:
        return None, None
    switched = summary.switches[summary.switches[:, 0] >= 0]
    if len(switched) == 0:
        return 0.0, None
    condition = int(Counter(switched[:, 1]).most_common(1)[0][0])
    name, reason = None, "its offers were earning more or less than its plan said"
    if condition == 2:
        resource = Counter(switched[switched[:, 1] == 2, 2]).most_common(1)[0][0]
        name, reason = None, "more customers of one type had come than were forecast in all"
        if resource >= 0:
            name = problem.resources[resource]
            reason = f"{name} was being used faster than planned"
    step = int(np.median(switched[:, 0]))
    return len(switched) / len(summary.switches), SwitchSummary(step, condition, name, reason)
