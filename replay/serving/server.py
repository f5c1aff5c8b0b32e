"""``Server``: a policy at work, with its limits, its exploration and its log."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from numbers import Real
from typing import Any

import polars as pl

from replay.logs.budgets.terms import find_default
from replay.logs.calendars import zone_name
from replay.report.policy_results import PolicyResult
from replay.serving import calls
from replay.serving.campaign import Campaign, instant, zone_of
from replay.serving.customers import OF_PAIRS, own_values, to_journal
from replay.serving.discretion import hiding_credentials
from replay.serving.draws import drawn
from replay.serving.events import Choice, Outcome
from replay.serving.items import Items
from replay.serving.keeper import Keeper
from replay.serving.late_clicks import default_wait
from replay.serving.served_log import log_part, whole_log
from replay.serving.served_policy import ServedPolicy
from replay.theta.model import Theta
from replay.utils.arguments import Duration, Policy, Source
from replay.utils.attribute_docs import lists_attributes
from replay.utils.errors import InputError, require_whole
from replay.utils.files import PathLike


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


class Server:
    """Runs ``policy`` on live traffic, keeps the limits, and logs for the next evaluation.

    Threads may share one server, but processes may not. Two servers do not share a limit.

    Args:
        policy: Any policy that ``evaluate`` takes, but for a table and ``"logged"``. Or a
            report's result for a tree, such as ``report["tree"]``.
        theta: Θ, or its file. It names the resources, and gives each customer a type.
        budgets: A file or table with the revenue, costs and limits of each ``resource``. By
            default, a click earns 1 and nothing is limited.
        horizon: How many arrivals the budgets are for.
        items: A file or table with a row for each item, as for ``evaluate``. They then take the
            place of Θ's resources.
        default: The resource that a customer gets when offered nothing else.
        explore: The share of probability that is spread evenly over the available resources.
        wait: How long an offer waits for its outcome, after which it counts as not clicked and
            holds no capacity back. By default, it comes from the delays in Θ's log and is at least
            an hour, and capacity is also held back for expected clicks that are later still.
        duration: How long the ``horizon`` takes, such as ``"7d"``. Limits are then paced by the
            clock, and not by the count of arrivals. Renewed limits need it.
        start: When the ``duration`` begins. By default, now.
        timezone: The zone of the calendar, and of times that state none.
        seed: The seed for the draws, and for the policy's own randomness.
        journal: A new SQLite file, to which each decision and outcome is written before its call
            returns. ``Server.open`` goes on from it after a crash. Any limit needs one, or
            ``":memory:"`` for a trial.

    Raises:
        InputError: If Θ, the budgets or an option is invalid, the policy needs a log, a limit
            has no journal, or the journal exists already.

    Example:
        >>> import replay
        >>> theta = replay.fit_theta("sample_data/logs.parquet")
        >>> budgets = "sample_data/budgets.csv"
        >>> server = replay.Server("greedy", theta, budgets, horizon=40_000, journal="campaign.db")
        >>> server.left["cashback"]
        600.0
    """

    @hiding_credentials
    def __init__(
        self,
        policy: Policy | PolicyResult,
        theta: Theta | PathLike,
        budgets: Source | None = None,
        *,
        horizon: int,
        items: Source | None = None,
        default: str | None = None,
        explore: float = 0.05,
        wait: Duration | None = None,
        duration: Duration | None = None,
        start: datetime | None = None,
        timezone: str = "UTC",
        seed: int = 0,
        journal: PathLike | None = None,
    ) -> None:
        require_whole("horizon", horizon, 1, 4_000_000_000)
        require_whole("seed", seed, 0, 2**32 - 1)
        if not isinstance(explore, Real) or not 0 <= explore <= 1:
            raise InputError(f"explore is {explore!r}. It must be from 0 to 1.")
        model = Theta.load(theta) if isinstance(theta, str | os.PathLike) else theta
        default = find_default(default, model.resources)
        catalogue = Items.at_start(model, items, default)
        terms = calls.checked_budgets(budgets, model, catalogue, default)
        zone_of(zone := zone_name(timezone))
        campaign = Campaign(
            theta=model,
            items=catalogue,
            budgets=terms,
            horizon=int(horizon),
            start=instant(start, zone),
            duration=None if duration is None else calls.checked_duration("duration", duration),
            zone=zone,
            wait=default_wait(model) if wait is None else calls.checked_duration("wait", wait),
            explore=float(explore),
            seed=int(seed),
            wait_is_given=wait is not None,
        )
        calls.require_feasible(campaign)
        self._use(Keeper.begun(ServedPolicy(policy), campaign, journal))

    def choose(
        self,
        features: Mapping[str, Any],
        *,
        eligible: Iterable[str] | Source | None = None,
        user: object = None,
        time: datetime | None = None,
    ) -> Decision:
        """Decide what to offer one customer.

        Args:
            features: The customer's value for each of Θ's features, as the log's table would hold
                it. A struct is a dict. Further ones are logged too.
            eligible: The resources that this customer may get. By default, any. For a catalogue it
                may be a frame with a row for each candidate: its name, and the columns of the pair.
            user: The customer's id, which is logged as text. A cap for each user needs it.
            time: When the customer came. By default, now.

        Returns:
            The resource to show, its probability, and the id to give to ``learn``.

        Raises:
            InputError: If a feature is missing or invalid, an eligible resource is unknown, or
                ``time`` leaps more than a month ahead.

        Example:
            >>> customer = {"device": "mobile", "visitor": "new"}
            >>> decision = server.choose(customer, eligible=["cashback"])
            >>> decision.resource
            'cashback'
        """
        campaign = self._keeper.campaign
        names, name, values = campaign.resources, calls.name_of(user), own_values(features)
        indices, of_pairs = campaign.items.candidates(eligible, campaign.problem.default_index)
        values |= {OF_PAIRS: of_pairs} if of_pairs else {}
        viewed = self._keeper.view(values)
        if not viewed.keys() >= self._kinds.keys():
            campaign.theta.require_features(list(viewed), "this customer")
        text, moment = to_journal(values), instant(time, campaign.zone)
        with self._turns:
            run = self._keeper.ready()
            moment, said = calls.checked_time(run, moment)
            choice = Choice(run.decisions, moment, text, indices, name)
            capped = calls.capped(run.campaign, self._journal, choice)
            asked = run.ask(choice, values, viewed, capped)
            shares = asked.shares
            index = drawn(shares, campaign.seed, choice.id)
            resource = asked.candidates[index] if index < len(asked.candidates) else -1
            choice = run.decided(asked, resource, min(shares[index], 1.0), bool(shares[-1]))
            self._journal.add(choice)
            news = run.offer(choice, asked)
            if said:
                news = [*(said[each] for each in said.keys() - self._said), *news]
                self._said |= said.keys()
            self._keeper.count_call()
        for message in news:
            warnings.warn(message, stacklevel=2)
        return Decision(choice.id, names[resource] if resource >= 0 else None, choice.propensity)

    def learn(
        self,
        id: int,
        click: bool | None = None,
        reward: float | None = None,
        *,
        cost: float | None = None,
        outcomes: Mapping[str, float] | None = None,
    ) -> None:
        """Give a decision's outcome, once and in any order.

        An outcome that comes after ``wait`` is logged and charged, but not taught to the policy.

        Args:
            id: The ``id`` of the decision.
            click: Whether the offer was clicked. By default, whether ``reward`` is other than 0.
            reward: The amount that it earned, if Θ was fitted on rewards.
            cost: What the offer cost, if Θ was fitted with costs. It may be given by itself, before
                or after the rest. Until then the offer is charged its expected cost.
            outcomes: Further ones that Θ was fitted with, such as ``{"unsubscribed": 1}``. They may
                be given by themselves too. One that is not given within ``wait`` counts as 0.

        Raises:
            InputError: If the id is unknown, the decision already has another outcome, or the
                outcome is not of the kind that Θ was fitted on.

        Example:
            >>> server.learn(decision.id, click=True)
            >>> server.left["cashback"]
            599.0
        """
        theta = self._keeper.campaign.theta
        further = calls.checked_further(theta, cost, outcomes)
        if not (further and click is None and reward is None):
            click, reward = calls.checked_click(theta, click, reward)
        with self._turns:
            run = self._keeper.ready()
            calls.require_decision(id, run.decisions)
            given = Outcome(run.outcomes, run.decisions, int(id), click, reward, further)
            outcome = (
                given if id in run.waiting and not further else calls.news_in(given, self._journal)
            )
            if outcome is not None:
                self._journal.add(outcome)
                run.tell(outcome)
                self._keeper.count_call()

    @hiding_credentials
    def set_budgets(self, budgets: Source | None) -> None:
        """Change the prices and limits from now on. What was spent and learnt is kept.

        A capacity is still for the whole period, so what has been used counts against it, at the
        prices of its day. The policy goes through the journal again under the new budgets, which
        takes a while in a long campaign. Other threads are served meanwhile.

        Args:
            budgets: As for ``Server``.

        Raises:
            InputError: If they are invalid, or have a limit and the server has no journal. The old
                ones then stay.

        Example:
            >>> server.set_budgets([{"resource": "each", "revenue": 1, "capacity": 900}])
            >>> server.left["cashback"]
            899.0
        """
        self._turns.require_owner()
        with self._keeper.changing() as old:
            terms = calls.checked_budgets(budgets, old.theta, old.items, old.budgets.default)
            calls.require_feasible(replace(old, budgets=terms))
            self._keeper.change(terms, old.items)

    @hiding_credentials
    def set_items(self, items: Source) -> None:
        """Change the catalogue from now on. What was spent and learnt is kept.

        A new item starts from its attributes, and draws on the budgets' rows for them. An item that
        is left out is no longer offered, unless ``eligible`` names it. As with ``set_budgets``, the
        policy goes through the journal again.

        Args:
            items: As for ``Server``.

        Raises:
            InputError: If they are invalid, lack an attribute that Θ reads, or leave a price open.
                The old ones then stay.

        Example:
            >>> server.set_items([{"resource": "cashback"}, {"resource": "lottery"}])
            >>> server.left["lottery"]
            900.0
        """
        self._turns.require_owner()
        with self._keeper.changing() as old:
            if old.budgets.sheet is None:
                raise InputError(
                    "An earlier version began this campaign, and did not keep the budgets' rows. "
                    "Call set_budgets with them first."
                )
            catalogue = old.items.with_table(old.theta, items, old.budgets.default)
            terms = calls.checked_budgets(
                old.budgets.sheet, old.theta, catalogue, old.budgets.default
            )
            self._keeper.change(terms, catalogue)

    @property
    def left(self) -> dict[str, float]:
        """What is left of each limit, in the period of the last decision. Of a minimum, that is
        what is still owed."""
        with self._turns:
            run = self._keeper.ready()
            left = run.account.left(run.campaign.periods_at(run.time))
        names, named = Counter(limit.name for limit, _ in left), {}
        for limit, rest in left:
            detail = f" ({limit.unit}, {limit.period or 'in all'})"
            named[limit.name + (detail if names[limit.name] > 1 else "")] = float(
                max(rest, 0) if limit.is_floor else rest
            )
        return named

    @property
    def unseen_values(self) -> dict[str, dict[Any, int]]:
        """For each feature, how often customers had a value that Θ never saw. None is a missing
        one, and past 20 values the rest count as ``"(others)"``."""
        with self._turns:
            run = self._keeper.ready()
            return {name: dict(counts) for name, counts in run.unseen.counts.items()}

    def log(self, time: datetime | None = None) -> pl.DataFrame:
        """The decisions so far, as a log that ``evaluate`` reads with no options.

        Args:
            time: The moment by which to judge whether an offer still waits. By default, now.

        Returns:
            A row for each decision, up to the first offer that still waits for its outcome. For
            a catalogue, a row for each of their candidates.

        Raises:
            InputError: If ``time`` is not a datetime.

        Example:
            >>> server.log().select("resource", "click").rows()
            [('cashback', 1)]
        """
        closed = instant(time, self._keeper.campaign.zone) - self._keeper.campaign.wait
        with self._turns:
            run = self._keeper.ready()
            waiting = (number for number, each in run.waiting.items() if each.time > closed)
            stop = min(next(x, run.decisions) for x in (waiting, run.unsettled.untold(closed)))
            outcomes = run.outcomes
        events = self._keeper.read(stop, outcomes)
        parts = [log_part(choices, told, run.campaign) for choices, told in events]
        return whole_log(parts, run.campaign)

    @hiding_credentials
    def save(self, path: PathLike) -> None:
        """Write the whole state, for ``Server.load``.

        Args:
            path: The file, which is replaced in one step.

        Raises:
            InputError: If the file cannot be written, or is the server's journal.

        Example:
            >>> server.save("server.state")
        """
        self._turns.require_owner()
        if self._journal.is_at(path):
            raise InputError(
                f"{path} belongs to this server's journal, and saving would destroy that. The "
                "journal is always up to date. For a copy, name another file."
            )
        self._keeper.save(path)

    def close(self) -> None:
        """Let go of the journal, so that another server may open it. A ``with`` block does so too.

        Raises:
            InputError: If a snapshot cannot be written. The journal is whole without it.

        Example:
            >>> server.close()
        """
        self._keeper.close()

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @classmethod
    @hiding_credentials
    def open(cls, path: PathLike, policy: Policy | PolicyResult | None = None) -> Server:
        """Go on from a journal, however the server that wrote it ended.

        Args:
            path: The ``journal`` of an earlier server.
            policy: The policy again, if it was your own: the file holds no code. Another policy
                is shown the whole journal, and takes the place of the old one from then on.

        Returns:
            A server that has every decision and outcome whose call had returned.

        Raises:
            InputError: If the file is missing, damaged, too new or in use, lacks its last writes,
                or needs ``policy``.

        Example:
            >>> replay.Server.open("campaign.db").left["cashback"]
            899.0
        """
        return cls._around(Keeper.opened(path, policy))

    @classmethod
    @hiding_credentials
    def load(
        cls,
        path: PathLike,
        policy: Policy | PolicyResult | None = None,
        *,
        journal: PathLike | None = None,
    ) -> Server:
        """Go on from a saved state.

        Args:
            path: A file from ``save``.
            policy: The policy again, if it was your own: the file holds no code.
            journal: A new journal to go on in, as for ``Server``. Any limit needs one.

        Returns:
            A server whose policy has been given every saved decision and outcome again.

        Raises:
            InputError: If the file is missing, damaged or too new, or if it needs ``policy`` or
                ``journal``.

        Example:
            >>> replay.Server.load("server.state", journal="again.db").left["cashback"]
            899.0
        """
        return cls._around(Keeper.loaded(path, policy, journal))

    @classmethod
    def _around(cls, keeper: Keeper) -> Server:
        server = cls.__new__(cls)
        server._use(keeper)
        return server

    def _use(self, keeper: Keeper) -> None:
        self._keeper, self._journal, self._turns = keeper, keeper.journal, keeper.turns
        self._kinds = keeper.campaign.theta.kinds
        self._said: set[str] = set()
