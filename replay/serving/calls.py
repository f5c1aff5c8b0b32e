"""Checking what a server's caller passes, before anything changes."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from replay.logs.budgets.budget_table import budgets_of, read_budgets
from replay.logs.budgets.sheet import Sheet
from replay.logs.budgets.terms import Budgets, Offering
from replay.logs.calendars import microseconds
from replay.serving.campaign import Campaign, instant
from replay.serving.discretion import number_or_type
from replay.serving.events import Choice, Outcome
from replay.serving.items import Items
from replay.serving.journal import Journal
from replay.serving.run import Run
from replay.theta.model import Theta
from replay.utils.arguments import Source
from replay.utils.errors import InputError
from ulwe.outcomes import COST, at_rates
from ulwe.planning.feasibility import Supply

_HOUR = 3_600_000_000
# No limit is renewed less often than this, so a longer leap could stop all of them.
_LONGEST_LEAP = 32 * 24 * _HOUR
# A shop may rest over a long weekend.
_USUAL_GAP = 4 * 24 * _HOUR
# A caller's clock agrees with this machine's within this, whatever their zones.
_CLOCKS_AGREE = 24 * _HOUR
# Live rates may be better than Θ's by this share, so a floor is refused only beyond that.
_DOUBT = 0.5
_UNPACED = "The limits are still kept, but no longer paced. Start a new server for a new campaign."


def checked_budgets(
    source: Source | Sheet | None, theta: Theta, items: Items, default: str | None
) -> Budgets:
    """A ``Sheet`` was warned of when it was read."""
    offers = Offering(items.catalogue, default, theta.has_rewards, theta.outcomes)
    if isinstance(source, Sheet):
        return budgets_of(source, offers)
    terms = read_budgets(source, offers)
    for warning in terms.warnings:
        warnings.warn(warning.message, stacklevel=4)
    return terms


def checked_duration(name: str, given: Any) -> int:
    if not (length := microseconds(given)) or length < 0:
        raise InputError(f'{name} is {given!r}. It must be a duration such as "30m" or "7d".')
    return length


def require_no_limits(budgets: Budgets, remedy: str) -> None:
    """For a server that was given no journal. The ``remedy`` leads up to the argument."""
    further = [each.capacity for each in (*budgets.limits, *budgets.caps)]
    if np.isfinite([*budgets.capacity, *further]).any():
        raise InputError(
            "The budgets have a limit, so the server needs a journal. Without one, a crash makes "
            f'it forget what it has spent, and spend that again. {remedy} journal="campaign.db", '
            'a new file from which Server.open goes on, or journal=":memory:" for a trial that '
            "need not survive a crash."
        )


def name_of(user: object) -> str | None:
    """NaN is how pandas has a missing id. As text, it would make one user of them all."""
    missing = user is None or (isinstance(user, float) and math.isnan(user))
    return None if missing else str(user)


def checked_time(run: Run, time: int) -> tuple[int, dict[str, str]]:
    """The time that a decision counts at, and the warnings on it by their kind."""
    campaign = run.campaign
    said = {}
    leap = time - run.time
    if leap > _USUAL_GAP and abs(time - instant(None, "UTC")) <= _CLOCKS_AGREE:
        leap = 0  # this machine's clock agrees, so the server has only been idle
    if leap > _LONGEST_LEAP:
        raise InputError(
            f"The time is {_written(time)}, over a month after {_written(run.time)}, where the "
            "server stands. Later decisions could not go back before it, so no limit would be "
            "renewed until then. Check the caller's clock, or leave time out."
        )
    if run.decisions and leap > _USUAL_GAP and campaign.duration is not None:
        said["leap"] = (
            f"A decision's time is {_written(time)}, days after the one before, at "
            f"{_written(run.time)}. No limit will be renewed before then. Check the caller's clock."
        )
    if run.decisions and time < run.time - _HOUR:
        said["early"] = (
            f"A decision's time is {_written(time)}, but an earlier one's was "
            f"{_written(run.time)}. It counts as made then, in that day's limits. Check the "
            "callers' clocks and zones."
        )
    # Threads may pass each other, and the log must stay in the order of the decisions.
    time = max(time, run.time) if run.decisions else time
    paced = campaign.duration is not None
    if run.decisions >= campaign.horizon:
        effect = "The limits are still paced by the clock." if paced else _UNPACED
        said["horizon"] = (
            f"More customers have come than the horizon of {campaign.horizon:,}. {effect}"
        )
    if campaign.duration is not None and time >= (end := campaign.start + campaign.duration):
        said["duration"] = f"The server's duration ended at {_written(end)}. {_UNPACED}"
    if paced and time < campaign.start - _HOUR:
        said["start"] = (
            f"A decision's time is {_written(time)}, before the server's start at "
            f"{_written(campaign.start)}, so the limits are held back. Give the server its start."
        )
    return time, said


def _written(time: int) -> str:
    return f"{np.datetime64(time, 'us').astype('datetime64[m]')} UTC".replace("T", " ", 1)


def capped(campaign: Campaign, journal: Journal, choice: Choice) -> list[int]:
    """The candidates of which this user has had enough."""
    user, time = choice.user, choice.time
    if not (caps := campaign.budgets.caps):
        return []
    if user is None:
        raise InputError(
            "The budgets have a cap for each user, so pass user=. For a customer who has no id, "
            "make up a new one."
        )
    had = Counter[int]()
    for period in {cap.period for cap in caps}:
        for resource, count in journal.offers_to(user, campaign.period_start(period, time)).items():
            had.update(
                {k: count for k in campaign.caps_on.get(resource, ()) if caps[k].period == period}
            )
    return [
        resource
        for resource in choice.eligible or range(len(campaign.theta.resources))
        if any(had[k] >= caps[k].capacity for k in campaign.caps_on.get(resource, ()))
    ]


def require_decision(number: Any, decisions: int) -> None:
    """The number is not quoted, since a wrong one may be the customer's own id."""
    if (
        isinstance(number, bool)
        or not isinstance(number, Integral)
        or not 0 <= int(number) < decisions
    ):
        raise InputError(
            f"No decision has this id. The server has made {decisions:,}, numbered from 0. Give "
            "the id that choose returned."
        )


