"""One policy's many runs, reduced to statistics."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from replay.engine.amounts import CLICKS, OFFERS, REWARD
from replay.engine.totals import RunTotals, mean_of, prices_of, prices_of_outcome
from replay.estimate.inference.statistic import Spread, Statistic
from replay.policies.named import NamedPolicy
from replay.policies.rules import RuleSet
from replay.report.policy_results import NEARLY_MET, SwitchSummary, Weights
from ulwe import Problem
from ulwe.outcomes import COST


@dataclass(frozen=True)
class Summary:
    """``booked`` has the ledger's amounts by resource, and ``mean`` is of the runs on the log as
    it is, or live. ``switches`` has a row for each replicate. ``by_segment`` splits the profit.
    ``limit_prices`` are the policy's own, in the columns of ``Meter``. ``short`` has by how much
    each run missed each floor. ``outcomes`` are the further ones but for the cost."""

    name: str
    booked: np.ndarray
    clicks: Statistic
    revenue: Statistic
    cost: Statistic
    profit: Statistic
    mean: RunTotals
    runs: int
    switches: np.ndarray
    effective_sample_size: float
    weights: Weights | None
    rules: RuleSet | None = None
    by_segment: Sequence[Statistic] = ()
    limit_prices: np.ndarray | None = None
    outcomes: Mapping[str, Statistic] = field(default_factory=dict)
    short: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))

    def misses(self, problem: Problem) -> list[int]:
        """The floors that it does not meet."""
        limits = problem.limit_table
        if not limits.has_floors:
            return []
        return np.flatnonzero(self.mean.short > NEARLY_MET * limits.total).tolist()

    def missed_names(self, problem: Problem) -> tuple[str, ...]:
        return tuple(problem.limit_at(index).name for index in self.misses(problem))


def reported_outcomes(problem: Problem) -> dict[str, int]:
    """Each one's index, by name. The cost is reported with the budgets' own."""
    return {each.name: k for k, each in enumerate(problem.outcomes) if each.name != COST}


def bounds_of(
    prices: np.ndarray, most_clicks: np.ndarray, rewards: tuple[float, float] | None
) -> tuple[float, float]:
    """The least and the most that a total with these ``prices`` (n, 4) can be. ``rewards`` are the
    extremes of a reward, or None if it is the click."""
    per_click, unlimited = prices[:, CLICKS], prices[:, OFFERS:]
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
    booked, mean = np.array([run.booked for run in runs]), mean_of(runs)
    unlimited = np.full(len(problem.resources), np.inf)
    clicks, revenue, cost, profit = (
        mean_statistic(np.tensordot(booked, prices), bounds_of(prices, unlimited, rewards))
        for prices in prices_of(problem)
    )
    return Summary(
        name=named.name,
        booked=mean.booked,
        clicks=clicks,
        revenue=revenue,
        cost=cost,
        profit=profit,
        mean=mean,
        runs=len(runs),
        switches=np.array([run.switch for run in runs]),
        effective_sample_size=float(problem.horizon),
        weights=None,
        rules=named.rules,
        outcomes={
            name: mean_statistic(
                np.tensordot(booked, prices_of_outcome(problem, k)), (0.0, math.inf)
            )
            for name, k in reported_outcomes(problem).items()
        },
        short=np.array([run.short for run in runs]),
    )


def mean_statistic(values: np.ndarray, bounds: tuple[float, float]) -> Statistic:
    """The mean of independent runs."""
    return Statistic(float(values.mean()), luck=Spread.of_mean(values), bounds=bounds)


def switch_of(summary: Summary, problem: Problem) -> tuple[float | None, SwitchSummary | None]:
    """The share of replicates that switched, and when and why they did."""
    if summary.switches.size == 0:
        return None, None
    steps, conditions, resources = summary.switches[summary.switches[:, 0] >= 0].T
    if len(steps) == 0:
        return 0.0, None
    condition = _commonest(conditions)
    name, reason = None, "its offers were earning more or less than its plan said"
    if condition == 2:
        reason = "more customers of one type had come than were forecast in all"
        if (resource := _commonest(resources[conditions == 2])) >= 0:
            name = problem.resources[resource]
            reason = f"{name} was being used faster than planned"
    switch = SwitchSummary(int(np.median(steps)), condition, name, reason)
    return len(steps) / len(summary.switches), switch


def _commonest(values: np.ndarray) -> int:
    return int(Counter(values).most_common(1)[0][0])
