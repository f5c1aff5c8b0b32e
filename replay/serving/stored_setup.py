"""A server's campaign and policy, as its journal and its saved state keep them in JSON."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta

from replay.logs.budgets.sheet import Sheet
from replay.logs.budgets.terms import Budgets
from replay.logs.catalogue import Catalogue
from replay.logs.values import Kind
from replay.policies.rules import RuleSet
from replay.serving.campaign import Campaign, EarlierCosts, zone_of
from replay.serving.items import Items
from replay.theta.model import Theta, from_json, to_json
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
    sheet: Sheet | None = None


class _Items(msgspec.Struct, forbid_unknown_fields=True):
    """``table`` is an Arrow file."""

    resources: list[str]
    current: list[Count]
    attributes: dict[str, Kind]
    aside: dict[str, Kind]
    table: bytes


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
    items: _Items | None = None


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
        terms["sheet"] = budgets.sheet and asdict(budgets.sheet)
        stored = {name: getattr(campaign, name) for name in _PLAIN}
        stored["theta"] = to_json(campaign.theta)
        stored["budgets"] = terms
        stored["items"] = _stored_items(campaign.items)
        stored["earlier"] = [asdict(each) for each in campaign.earlier]
        return {"campaign": stored} | _policy_fields(self.policy)

    @classmethod
    def from_dict(cls, stored: dict[str, Any], path: PathLike) -> "Setup":
        """Raise ``Flaw`` for the first field that is wrong."""
        setup = converted(stored, _Setup)
        theta = from_json(setup.campaign.theta, f"The Θ in {path}")
        items = _items_of(setup.campaign.items, theta)
        _check_campaign(setup.campaign, items.catalogue.resources)
        terms = setup.campaign.budgets
        arrays: dict[str, Any] = {name: np.array(getattr(terms, name)) for name in _ARRAYS}
        campaign = Campaign(
            theta=theta,
            items=items,
            budgets=Budgets(
                **arrays,
                limits=terms.limits,
                default=terms.default,
                caps=terms.caps,
                sheet=terms.sheet,
            ),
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


def _stored_items(items: Items) -> dict[str, Any] | None:
    if items.current is None:
        return None
    catalogue = items.catalogue
    kinds = dict(catalogue.attributes), dict(catalogue.aside)
    return dict(
        msgspec.to_builtins(
            _Items(list(catalogue.resources), list(items.current), *kinds, catalogue.to_stored()[1])
        )
    )


def _items_of(stored: _Items | None, theta: Theta) -> Items:
    if stored is None:
        return Items(theta.catalogue)
    try:
        table = Catalogue.from_stored(stored.resources, {}, stored.table).items
    except (ValueError, OSError):
        raise Flaw("campaign.items.table", "is not an Arrow file") from None
    if len(table) != len(stored.resources) or max(stored.current, default=0) >= len(table):
        raise Flaw("campaign.items", "does not have a row for each resource")
    catalogue = replace(
        theta.catalogue,
        resources=tuple(stored.resources),
        items=table,
        attributes=stored.attributes,
        aside=stored.aside,
        is_given=True,
    )
    return Items(catalogue, stored.current)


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
        # Items may have been added since.
        then = (
            Axis("resource", min(len(costs.offer_cost), len(names)))
            if campaign.items
            else resources
        )
        for name in ("offer_cost", "click_cost", "revenue"):
            if (values := getattr(costs, name)) is not None:
                require_shape(f"campaign.earlier[{index}].{name}", values, then)
    known = set(names)
    for name in ("limits", "caps"):
        for index, limit in enumerate(getattr(budgets, name)):
            if not set(limit.resources) <= known:
                raise Flaw(f"campaign.budgets.{name}[{index}]", "is on a resource that Θ lacks")
    if budgets.default is not None and budgets.default not in names:
        raise Flaw("campaign.budgets.default", "is a resource that Θ lacks")
    try:
        zone_of(campaign.zone)
    except InputError:
        raise Flaw("campaign.zone", "is not a time zone that this system knows") from None
