"""What one run of one policy leaves behind, whether it was replayed or live."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from replay.engine.amounts import CLICKS, FURTHER, OFFERS, REWARD, columns_of
from replay.engine.influence import Influence
from replay.engine.ledger import Held, Matches
from ulwe import Problem
from ulwe.algorithm.unified import Unified
from ulwe.profit import EVERY, cost_of, profit_of

Averaged = TypeVar("Averaged")
_ABSENT = partial(np.zeros, 0)


class Prices(NamedTuple):
    """What each booked amount counts for in each of a report's totals; all have shape (n, 4)."""

    clicks: np.ndarray
    revenue: np.ndarray
    cost: np.ndarray
    profit: np.ndarray


def prices_of(problem: Problem) -> Prices:
    tariff = problem.tariff
    units = np.eye(columns_of(problem))[..., None].repeat(len(problem.resources), axis=2)
    clicks, reward, offers = units[CLICKS], units[REWARD], units[OFFERS]
    paid = np.tensordot(tariff.charges, units[FURTHER:], 1)
    cost = cost_of(tariff, EVERY, clicks, offers, paid)
    profit = profit_of(tariff, EVERY, reward, clicks, offers, paid)
    return Prices(clicks.T, (profit + cost).T, cost.T, profit.T)


def prices_of_outcome(problem: Problem, outcome: int) -> np.ndarray:
    """Those for the total of one further outcome."""
    return np.tile(np.eye(columns_of(problem))[FURTHER + outcome], (len(problem.resources), 1))


def use_by(booked: np.ndarray, problem: Problem) -> np.ndarray:
    """What amounts of shape (..., n, 4) take from each limit, shape (..., m)."""
    return problem.limit_table.use(booked[..., OFFERS], booked[..., CLICKS], booked[..., FURTHER:])


@dataclass(frozen=True)
class RunTotals:
    """Arrays only, so that it can be saved without pickle. One that does not apply is empty.

    Attributes:
        booked: The ledger's amounts by resource, shape (n, 4).
        profit_at: Profit up to each mark, shape (marks,).
        offers: What the policy asked for, by type and resource, shape (L, n).
        used_at: Each finite limit's use up to each mark, over all its periods.
        ran_out: In how many periods each limit ran out, shape (m,).
        short: By how much each floor was missed, in all its periods, shape (m,).
        unserved: The share of arrivals that were offered nothing, before the default.
        switch: (step, condition, resource) with -1 for none; empty if the policy never can.
        surviving: The share of Θ's candidates alive at each mark, shape (marks,).
        unlogged, by_segment, matches, held, influence: As the ``Ledger`` keeps them.
    """

    booked: np.ndarray
    profit_at: np.ndarray
    offers: np.ndarray
    used_at: np.ndarray
    ran_out: np.ndarray
    short: np.ndarray
    unserved: np.ndarray
    switch: np.ndarray = field(default_factory=_ABSENT)
    surviving: np.ndarray = field(default_factory=_ABSENT)
    unlogged: np.ndarray = field(default_factory=_ABSENT)
    by_segment: np.ndarray = field(default_factory=_ABSENT)
    matches: Matches = field(default_factory=Matches.none)
    held: Held = field(default_factory=Held.nothing)
    influence: Influence = field(default_factory=Influence.zeros)

    @property
    def logged_offers(self) -> float:
        """The offers that the weights should add up to."""
        return float(self.offers.sum() - self.unlogged.sum())

    def with_switch_of(self, policy: object, marks: np.ndarray, pace: float = 1.0) -> "RunTotals":
        """Add ULwE's switch and removals. The policy took ``pace`` steps per arrival."""
        if not isinstance(policy, Unified):
            return self
        run, removed = self, np.sort(policy.removed_at, axis=None)
        if len(removed):
            run = replace(run, surviving=1 - (removed / pace).searchsorted(marks) / len(removed))
        if not policy.could_switch:
            return run
        if (switch := policy.switch) is None:
            return replace(run, switch=np.full(3, -1))
        resource = -1 if switch.resource is None else switch.resource
        return replace(run, switch=np.array([int(switch.step / pace), switch.condition, resource]))


def mean_of(items: Sequence[Averaged]) -> Averaged:
    """The mean of arrays, or of each array in dataclasses of them. Equal values give that very
    value."""
    first: Any = items[0]
    if not is_dataclass(first):
        return first + sum(each - first for each in items[1:]) / len(items)
    means = {x.name: mean_of([getattr(each, x.name) for each in items]) for x in fields(first)}
    return replace(first, **means)  # type: ignore[return-value,type-var]
