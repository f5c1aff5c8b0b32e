"""``Server``: a policy at work, with its limits, its exploration and its log."""

from __future__ import annotations

import json
import math
import os
import threading
import warnings
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import lru_cache
from itertools import takewhile
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from replay.logs.budgets.budget_table import read_budgets
from replay.logs.budgets.terms import find_default
from replay.logs.calendars import microseconds, zone_name
from replay.policies.resolve import Entry, entries_of
from replay.policies.rules import RuleSet
from replay.report.results import PolicyResult
from replay.serving import journal
from replay.serving.account import Account
from replay.serving.campaign import Campaign, instant, zone_of
from replay.serving.journal import JournalRow
from replay.serving.one_by_one import OneByOne
from replay.theta.model import Theta
from replay.utils.arguments import Duration, Policy, Source
from replay.utils.attribute_docs import lists_attributes
from replay.utils.errors import InputError, require_whole
from replay.utils.files import PathLike
from replay.utils.phrases import listed
from ulwe import Arrival
from ulwe.runtime.calling import Caller

_ENCODED_AT_ONCE = 20_000


@lists_attributes
@dataclass(frozen=True)
class Decision:
    """What a ``Server`` chose for one customer."""

    id: int
    """The number to give to ``Server.learn`` with the outcome."""
    resource: str | None
    """The resource to show, or None for no offer."""
    propensity: float
    """The probability that this choice had."""


class _Open(NamedTuple):
    arrival: Arrival
    rate: float
    periods: tuple[int, ...]


