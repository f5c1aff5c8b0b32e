"""What each resource earns and costs, and what limits it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from replay.logs.budgets.sheet import Sheet
from replay.logs.catalogue import Catalogue
from replay.logs.names import match_resource, suggestion
from replay.utils.errors import InputError, Notice
from replay.utils.phrases import limit_name, listed, shown
from ulwe import Limit, Problem
from ulwe.outcomes import COST
from ulwe.planning.feasibility import Supply, find_conflict

_MOST_NAMED = 10


@dataclass(frozen=True)
class Offering:
    """What budgets are read for."""

    catalogue: Catalogue
    default: str | None = None
    has_rewards: bool = False
    outcomes: Sequence[str] = ()

    @property
    def has_costs(self) -> bool:
        return COST in self.outcomes

    @property
    def earned_for(self) -> str:
        return "unit of reward" if self.has_rewards else "click"


@dataclass(frozen=True)
class Budgets:
    """Arrays have one element a resource, in the log's order. The fields are those of
    ``ulwe.Problem``, but the ``limits`` do not yet know the steps at which they are renewed.
    ``sheet`` is what they were read from, and ``rows`` says where in it each limit is, by name."""

    revenue: np.ndarray
    capacity: np.ndarray
    impressions: np.ndarray
    offer_cost: np.ndarray = field(default_factory=lambda: np.array(0.0))
    click_cost: np.ndarray = field(default_factory=lambda: np.array(0.0))
    limits: tuple[Limit, ...] = ()
    default: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[Notice, ...] = ()
    caps: tuple[Limit, ...] = ()
    sheet: Sheet | None = None
    rows: Mapping[str, str] = field(default_factory=dict)

    def for_share(self, share: float) -> "Budgets":
        """For this share of the traffic. A limit that is renewed has fewer periods already."""
        limits = (x if x.period else replace(x, capacity=x.capacity * share) for x in self.limits)
        return replace(self, capacity=self.capacity * share, limits=tuple(limits))

    def with_shares(self, shares: Mapping[str, tuple[float, float]]) -> "Budgets":
        """For a window that covers these shares of the first and the last of each kind of period.
        A cap for each user stays whole."""
        limits = (replace(x, shares=shares[x.period]) if x.period else x for x in self.limits)
        return replace(self, limits=tuple(limits))

    def require_feasible(self, problem: Problem, supply: Supply, doubt: np.ndarray) -> None:
        """Refuse floors that no policy could meet. See ``find_conflict``."""
        if (conflict := find_conflict(problem.limit_table, supply, doubt)) is None:
            return
        limits = [problem.limit_at(index) for index in conflict.limits]
        rows = (
            f"{limit_name(x.name)}, at {'least' if x.is_floor else 'most'} {x.capacity:,.10g} "
            f"{x.unit}"
            + (f" each {x.period}" if x.period else "")
            + (f" ({self.rows[x.name]})" if x.name in self.rows else "")
            for x in limits[:_MOST_NAMED]
        )
        more = [f"and {len(limits) - _MOST_NAMED:,} more"] * (len(limits) > _MOST_NAMED)
        or_raise = "" if all(x.is_floor for x in limits) else ", or raise the capacity"
        advice = (
            f"Lower the minimum by at least {math.ceil(100 * conflict.share - 1e-6)}%{or_raise}."
        )
        if conflict.share > 1 - 1e-6:
            advice = f"No offer can count towards the minimum. Remove it{or_raise}."
        raise InputError(
            f"No policy can keep {'these limits together' if len(limits) > 1 else 'this limit'} on "
            f"{problem.horizon:,} arrivals: {'; '.join([*rows, *more])}. {advice}"
        )

    def problem(self, renewals: Mapping[str, Sequence[int]], **traffic: Any) -> Problem:
        """``renewals`` has the steps at which each kind of period starts again, and ``traffic``
        the problem's other fields."""
        limits, caps = (
            [replace(x, renewals=renewals.get(x.period or "", ())) for x in each]
            for each in (self.limits, self.caps)
        )
        return Problem(
            revenue=self.revenue,
            capacity=self.capacity,
            impressions=self.impressions,
            offer_cost=self.offer_cost,
            click_cost=self.click_cost,
            limits=limits,
            caps=caps,
            default=self.default,
            **traffic,
        )


def find_default(given: str | None, resources: Sequence[str]) -> str | None:
    """A resource that is called ``none`` is the default unless another is ``given``."""
    name = match_resource("none" if given is None else str(given).strip(), resources)
    if name is None and given is not None and str(given).lower() != "none":
        raise InputError(
            f"--default is {shown(given)}, and the log has no such resource."
            f"{suggestion(str(given), resources)} It has {listed(resources)}. What the default "
            "earns is measured from its rows, so the log must show it."
        )
    return name
