"""A server's campaign and policy, as its journal and its saved state keep them in JSON."""

import json
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from replay.logs.budgets.terms import Budgets
from replay.policies.rules import RuleSet
from replay.serving.campaign import Campaign, EarlierCosts, zone_of
from replay.theta.model import from_json, to_json
from replay.utils.documents import (
    Axis,
    Count,
    Finite,
    Flaw,
    Positive,
    Share,
    Whole,
    converted,
    json_object,
    require_shape,
)
from replay.utils.errors import InputError
from replay.utils.files import PathLike
from ulwe import Limit

_ARRAYS = ("revenue", "capacity", "impressions", "offer_cost", "click_cost")
_PLAIN = ("horizon", "start", "duration", "zone", "wait", "wait_is_given", "explore", "seed")


class _Budgets(msgspec.Struct, forbid_unknown_fields=True):
    """A single cost is that of every resource."""

    revenue: list[Finite]
    capacity: list[Annotated[float, Meta(ge=0)]]
    impressions: list[bool]
    offer_cost: list[Finite] | Finite
    click_cost: list[Finite] | Finite
    limits: tuple[Limit, ...]
    default: str | None
    caps: tuple[Limit, ...] = ()


class _Campaign(msgspec.Struct, forbid_unknown_fields=True):
    """The defaults are what held in the releases that lacked those fields. One release wrote
    ``by_clock``, which is passed over: every campaign with a duration is paced by the clock."""

    theta: str
    budgets: _Budgets
    horizon: Positive
    start: Whole
    duration: Positive | None
    zone: str
    wait: Positive
    explore: Share
    seed: Count
    earlier: tuple[EarlierCosts, ...] = ()
    wait_is_given: bool = True
    by_clock: bool = True


class _Setup(msgspec.Struct):
    campaign: _Campaign
    policy: str | None
    rules: RuleSet | None = None


@dataclass(frozen=True)
class Setup:
    """The ``policy`` is its text or its rules. It is None for code, which is never kept."""

    campaign: Campaign
    policy: str | RuleSet | None

    def to_dict(self) -> dict[str, Any]:
        campaign, budgets = self.campaign, self.campaign.budgets
        terms = {name: getattr(budgets, name).tolist() for name in _ARRAYS}
        terms["limits"] = [asdict(each) for each in budgets.limits]
        terms["caps"] = [asdict(each) for each in budgets.caps]
        terms["default"] = budgets.default
        stored = {name: getattr(campaign, name) for name in _PLAIN}
        stored["theta"] = to_json(campaign.theta)
        stored["budgets"] = terms
        stored["earlier"] = [asdict(each) for each in campaign.earlier]
        return {"campaign": stored} | _policy_fields(self.policy)

    @classmethod
    def from_dict(cls, stored: dict[str, Any], path: PathLike) -> "Setup":
        """Raise ``Flaw`` for the first field that is wrong."""
        setup = converted(stored, _Setup)
        theta = from_json(setup.campaign.theta, f"The Θ in {path}")
        _check_campaign(setup.campaign, theta.resources)
        terms = setup.campaign.budgets
        arrays: dict[str, Any] = {name: np.array(getattr(terms, name)) for name in _ARRAYS}
        campaign = Campaign(
            theta=theta,
            budgets=Budgets(**arrays, limits=terms.limits, default=terms.default, caps=terms.caps),
            earlier=setup.campaign.earlier,
            **{name: getattr(setup.campaign, name) for name in _PLAIN},
        )
        return cls(campaign, setup.rules or setup.policy)

    def has_policy(self, policy: str | RuleSet | None) -> bool:
        return json.dumps(_policy_fields(policy)) == json.dumps(_policy_fields(self.policy))


def journal_setup(text: str, path: PathLike) -> Setup:
    try:
        return Setup.from_dict(json_object(text), path)
    except Flaw as flaw:
        raise InputError(
            f"{path} has a damaged setup: {flaw}. Open another copy of the journal, or go on from "
            "a saved state with Server.load."
        ) from None


def _policy_fields(policy: str | RuleSet | None) -> dict[str, Any]:
    if isinstance(policy, RuleSet):
        return {"policy": None, "rules": asdict(policy)}
    return {"policy": policy}


def _check_campaign(campaign: _Campaign, names: tuple[str, ...]) -> None:
    """Its parts must be for the resources of its Θ."""
    budgets, resources = campaign.budgets, Axis("resource", len(names))
    for name in _ARRAYS:
        if isinstance(values := getattr(budgets, name), list):
            require_shape(f"campaign.budgets.{name}", values, resources)
    for index, costs in enumerate(campaign.earlier):
        require_shape(f"campaign.earlier[{index}].offer_cost", costs.offer_cost, resources)
        require_shape(f"campaign.earlier[{index}].click_cost", costs.click_cost, resources)
    for name in ("limits", "caps"):
        for index, limit in enumerate(getattr(budgets, name)):
            if not set(limit.resources) <= set(names):
                raise Flaw(f"campaign.budgets.{name}[{index}]", "is on a resource that Θ lacks")
    if budgets.default is not None and budgets.default not in names:
        raise Flaw("campaign.budgets.default", "is a resource that Θ lacks")
    try:
        zone_of(campaign.zone)
    except InputError:
        raise Flaw("campaign.zone", "is not a time zone that this system knows") from None