class Server:
    """Runs ``policy`` on live traffic, keeps the limits, and logs for the next evaluation.

    Threads may share one server. Two servers do not share a limit.

    Args:
        policy: Any policy that ``evaluate`` takes, but for a table and ``"logged"``. Or a
            report's result for a tree, such as ``report["tree"]``.
        theta: Θ, or its file. It names the resources, and gives each customer a type.
        budgets: A file or table with the revenue, costs and limits of each ``resource``. By
            default, a click earns 1 and nothing is limited.
        horizon: How many arrivals the budgets are for.
        default: The resource that a customer gets when offered nothing else.
        explore: The share of probability that is spread evenly over the available resources.
        wait: How long an offer waits for its outcome, after which it counts as not clicked.
        duration: How long the ``horizon`` takes, such as ``"7d"``. Renewed limits need it.
        start: When the ``duration`` begins. By default, now.
        timezone: The zone of the calendar, and of times that state none.
        seed: The seed for the draws, and for the policy's own randomness.

    Raises:
        InputError: If Θ, the budgets or an option is invalid, or the policy needs a log.

    Example:
        >>> import replay
        >>> theta = replay.fit_theta("sample_data/logs.parquet")
        >>> server = replay.Server("greedy", theta, "sample_data/budgets.csv", horizon=40_000)
        >>> server.left["cashback"]
        600.0
    """

    def __init__(
        self,
        policy: Policy | PolicyResult,
        theta: Theta | PathLike,
        budgets: Source | None = None,
        *,
        horizon: int,
        default: str | None = None,
        explore: float = 0.05,
        wait: Duration = "1h",
        duration: Duration | None = None,
        start: datetime | None = None,
        timezone: str = "UTC",
        seed: int = 0,
    ) -> None:
        require_whole("horizon", horizon, 1, 4_000_000_000)
        require_whole("seed", seed, 0, 2**32 - 1)
        if not isinstance(explore, Real) or not 0 <= explore <= 1:
            raise InputError(f"explore is {explore!r}. It must be from 0 to 1.")
        model = Theta.load(theta) if isinstance(theta, str | os.PathLike) else theta
        default = find_default(default, model.resources)
        terms = read_budgets(budgets, model.resources, default, model.has_rewards)
        for warning in terms.warnings:
            warnings.warn(warning.message, stacklevel=2)
        zone_of(zone := zone_name(timezone))
        lasts = None if duration is None else _duration("duration", duration)
        times = instant(start, zone), lasts, zone, _duration("wait", wait)
        self._set_up(
            policy, Campaign(model, terms, int(horizon), *times, float(explore), int(seed))
        )

    def choose(
        self,
        features: Mapping[str, Any],
        *,
        eligible: Iterable[str] | None = None,
        user: object = None,
        time: datetime | None = None,
    ) -> Decision:
        """Decide what to offer one customer.

        Args:
            features: The customer's value for each of Θ's features: text, a number or None.
                Further ones are logged too.
            eligible: The resources that this customer may get. By default, any.
            user: The customer's id, which is logged as text.
            time: When the customer came. By default, now.

        Returns:
            The resource to show, its probability, and the id to give to ``learn``.

        Raises:
            InputError: If a feature is missing or invalid, or an eligible resource is unknown.

        Example:
            >>> customer = {"device": "mobile", "visitor": "new"}
            >>> decision = server.choose(customer, eligible=["cashback"])
            >>> decision.resource
            'cashback'
        """
        campaign, names = self._campaign, self._campaign.theta.resources
        eligible = [eligible] if isinstance(eligible, str) else eligible
        allowed = None if eligible is None else set(map(str, eligible))
        if allowed and (unknown := sorted(allowed - set(names))):
            raise InputError(f"{listed(unknown)} is not among the resources {listed(names)}.")
        indices = None if allowed is None else sorted(map(names.index, allowed))
        text, moment = journal.as_json(features, campaign.theta.kinds), instant(time, campaign.zone)
        encoded = self._encoded(text)
        with self._lock:
            number = len(self._rows)
            # Threads may pass each other, and the log must stay in the order of the decisions.
            moment = max(moment, self._rows[-1].time) if number else moment
            row = JournalRow(moment, text, indices, None if user is None else str(user))
            periods = campaign.periods_at(moment)
            arrival, shares = self._ask(row, periods, *encoded)
            luck = np.random.default_rng([campaign.seed, number, 1]).random() * shares.sum()
            drawn = int(shares.cumsum().searchsorted(luck, "right"))
            resource = drawn if drawn < len(names) else -1
            propensity = min(float(shares[resource]), 1.0)
            row = row._replace(resource=resource, propensity=propensity, may_skip=bool(shares[-1]))
            self._offer(row, periods, arrival)
        return Decision(number, names[resource] if resource >= 0 else None, propensity)

    def learn(self, id: int, click: bool | None = None, reward: float | None = None) -> None:
        """Give a decision's outcome, once and in any order.

        An outcome that comes after ``wait`` is logged and charged, but not taught to the policy.

        Args:
            id: The ``id`` of the decision.
            click: Whether the offer was clicked. By default, whether ``reward`` is other than 0.
            reward: The amount that it earned, if Θ was fitted on rewards.

        Raises:
            InputError: If the id is unknown, the decision already has another outcome, or the
                outcome is not of the kind that Θ was fitted on.

        Example:
            >>> server.learn(decision.id, click=True)
            >>> server.left["cashback"]
            599.0
        """
        outcome = self._outcome(click, reward)
        with self._lock:
            require_whole("The decision's id", id, 0, len(self._rows) - 1)
            row = self._rows[id]
            if row.told_as >= 0 and (row.click, row.reward) != outcome:
                raise InputError(f"Decision {id} already has another outcome. Give each one once.")
            if row.resource < 0 and any(outcome):
                raise InputError(
                    f"Decision {id} offered nothing, so it can earn nothing. If such customers "
                    "still buy, give the server a default."
                )
            if row.told_as < 0:
                self._tell(int(id), *outcome)

    @property
    def left(self) -> dict[str, float]:
        """What is left of each limit, in the period of the last decision."""
        campaign, limits = self._campaign, self._campaign.problem.all_limits
        with self._lock:
            time = self._rows[-1].time if self._rows else campaign.start
            left = self._account.left(campaign.periods_at(time)).tolist()
        finite = [(x, rest) for x, rest in zip(limits, left, strict=True) if rest < math.inf]
        names, named = [limit.name for limit, _ in finite], {}
        for limit, rest in finite:
            detail = f" ({limit.unit}, {limit.period or 'in all'})"
            named[limit.name + (detail if names.count(limit.name) > 1 else "")] = rest
        return named

    def log(self, time: datetime | None = None) -> pl.DataFrame:
        """The decisions so far, as a log that ``evaluate`` reads with no options.

        Args:
            time: The moment by which to judge whether an offer still waits. By default, now.

        Returns:
            A row for each decision, up to the first offer that still waits for its outcome.

        Raises:
            InputError: If ``time`` is not a datetime.

        Example:
            >>> server.log().select("resource", "click").rows()
            [('cashback', 1)]
        """
        closed = instant(time, self._campaign.zone) - self._campaign.wait
        with self._lock:
            stop = next((k for k in self._open if self._rows[k].time > closed), len(self._rows))
            rows = self._rows[:stop]
        return journal.as_log(rows, self._campaign)

    def save(self, path: PathLike) -> None:
        """Write the whole state, for ``Server.load``.

        Args:
            path: The file, which is replaced in one step.

        Raises:
            InputError: If the file cannot be written.

        Example:
            >>> server.save("server.state")
        """
        with self._saving:
            with self._lock:
                rows = self._rows.copy()
            journal.write_state(path, {"campaign": self._campaign.to_dict(), **self._stored}, rows)

    @classmethod
    def load(cls, path: PathLike, policy: Policy | PolicyResult | None = None) -> Server:
        """Go on from a saved state.

        Args:
            path: A file from ``save``.
            policy: The policy again, if it was your own: the file holds no code.

        Returns:
            A server whose policy has been given every saved decision and outcome again.

        Raises:
            InputError: If the file is missing, damaged or too new, or if it needs ``policy``.

        Example:
            >>> replay.Server.load("server.state").left["cashback"]
            599.0
        """
        setup, rows = journal.read_state(path)
        served: Any = policy
        if served is None:
            served = RuleSet.from_dict(setup["rules"]) if "rules" in setup else setup.get("policy")
            if not isinstance(served, RuleSet) and not Entry("", served).is_self_contained:
                raise InputError(f"{path} was saved with a policy of your own. Pass it as policy=.")
        server = cls.__new__(cls)
        server._set_up(served, Campaign.from_dict(setup["campaign"], str(path)))
        server._relive(rows)
        return server

    def _set_up(self, policy: Any, campaign: Campaign) -> None:
        policy = policy._policy or policy.name if isinstance(policy, PolicyResult) else policy
        (entry,) = entries_of([policy])

        named = entry.resolve()
        if named.precomputed is not None:
            own: Any = OneByOne(named.precomputed, campaign)
        elif named.make is None or named.depth is not None:
            raise InputError(
                f"Policy {entry.label} needs a log, so it cannot be served. For a tree, evaluate "
                'it and pass its result, such as report["tree"].'
            )
        else:
            own = named.make()
        try:
            own.start(campaign.problem, np.random.default_rng(campaign.seed))
        except ValueError as error:
            raise InputError(f"Policy {entry.label} failed at its start: {error}") from error
        self._stored: dict[str, Any] = {"policy": policy if isinstance(policy, str) else None}
        self._stored |= {"rules": asdict(policy)} if isinstance(policy, RuleSet) else {}
        self._campaign, self._policy = campaign, Caller(own)
        self._account = Account(campaign.problem.limit_table)
        self._encoded = lru_cache(10_000)(lambda text: next(iter(self._encode([text]))))
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._rows: list[JournalRow] = []
        self._open: OrderedDict[int, _Open] = OrderedDict()
        self._step, self._told = -1, 0
        self._seen = np.zeros((len(campaign.theta.resources), 2))  # clicks and outcomes

    def _encode(self, features: list[str]) -> Iterable[tuple[int, np.ndarray, np.ndarray]]:
        theta, frame = self._campaign.theta, journal.frame_of(features)
        if not theta.features:
            return [(0, np.zeros(0), np.zeros(0))] * len(features)
        theta.require_features(frame.columns, "this customer")
        contexts = np.zeros((len(frame), 0))
        if self._campaign.problem.model is not None:
            contexts = theta.contexts(frame)
        return zip(theta.assign(frame).tolist(), theta.vectors(frame), contexts, strict=True)

    def _ask(
        self,
        row: JournalRow,
        periods: tuple[int, ...],
        kind: int,
        vector: np.ndarray,
        context: np.ndarray,
    ) -> tuple[Arrival, np.ndarray]:
        """The arrival, and the probability of each resource and lastly of no offer."""
        campaign, size, closed = self._campaign, len(self._seen), row.time - self._campaign.wait
        for first in list(takewhile(lambda k: self._rows[k].time <= closed, self._open)):
            self._close(first, False, 0.0)
        free, available = self._account.free(periods)
        if row.eligible is not None:
            available &= np.isin(np.arange(size), row.eligible)
        step, features = campaign.step_at(row.time, self._step + 1), json.loads(row.features)
        limits = free[:size], available.copy(), free[size:]
        arrival = Arrival(
            step, kind, features, *limits, vector.astype(float), context.astype(float)
        )
        shares = self._policy.choose(arrival) * available
        shares *= (1 - campaign.explore) / max(shares.sum(), 1.0)
        shares += campaign.explore * available / max(available.sum(), 1)
        shares, default = np.append(shares, 0.0), campaign.problem.default_index
        rest = 1 - shares.sum()
        shares[default if default >= 0 and available[default] else -1] += rest * (rest > 1e-9)
        return arrival, shares

    def _offer(self, row: JournalRow, periods: tuple[int, ...], arrival: Arrival) -> None:
        self._step = arrival.step
        if row.resource >= 0:
            clicks, outcomes = self._seen[row.resource]
            highest = self._campaign.theta.candidates[arrival.type, row.resource].max()
            rate = max(highest, clicks / (outcomes + 1))
            self._open[len(self._rows)] = _Open(arrival, rate, periods)
            self._account.offer(row.resource, rate, periods)
        self._rows.append(row)

    def _tell(self, number: int, click: bool, reward: float) -> None:
        row = self._rows[number]._replace(told_after=len(self._rows), told_as=self._told)
        self._rows[number], self._told = row._replace(click=click, reward=reward), self._told + 1
        if click:
            self._seen[row.resource, 0] += 1
            self._account.click(row.resource, self._campaign.periods_at(row.time))
        if number in self._open:
            self._close(number, click, reward)

    def _close(self, number: int, click: bool, reward: float) -> None:
        (arrival, rate, periods), resource = self._open.pop(number), self._rows[number].resource
        self._account.close(resource, rate, periods)
        self._seen[resource, 1] += 1
        self._policy.learn(arrival, resource, click, reward)

    def _relive(self, rows: list[JournalRow]) -> None:
        """Ask and tell the policy everything again, in the order that it happened."""
        told = sorted((-row.told_as, k) for k, row in enumerate(rows) if row.told_as >= 0)

        def catch_up() -> None:
            while told and (row := rows[told[-1][1]]).told_after <= len(self._rows):
                self._tell(told.pop()[1], row.click, row.reward)

        for first in range(0, len(rows), _ENCODED_AT_ONCE):
            some = rows[first : first + _ENCODED_AT_ONCE]
            for row, encoded in zip(some, self._encode([x.features for x in some]), strict=True):
                periods = self._campaign.periods_at(row.time)
                self._offer(row, periods, self._ask(row, periods, *encoded)[0])
                catch_up()

    def _outcome(self, click: Any, reward: Any) -> tuple[bool, float]:
        amounts = self._campaign.theta.has_rewards
        if reward is not None and not (isinstance(reward, Real) and math.isfinite(reward)):
            raise InputError(f"reward is {reward!r}. It must be a finite number.")
        if (click := bool(reward) if click is None and reward is not None else click) not in (0, 1):
            raise InputError(f"click is {click!r}. It must be True or False.")
        if amounts and click and reward is None:
            raise InputError("Θ was fitted on rewards, so give a click's amount as reward=.")
        if not amounts and reward not in (None, click):
            raise InputError("Θ was fitted on plain clicks. Fit it with --reward to use amounts.")
        return bool(click), float(click if reward is None else reward)


def _duration(name: str, given: Any) -> int:
    if not (length := microseconds(given)) or length < 0:
        raise InputError(f'{name} is {given!r}. It must be a duration such as "30m" or "7d".')
    return length
