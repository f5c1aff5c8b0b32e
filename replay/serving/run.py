"""A policy in a campaign: all that a server keeps in memory. It follows from the journal's events,
whether they happen now or are gone through again."""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from replay.serving.account import Account, Sale
from replay.serving.campaign import Campaign
from replay.serving.click_chances import Chances, ClickChances
from replay.serving.customers import OF_PAIRS, Features, Unseen, Values, Viewer, from_journal
from replay.serving.events import Choice, Outcome
from replay.serving.one_by_one import OneByOne
from replay.serving.unsettled import Open, Unsettled
from replay.theta.single import SingleReader
from ulwe import Arrival
from ulwe.outcomes import COST
from ulwe.runtime.calling import Caller
from ulwe.runtime.compiled import CompiledPolicy


class Waiting(NamedTuple):
    """An offer without an outcome. After a snapshot, or where it is large, its ``arrival`` is read
    again when needed."""

    time: int
    sale: Sale
    arrival: Arrival | None


class Asked(NamedTuple):
    """``shares`` has the probability of each of the ``candidates``, and lastly of no offer."""

    choice: Choice
    features: Features
    arrival: Arrival
    candidates: Sequence[int]
    shares: list[float]
    ran_out: list[int] | None


class Run:
    """``policy`` has been started. ``look_up`` finds an earlier decision by its id."""

    def __init__(self, policy: Any, campaign: Campaign, look_up: Callable[[int], Choice]):
        self.policy, self.campaign, self._look_up = policy, campaign, look_up
        self._caller = Caller(policy)
        self._reader = SingleReader(campaign.theta)
        self.view = Viewer(campaign.theta)
        self._chances = ClickChances(campaign)
        self.account = Account(campaign)
        self.unseen = Unseen(campaign.theta)
        self.waiting: OrderedDict[int, Waiting] = OrderedDict()
        self.unsettled = Unsettled()
        self._weighed = {campaign.theta.outcomes[k]: k for k in campaign.problem.weighed}
        self.decisions, self.outcomes = 0, 0
        #: The last decision's time, and the fading count of recent arrivals.
        self.time, self.recent = campaign.start, 0.0
        self._size = len(campaign.resources)
        #: Each resource's clicks, and its offers that no longer wait.
        self.clicks = [0] * self._size
        self.closed = [0] * self._size

    def ask(
        self, choice: Choice, values: Values, features: Features, barred: Sequence[int]
    ) -> Asked:
        """What the policy makes of a customer, who may not get the ``barred`` resources. The
        ``features`` are the view of the ``values``."""
        campaign, candidates = self.campaign, self._candidates(choice)
        self._give_up_before(choice.time - campaign.wait)
        free, kept_back = self.account.free(choice.time, candidates)
        kept_back.update(barred)
        is_open = [resource not in kept_back for resource in candidates]
        paced = choice._replace(clock=campaign.clock_at(choice.time))
        crowding = campaign.crowding_at(choice.time, self._recent_at(choice.time))
        arrival = self._arrival(paced, values, features, free, is_open, crowding)
        chosen = self._caller.choose(arrival)
        chosen = chosen if len(candidates) == self._size else chosen[candidates]
        shares = self._with_exploration(chosen.tolist(), candidates, is_open)
        ran_out = (
            [resource for resource in candidates if resource in kept_back] if kept_back else None
        )
        return Asked(choice, features, arrival, candidates, shares, ran_out or None)

    def _candidates(self, choice: Choice) -> Sequence[int]:
        return (
            range(len(self.campaign.theta.resources))
            if choice.eligible is None
            else choice.eligible
        )

    def _arrival(
        self,
        choice: Choice,
        values: Values,
        features: Features,
        free: np.ndarray,
        is_open: list[bool],
        crowding: float | None = None,
    ) -> Arrival:
        """A rule or a model reads the caller's own types, as it does those of a log."""
        encoded, size, listed = self._reader.read(features), self._size, None
        available = np.array(is_open, bool)
        if len(is_open) < size:
            listed, available = np.array(self._candidates(choice), int), np.zeros(size, bool)
            available[listed] = is_open
        return Arrival(
            step=choice.id,
            type=encoded.type,
            features=values if isinstance(self.policy, OneByOne) else features,
            remaining=free[:size],
            available=available,
            left=free[size:],
            vector=encoded.vector,
            context=encoded.context,
            clock=choice.clock,
            crowding=crowding,
            candidates=listed,
            pairs=self._reader.read_pairs(values.get(OF_PAIRS, {}), len(is_open)),
        )

    def _with_exploration(
        self, chosen: list[float], candidates: Sequence[int], is_open: list[bool]
    ) -> list[float]:
        explore, default = self.campaign.explore, self.campaign.problem.default_index
        scale = (1 - explore) / max(sum(compress(chosen, is_open)), 1.0)
        even = explore / max(sum(is_open), 1)
        shares = [x * scale + even if can else 0.0 for x, can in zip(chosen, is_open, strict=True)]
        shares.append(0.0)
        if (rest := 1 - sum(shares)) > 1e-9:
            shares[
                candidates.index(default) if default in compress(candidates, is_open) else -1
            ] += rest
        return shares

    def decided(self, asked: Asked, resource: int, propensity: float, may_skip: bool) -> Choice:
        rate = paid = 0.0
        if resource >= 0:
            chances = self._chances.of(asked.arrival, resource)
            rate, paid = (
                chances.high,
                self._expected(asked.arrival, resource, chances).get(COST, 0.0),
            )
            if self.campaign.wait_is_given:
                rate = max(rate, self.clicks[resource] / (self.closed[resource] + 1))
        return asked.choice._replace(
            resource=resource,
            propensity=propensity,
            may_skip=may_skip,
            ran_out=asked.ran_out,
            clock=asked.arrival.clock,
            rate=rate,
            paid=paid,
        )

    def _expected(self, arrival: Arrival, resource: int, chances: Chances) -> dict[str, float]:
        """Of the further outcomes that cost or have a limit."""
        further = self._chances.further(arrival, resource, chances)
        return {name: further[index] for name, index in self._weighed.items()}

    def offer(self, choice: Choice, asked: Asked) -> list[str]:
        """Book a decision, and return the warnings on its customer."""
        if choice.resource >= 0:
            sale = self.sale(choice.id, choice.time, choice.resource, choice.rate)
            kept = None if self.campaign.items.catalogue.is_large else asked.arrival
            self.waiting[choice.id] = Waiting(choice.time, sale, kept)
            chances = self._chances.of(asked.arrival, choice.resource)
            self.account.offer(sale, chances.expected)
            if expected := self._expected(asked.arrival, choice.resource, chances):
                self.account.use(sale, expected)
                self.unsettled[choice.id] = Open(choice.time, expected, {}, arrival=kept)
        self.recent = self._recent_at(choice.time) + 1
        self.time = choice.time
        self.decisions = choice.id + 1
        return self.unseen.count(asked.features, choice.id)

    def tell(self, outcome: Outcome) -> None:
        self.outcomes = outcome.number + 1
        number = outcome.decision
        if not outcome.further and number in self.waiting:
            sale = self.waiting[number].sale
        else:
            choice = self._look_up(number)
            if choice.resource < 0:
                return
            sale = self.sale(number, choice.time, choice.resource, choice.rate)
            given_up = Open(choice.time, {COST: choice.paid}, {})
            self.account.use(sale, self.unsettled.get(number, given_up).tell(outcome.further))
        if outcome.click is not None:
            self.clicks[sale.resource] += bool(outcome.click)
            self.account.outcome(sale, bool(outcome.click))
        if outcome.click is not None and number in self.waiting:
            self._close(number, bool(outcome.click), outcome.reward or 0.0)
        if number in self.unsettled and self.unsettled[number].is_complete:
            self._settle(number, sale.resource)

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
        return Sale(
            resource,
            *self.campaign.prices_of(number, resource),
            rate,
            time,
            self.campaign.periods_at(time),
        )

    def _recent_at(self, time: int) -> float:
        return self.recent * math.exp(min(self.time - time, 0) / self.campaign.memory)

    def _give_up_before(self, time: int) -> None:
        """An offer that is as old as that counts as not clicked."""
        while self.waiting and self.waiting[first := next(iter(self.waiting))].time <= time:
            self._close(first, False, 0.0)
        for number in self.unsettled.as_old_as(time):
            choice = self._look_up(number)
            sale = self.sale(number, choice.time, choice.resource, choice.rate)
            self.account.use(sale, self.unsettled[number].give_up())
            self._settle(number, choice.resource)

    def _settle(self, number: int, resource: int) -> None:
        """A bundled policy learns what was told."""
        offer = self.unsettled.pop(number)
        if offer.told and isinstance(self.policy, CompiledPolicy | OneByOne):
            amounts = offer.amounts(self.campaign.theta.outcomes)
            arrival = offer.arrival or self._arrival_of(number)
            self.policy.learn_further(arrival, resource, bool(offer.click), amounts)

    def _close(self, number: int, click: bool, reward: float) -> None:
        _, sale, arrival = self.waiting.pop(number)
        self.account.stop_waiting(sale)
        self.closed[sale.resource] += 1
        if number in self.unsettled:
            self.unsettled[number].click = click
        self._caller.learn(arrival or self._arrival_of(number), sale.resource, click, reward)

    def _arrival_of(self, number: int) -> Arrival:
        """As far as a bundled policy reads it."""
        choice = self._look_up(number)
        values = from_journal(choice.features)
        is_open = [True] * len(self._candidates(choice))
        return self._arrival(choice, values, self.view(values), np.zeros(self._size), is_open)
