"""One policy's many runs, reduced to measures."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from replay.engine.loop import CLICKED, CLICKED_SQUARED, OMITTED, WEIGHT, WEIGHT_SQUARED
from replay.engine.totals import RunTotals
from replay.estimate.intervals import Statistic
from replay.report.results import SwitchSummary, Weights
from ulwe import Problem


@dataclass(frozen=True)
class Summary:
    """``runs`` are on the log as it is, or live. ``path_draws`` is revenue at each mark, in
    draws paired with those of ``revenue``, and ``switches`` has a row per replicate."""

    name: str
    by_resource: np.ndarray
    revenue: Statistic
    clicks: Statistic
    runs: Sequence[RunTotals]
    path_draws: np.ndarray
    switches: np.ndarray
    effective_sample_size: float
    weights: Weights | None

    def mean(self, part: str) -> np.ndarray:
        return mean_of(self.runs, part)


def stack(runs: Sequence[RunTotals], part: str) -> np.ndarray:
    return np.array([getattr(run, part) for run in runs])


def mean_of(runs: Sequence[RunTotals], part: str) -> np.ndarray:
    """The mean, taken so that equal values give that very value."""
    values = stack(runs, part)
    return values[0] + (values - values[0]).mean(axis=0)


def effective_size(total: float, squares: float) -> float:
    """(Σw)² / Σw²."""
    return float(total**2 / squares) if squares > 0 else 0.0


def summarise_replay(
    name: str,
    plain: Sequence[RunTotals],
    replicates: Sequence[RunTotals],
    problem: Problem,
    correct: bool,
    weights: Weights,
    click_rate: float,
) -> Summary:
    """A policy that reacts to the log exploits its noise, and does so again in each replicate.
    So 2 · estimate − mean(replicates) takes the optimism out. Where every run made the same
    offers there is none, and the estimate stays the estimator's textbook value.

    ``click_rate`` is the log's, which stands in for that of offers that it does not support.
    """
    first, second = stack(plain, "clicks"), stack(replicates, "clicks")
    most = np.where(problem.impressions, np.inf, problem.capacity)
    raw = by_resource = mean_of(plain, "clicks")
    correct &= any(not np.array_equal(plain[0].offers, run.offers) for run in [*plain, *replicates])
    if correct:
        by_resource = _corrected(raw, second, problem.revenue, most)
    sums, offered = mean_of(plain, "sums"), mean_of(plain, "offers").sum(axis=0) > 0
    typical_weight = sums[WEIGHT_SQUARED] / sums[WEIGHT] if sums[WEIGHT] else 1.0
    evidence = effective_size(sums[CLICKED], sums[CLICKED_SQUARED])

    biases = np.column_stack(
        [np.mean([_biases(run) for run in plain], axis=0), *map(_biases, replicates)]
    )
    # Resampling does not reach which rows rejection keeps, so it cannot judge these gaps.
    biases *= np.array([[click_rate], [1.0]]) * (weights.accepted_rows is None)

    def statistic(worth: np.ndarray) -> Statistic:
        value, draws = float(by_resource @ worth), second @ worth
        # No estimate is surer than one click, nor than one weighted click when clicks are few.
        click = worth.max(initial=0.0, where=offered)
        variance_floor = click**2 * (1 + typical_weight**2 / (1 + evidence))
        variance = draws.var(ddof=1) + variance_floor
        return Statistic(
            value=value,
            draws=draws,
            runs=(first - raw) @ worth,
            optimism=float(raw @ worth) - value,
            biases=biases * worth.mean(),
            variance_floor=variance_floor,
            skew=variance / max(value, np.sqrt(variance), 1e-300),
            ceiling=most[worth > 0] @ worth[worth > 0],
        )

    return Summary(
        name=name,
        by_resource=by_resource,
        revenue=statistic(problem.revenue),
        clicks=statistic(np.ones(len(most))),
        runs=plain,
        path_draws=stack(replicates, "revenue_at"),
        switches=stack(replicates, "switch"),
        effective_sample_size=effective_size(sums[WEIGHT], sums[WEIGHT_SQUARED]),
        weights=weights,
    )


def _biases(run: RunTotals) -> list[float]:
    return [run.offers.sum() - run.sums[WEIGHT], run.sums[OMITTED]]


def _corrected(
    raw: np.ndarray, replicates: np.ndarray, revenue: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """Each resource's clicks, once the total's optimism is shared out by how unsure each is.

    Correcting each alone would push some past 0 or their capacity, and holding those back would
    bias the total.
    """
    change = (raw - replicates.mean(axis=0)) @ revenue
    room = most - raw if change > 0 else np.maximum(raw, 0.0)
    share = np.minimum(replicates.std(axis=0), room)
    if share @ revenue <= 0:
        return raw
    return raw + np.sign(change) * np.minimum(share * abs(change) / (share @ revenue), room)


def summarise_live(name: str, runs: Sequence[RunTotals], problem: Problem) -> Summary:
    clicks = stack(runs, "clicks")
    return Summary(
        name=name,
        by_resource=mean_of(runs, "clicks"),
        revenue=mean_statistic(clicks @ problem.revenue),
        clicks=mean_statistic(clicks.sum(axis=1)),
        runs=runs,
        path_draws=_as_means(stack(runs, "revenue_at")),
        switches=stack(runs, "switch"),
        effective_sample_size=float(problem.horizon),
        weights=None,
    )


def mean_statistic(values: np.ndarray) -> Statistic:
    """The mean of independent runs."""
    return Statistic(float(values.mean()), _as_means(values))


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
    name, reason = None, "a surviving candidate's own plan would have earned very differently"
    if condition == 2:
        name = problem.resources[Counter(switched[switched[:, 1] == 2, 2]).most_common(1)[0][0]]
        reason = f"{name} was being used faster than planned"
    step = int(np.median(switched[:, 0]))
    return len(switched) / len(summary.switches), SwitchSummary(step, condition, name, reason)
