"""Each policy's distance from the benchmark: at the end, over time, and in a sweep."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from replay.estimate.inference.regret import Benchmark, BestByType, Optimum
from replay.estimate.results import verdicts
from replay.estimate.results.analysis import Analysis
from replay.estimate.results.spending import spend_of
from replay.estimate.results.summary import Summary
from replay.report.answer import MAX_UNSERVED
from replay.report.policy_results import Estimate, PolicyResult
from replay.report.results import SweepPoint
from replay.utils.errors import Notice
from replay.utils.findings import touched_by
from replay.utils.phrases import listed
from ulwe import Problem


class Regrets:
    """Every policy that meets the floors, and whose figures stand after these ``warnings``, is an
    allocation that the optimum cannot fall short of. That holds under wider limits than its own
    too."""

    def __init__(self, analysis: Analysis, warnings: Sequence[Notice]):
        self._analysis = analysis
        losses = verdicts.has_losses(analysis.problem, analysis.rewards)
        # Under losses, an arrival that is turned away escapes one on paper only.
        most_unserved = MAX_UNSERVED if losses and analysis.default is None else math.inf
        cases = [(each, 0) for each in (*analysis.summaries, *filter(None, [analysis.default]))]
        cases += [(each.summary, each.problem) for each in analysis.sweep]
        sound = {
            summary.name: (summary.profit, problem)
            for summary, problem in cases
            if not touched_by(warnings, summary.name)
            and not summary.misses(analysis.problem)
            and verdicts.unserved_share(summary) <= most_unserved
        }
        by_problem = [
            benchmark.among([profit for profit, own in sound.values() if self._fits(own, index)])
            for index, benchmark in enumerate(analysis.benchmarks.by_problem)
        ]
        self.is_floor = any(each.is_floor for each in by_problem)
        self._by_problem = [self._in_step(by_problem, index) for index in range(len(by_problem))]
        self.benchmark = self._by_problem[0]

    def _fits(self, narrow: int, wide: int) -> bool:
        """Whether what keeps the limits of one problem keeps those of another."""
        capacities = self._analysis.capacities
        return narrow == wide or bool((capacities[narrow] <= capacities[wide]).all())

    def _in_step(self, by_problem: Sequence[Benchmark], index: int) -> Benchmark:
        """Wider limits never lower the optimum, and all are floors if one is."""
        own = by_problem[index]
        if isinstance(own, BestByType):
            return own
        narrower = (each for k, each in enumerate(by_problem) if self._fits(k, index))
        return replace(own, least=max(each.value for each in narrower), is_floor=self.is_floor)

    def prices(self) -> np.ndarray:
        """The shadow prices with their intervals, shape (m, 3). None passes the most that a unit
        could earn. If the benchmark is only a floor, a better allocation would find more to do with
        each limit, so the interval reaches that far, and a minimum's has no lower end."""
        analysis, limits = self._analysis, self._analysis.problem.limit_table
        value, low, high = analysis.benchmarks.prices.T
        most = _most_per_unit(analysis.problem, analysis.rewards is not None)
        high = np.maximum(most if self.is_floor else np.minimum(high, most), value)
        low = np.where(limits.is_floor & self.is_floor, -np.inf, low)
        return limits.signed(np.array([value, low, high])).T

    def sweep(self) -> Iterator[SweepPoint]:
        for swept, summary, problem in self._analysis.sweep:
            benchmark = self._by_problem[problem]
            yield SweepPoint(
                parameter=swept.parameter,
                value=swept.value,
                policy=swept.policy,
                revenue=summary.revenue.bounded(),
                regret=benchmark.regret(summary.profit),
                competitive_ratio=benchmark.ratio(summary.profit),
                benchmark=benchmark.estimate(),
                cost=summary.cost.bounded(),
                profit=summary.profit.bounded(),
                lift=verdicts.lift_of(summary, self._analysis.default),
                spend=spend_of(summary, self._analysis.problem),
                misses=summary.missed_names(self._analysis.problem),
            )

    def over_time(self, summary: Summary, final: Estimate) -> np.ndarray:
        """The value and its band by each mark, shape (3, marks). They end at the ``final`` figures.

        What a policy uses of a limit counts against it at once, at the shadow price. Otherwise one
        that spends early would seem to be ahead of the best allocation.
        """
        best, marks, run = self._analysis.benchmarks, self._analysis.marks, summary.mean
        regret = best.path - run.profit_at
        if best.rent is not None:
            prices = best.prices[self._analysis.problem.limit_table.finite, 0]
            regret += run.used_at @ prices - best.rent
        regret += (final.value - regret[-1]) * best.progress
        if best.rent is not None:
            # Against the optimum, no stretch can win back what an earlier one lost.
            rising = np.maximum.accumulate(regret) + np.minimum.accumulate(regret[::-1])[::-1]
            regret = np.append((rising[:-1] / 2).clip(0, final.value), final.value)
        # The variance of a running total grows with its steps.
        growth = np.sqrt(marks / marks[-1])
        band = [regret + (end - final.value) * growth for end in (final.low, final.high)]
        return np.array([regret, *band]).clip(-np.inf if best.rent is None else 0.0)

    def notes(self, policies: Sequence[PolicyResult]) -> Iterator[str]:
        yield from self._analysis.benchmarks.notes
        if isinstance(self.benchmark, Optimum):
            if self.is_floor and not self._analysis.benchmarks.by_problem[0].is_floor:
                yield (
                    "The benchmark is only a floor, since a policy earns more than the outcome "
                    "model can explain."
                )
            return
        ratios = {policy.name: policy.competitive_ratio for policy in policies}
        if names := [
            k for k, each in ratios.items() if each.value > 1.005 and each.high < math.inf
        ]:
            yield (
                f"The competitive ratio is above 1 for {listed(names)}. The benchmark is the best "
                "fixed allocation by type, so a policy can pass it by chance or by reading finer "
                "features."
            )


def _most_per_unit(problem: Problem, has_rewards: bool) -> np.ndarray:
    """What a unit of each limit earns if every offer is clicked. It has no bound with amounts,
    costs or losses, nor where the unit may also go toward a floor."""
    limits = problem.limit_table
    if has_rewards or limits.has_floors or problem.has_costs or problem.revenue.min() < 0:
        return np.full(len(limits.capacity), np.inf)
    most, use = np.zeros(len(limits.capacity)), limits.per_offer + limits.per_click
    earned = problem.revenue[limits.resource]
    np.maximum.at(most, limits.limit, earned / use.clip(1e-300))
    most[limits.limit[limits.outcome >= 0]] = np.inf
    return most
