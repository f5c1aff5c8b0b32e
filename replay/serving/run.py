"""A policy in a campaign: all that a server keeps in memory. It follows from the journal's events,
whether they happen now or are gone through again."""

import math
from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from replay.serving.account import Account, Sale
from replay.serving.campaign import Campaign
from replay.serving.customers import Features, Unseen, Values, Viewer, from_journal
from replay.serving.events import Choice, Outcome
from replay.serving.one_by_one import OneByOne
from replay.theta.single import SingleReader
from ulwe import Arrival
from ulwe.runtime.calling import Caller


class Waiting(NamedTuple):
    """An offer without an outcome. After a snapshot, its ``arrival`` is read again when needed."""

    time: int
    sale: Sale
    arrival: Arrival | None


class Asked(NamedTuple):
    """``shares`` has the probability of each resource, and lastly of no offer."""

    choice: Choice
    features: Features
    arrival: Arrival
    shares: list[float]
    ran_out: list[int] | None


class Run:
    """``policy`` has been started. ``look_up`` finds an earlier decision by its id."""

    def __init__(self, policy: Any, campaign: Campaign, look_up: Callable[[int], Choice]):
        self.policy, self.campaign, self._look_up = policy, campaign, look_up
        self._caller = Caller(policy)
        self._reader = SingleReader(campaign.theta)
        self.view = Viewer(campaign.theta)
        self._highest = campaign.theta.candidates.max(axis=2).tolist()
        rates = campaign.theta.candidates.mean(axis=2)
        self._expected = rates.tolist()
        self._paid = campaign.problem.tariff.paid_at(rates).tolist()
        self.account = Account(campaign)
        self.unseen = Unseen(campaign.theta)
        self.waiting: OrderedDict[int, Waiting] = OrderedDict()
        self.decisions, self.outcomes = 0, 0
        #: The last decision's time, and the fading count of recent arrivals.
        self.time, self.recent = campaign.start, 0.0
        self._size = len(campaign.theta.resources)
        #: Each resource's clicks, and its offers that no longer wait.
        self.clicks = [0] * self._size
        self.closed = [0] * self._size

    def ask(
        self, choice: Choice, values: Values, features: Features, barred: Sequence[int]
    ) -> Asked:
        """What the policy makes of a customer, who may not get the ``barred`` resources. The
        ``features`` are the view of the ``values``."""
        campaign, size = self.campaign, self._size
        encoded = self._reader.read(features)
        self._give_up_before(choice.time - campaign.wait)
        free, kept_back = self.account.free(choice.time)
        kept_back.update(barred)
        available = [False] * size
        ran_out = []
        for resource in range(size) if choice.eligible is None else choice.eligible:
            if resource in kept_back:
                ran_out.append(resource)
            else:
                available[resource] = True
        clock = campaign.clock_at(choice.time)
        crowding = campaign.crowding_at(choice.time, self._recent_at(choice.time))
        arrival = Arrival(
            step=choice.id,
            type=encoded.type,
            features=self._shown(values, features),
            remaining=free[:size],
            available=np.array(available),
            left=free[size:],
            vector=encoded.vector,
            context=encoded.context,
            clock=clock,
            crowding=crowding,
        )
        shares = self._with_exploration(self._caller.choose(arrival).tolist(), available)
        return Asked(choice, features, arrival, shares, ran_out or None)

    def _shown(self, values: Values, features: Features) -> Values:
        """A rule or a model reads the caller's own types, as it does those of a log."""
        return values if isinstance(self.policy, OneByOne) else features

    def _with_exploration(self, chosen: list[float], available: list[bool]) -> list[float]:
        explore, default = self.campaign.explore, self.campaign.problem.default_index
        scale = (1 - explore) / max(sum(compress(chosen, available)), 1.0)
        even = explore / max(sum(available), 1)
        shares = [
            x * scale + even if can else 0.0 for x, can in zip(chosen, available, strict=True)
        ]
        shares.append(0.0)
        if (rest := 1 - sum(shares)) > 1e-9:
            shares[default if default >= 0 and available[default] else -1] += rest
        return shares

    def decided(self, asked: Asked, resource: int, propensity: float, may_skip: bool) -> Choice:
        kind = asked.arrival.type
        rate = paid = 0.0
        if resource >= 0:
            rate = self._highest[kind][resource]
            if self.campaign.wait_is_given:
                rate = max(rate, self.clicks[resource] / (self.closed[resource] + 1))
            paid = self._paid[kind][resource]
        return asked.choice._replace(
            resource=resource,
            propensity=propensity,
            may_skip=may_skip,
            ran_out=asked.ran_out,
            clock=asked.arrival.clock,
            rate=rate,
            paid=paid,
        )

    def offer(self, choice: Choice, asked: Asked) -> list[str]:
        """Book a decision, and return the warnings on its customer."""
        if choice.resource >= 0:
            sale = self.sale(choice.id, choice.time, choice.resource, choice.rate)
            self.waiting[choice.id] = Waiting(choice.time, sale, asked.arrival)
            expected = self._expected[asked.arrival.type][choice.resource]
            self.account.offer(sale, choice.paid, expected)
        self.recent = self._recent_at(choice.time) + 1
        self.time = choice.time
        self.decisions = choice.id + 1
        return self.unseen.count(asked.features, choice.id)

    def tell(self, outcome: Outcome) -> None:
        self.outcomes = outcome.number + 1
        number = outcome.decision
        if outcome.cost is None and number in self.waiting:
            sale = self.waiting[number].sale
        else:
            choice = self._look_up(number)
            if choice.resource < 0:
                return
            sale = self.sale(number, choice.time, choice.resource, choice.rate)
            if outcome.cost is not None:
                self.account.pay(sale, outcome.cost - choice.paid)
        if outcome.click is not None:
            self.clicks[sale.resource] += bool(outcome.click)
            self.account.outcome(sale, bool(outcome.click))
        if outcome.click is not None and number in self.waiting:
            self._close(number, bool(outcome.click), outcome.reward or 0.0)

    def relive(self, event: Choice | Outcome) -> Choice | Outcome:
        """Go through an earlier event. It is returned with all that a journal keeps of it."""
        if isinstance(event, Outcome):
            if event.number != self.outcomes or not 0 <= event.decision < self.decisions:
                raise ValueError(f"outcome {event.number} is out of place")
            self.tell(event)
            return event
        if event.id != self.decisions or not -1 <= event.resource < self._size:
            raise ValueError(f"decision {event.id} is out of place")
        values = from_journal(event.features)
        asked = self.ask(event, values, self.view(values), event.ran_out or ())
        choice = self.decided(asked, event.resource, event.propensity, bool(event.may_skip))
        self.offer(choice, asked)
        return choice._replace(ran_out=event.ran_out)

    def sale(self, number: int, time: int, resource: int, rate: float) -> Sale:
        starts, prices = self.campaign.prices
        offer_cost, click_cost = prices[bisect_right(starts, number) - 1][resource]
        return Sale(resource, offer_cost, click_cost, rate, time, self.campaign.periods_at(time))

    def _recent_at(self, time: int) -> float:
        return self.recent * math.exp(min(self.time - time, 0) / self.campaign.memory)

    def _give_up_before(self, time: int) -> None:
        """An offer that is as old as that counts as not clicked."""
        while self.waiting and self.waiting[first := next(iter(self.waiting))].time <= time:
            self._close(first, False, 0.0)

    def _close(self, number: int, click: bool, reward: float) -> None:
        _, sale, arrival = self.waiting.pop(number)
        self.account.stop_waiting(sale)
        self.closed[sale.resource] += 1
        self._caller.learn(arrival or self._arrival_of(number), sale.resource, click, reward)

    def _arrival_of(self, number: int) -> Arrival:
        """As far as a bundled policy reads it."""
        choice = self._look_up(number)
        values = from_journal(choice.features)
        features = self.view(values)
        encoded = self._reader.read(features)
        return Arrival(
            step=number,
            type=encoded.type,
            features=self._shown(values, features),
            remaining=np.zeros(self._size),
            available=np.ones(self._size, bool),
            left=np.zeros(0),
            vector=encoded.vector,
            context=encoded.context,
            clock=choice.clock,
        )