def checked_further(
    theta: Theta, cost: Any, outcomes: Mapping[str, Any] | None
) -> dict[str, float]:
    if not isinstance(outcomes, Mapping | None):
        raise InputError('outcomes must give amounts by name, as in {"unsubscribed": 1}.')
    given = ({} if cost is None else {COST: cost}) | dict(outcomes or {})
    for name, amount in given.items():
        if not (isinstance(amount, Real | np.bool_) and 0 <= float(amount) < math.inf):
            raise InputError(
                f"{name} is {number_or_type(amount)}. It must be a finite amount, 0 or more."
            )
        if name not in theta.outcomes:
            what, flag = ("costs", "--cost") if name == COST else (name, "--outcomes")
            raise InputError(f"Θ was fitted without {what}. Fit it with {flag} to count them.")
    return {name: float(amount) for name, amount in given.items()}


def checked_click(theta: Theta, click: Any, reward: Any) -> tuple[bool, float]:
    """With its reward."""
    if reward is not None and not (isinstance(reward, Real) and math.isfinite(reward)):
        raise InputError(f"reward is {number_or_type(reward)}. It must be a finite number.")
    if (click := bool(reward) if click is None and reward is not None else click) not in (0, 1):
        raise InputError(f"click is {number_or_type(click)}. It must be True or False.")
    if theta.has_rewards and click and reward is None:
        raise InputError("Θ was fitted on rewards, so give a click's amount as reward=.")
    if not theta.has_rewards and reward not in (None, click):
        raise InputError("Θ was fitted on plain clicks. Fit it with --reward to use amounts.")
    return bool(click), float(click if reward is None else reward)


def news_in(outcome: Outcome, journal: Journal) -> Outcome | None:
    """The part that has not been told before. To tell the same again is no error."""
    number = outcome.decision
    has_amounts = outcome.click or outcome.reward or any(outcome.further.values())
    if has_amounts and journal.choices(number, number + 1)[0].resource < 0:
        raise InputError(
            f"Decision {number} offered nothing, so it can earn and cost nothing. If such "
            "customers still buy, give the server a default."
        )
    for earlier in journal.outcomes_of(number, number + 1):
        if outcome.click is not None and earlier.click is not None:
            _require_same(
                number, "outcome", (earlier.click, earlier.reward), (outcome.click, outcome.reward)
            )
            outcome = outcome._replace(click=None, reward=None)
        for name in earlier.further.keys() & outcome.further.keys():
            _require_same(number, name, earlier.further[name], outcome.further[name])
        further = {name: x for name, x in outcome.further.items() if name not in earlier.further}
        outcome = outcome._replace(further=further)
    return None if outcome.click is None and not outcome.further else outcome


def _require_same(number: int, what: str, earlier: object, now: object) -> None:
    if earlier != now:
        raise InputError(f"Decision {number} already has another {what}. Give each one once.")


def require_feasible(campaign: Campaign) -> None:
    """That the floors can be met at Θ's highest rates, if any customer may get any resource."""
    problem, limits = campaign.problem, campaign.problem.limit_table
    if not limits.has_floors:
        return
    assert problem.candidates is not None
    starts = np.unique(np.concatenate([[0], *limits.calendars().values()]))
    owed = np.flatnonzero(limits.is_owed)
    arrivals = np.outer(np.diff(starts, append=problem.horizon), campaign.theta.shares)
    stretch, kind, place = np.indices((*arrivals.shape, len(owed))).reshape(3, -1)
    rates = problem.candidates.max(axis=2)
    supply = Supply(
        arrivals=arrivals.ravel(),
        step=starts.repeat(arrivals.shape[1]),
        group=stretch * arrivals.shape[1] + kind,
        resource=owed[place],
        rate=rates[kind, owed[place]],
        further=at_rates(problem.further, rates)[kind, owed[place]],
    )
    campaign.budgets.require_feasible(problem, supply, limits.by_outcomes * _DOUBT)
