"""How much more the best allocation earns than the one that the outcome model finds.

The model's allocation is the best for its own predictions. The truth differs from those by errors
that average to 0, so it earns what is predicted, and an allocation that knew the errors would earn
more. That gap is found by drawing the errors, and planning again. To it comes what the allocation
leaves of its plan, since a run does not spend many small budgets to the last unit.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from replay.estimate.benchmark.sampled_plan import Parts, SampledPlan
from replay.estimate.outcomes.unlearnt import Unlearnt
from ulwe import Problem


class Headroom(NamedTuple):
    """The ``expected`` gap, and the ``most`` that it could be. ``prices`` has what each of those
    adds to the limits' ``planned`` prices, shape (2, m)."""

    expected: float
    most: float
    prices: np.ndarray
    planned: np.ndarray

    def above_run(self, problem: Problem, used: np.ndarray, made_up: float) -> "Headroom":
        """With the worth of what a run left unspent or gave beyond a floor, having ``used`` so much
        of each finite limit, less what its estimate has ``made_up`` for already. The plan pools
        periods and knows no caps, so under those not all of it may be had."""
        limits = problem.limit_table
        left = (self.planned[limits.finite] * (limits.total[limits.finite] - used)).clip(0)
        sure = 0.0 if problem.caps else left[limits.periods[limits.finite] == 1].sum()
        expected, most = (max(float(each) - max(made_up, 0.0), 0.0) for each in (sure, left.sum()))
        return self._replace(expected=self.expected + expected, most=self.most + most)


def headroom_of(plan: SampledPlan, unlearnt: Unlearnt) -> Headroom:
    steps, parts = unlearnt.steps, plan.parts_at(unlearnt.steps)
    found, prices = plan.best(steps, parts, plan.prices)
    draws, drawn = unlearnt.parts.items(), partial(_drawn, parts, unlearnt)
    expected, likely = plan.best(steps, drawn({name: each.likely for name, each in draws}), prices)
    most, highest = plan.best(steps, drawn({name: each.widest for name, each in draws}), likely)
    gap = max(expected - found, 0.0)
    if unlearnt.parts.keys() & unlearnt.further_parts:
        # The least spread in a rare outcome brings its price near 0, so that is left to the ends.
        earning = {name: x.likely for name, x in draws if name not in unlearnt.further_parts}
        likely = plan.best(steps, drawn(earning), prices)[1]
    return Headroom(gap, max(most - found, gap), np.array([likely, highest]) - prices, prices)


def _drawn(parts: Parts, unlearnt: Unlearnt, errors: dict[str, np.ndarray]) -> Parts:
    """Each step has one draw of each part's ``errors``, or its mirror image."""
    rng, owner, truths = np.random.default_rng(0), unlearnt.owner, {"further": parts.further.copy()}
    for name, draws in errors.items():
        draws = np.vstack([draws, -draws])
        own = rng.integers(len(draws), size=owner[-1] + 1)[owner], np.arange(len(owner))
        if name in unlearnt.further_parts:
            click, outcome = divmod(unlearnt.further_parts.index(name), parts.further.shape[-1])
            truths["further"][:, click, outcome] += draws[own]
        elif name == "rate":
            # Over their mean, so that a wide error on a rare value cannot raise its rate.
            factors = np.exp((draws * (1 - parts.rate)).clip(-20, 20))
            truths[name] = np.minimum(parts.rate * factors[own] / factors.mean(axis=0), 1.0)
        else:
            truths[name] = getattr(parts, name) + draws[own]
    return replace(parts, **truths)
