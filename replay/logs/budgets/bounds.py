"""What the cells of one row say of a limit: its unit, its period, and its least and its most."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from replay.logs.budgets.sheet import IN_MONEY
from replay.logs.budgets.targets import BadRow
from replay.logs.calendars import PERIODS
from replay.logs.names import key, suggestion
from replay.utils.phrases import shown
from ulwe.limits import MOST_CAP

_UNITS = {"click": "clicks", "impression": "impressions", "cost": "cost", "revenue": "revenue"}
_PERIODS = dict(zip(("hourly", "daily", "weekly", "monthly"), PERIODS, strict=True))
_PERIODS |= {period: period for period in PERIODS}


def check_bounds(cells: dict[str, Any], unit: str) -> None:
    for role in ("capacity", "budget", "minimum"):
        if (bound := cells.get(role)) is not None and bound < 0:
            raise BadRow(f"{role} is {bound:g}. It must be 0 or more, or empty for no limit.")
    for role, marks in IN_MONEY.items():
        if cells.get(marks) and unit in ("clicks", "impressions"):
            remedy = "call the column budget" if role == "capacity" else "write revenue"
            raise BadRow(
                f"{role} is {cells[marks]}, which is money, but it counts {unit}. For a "
                "limit on what you spend, write cost under unit. For an advertiser's money that "
                f"buys clicks, {remedy}."
            )


def minimum_of(cells: dict[str, Any], unit: str, capacity: float) -> float:
    """0 for none. The row's ``capacity`` is in the same unit, unless it comes from a budget."""
    if not (minimum := cells.get("minimum") or 0.0):
        return 0.0
    if not math.isfinite(minimum):
        raise BadRow(f"minimum is {minimum:g}. Give a finite amount, or leave it empty.")
    if cells.get("per"):
        raise BadRow("a minimum is for all customers together. Leave per empty, or the minimum.")
    if cells.get("budget") is not None and not cells.get("unit"):
        raise BadRow(
            "the minimum beside a budget could be money or clicks. Write revenue or clicks under "
            "unit."
        )
    if cells.get("budget") is None and minimum > capacity:
        raise BadRow(
            f"minimum is {minimum:,.10g} {unit}, above the capacity of {capacity:,.10g}. Lower "
            "the one or raise the other. For a minimum in another unit, add a row."
        )
    return minimum


def clicks_for(money: float, revenue: float) -> float:
    if math.isnan(revenue):
        raise BadRow("revenue is empty. Give the amount that a click earns.")
    if revenue <= 0:
        raise BadRow(
            f"a budget is never spent at a revenue of {revenue:g}. Give a capacity instead."
        )
    # In decimal arithmetic, so that 0.3 at 0.1 a click buys 3 clicks and not 2.999...
    return float(min(Fraction(repr(money)) / Fraction(repr(revenue)), Fraction(10**300)))


def per_of(text: str | None, unit: str, capacity: float) -> str | None:
    if text is None:
        return None
    if text.lower().removesuffix("s") != "user":
        hint = " A day or a week goes under period." if text.lower() in _PERIODS else ""
        raise BadRow(f"per is {shown(text)}. It must be user, or empty.{hint}")
    if unit != "impressions":
        raise BadRow("a cap for each user counts impressions. Write that as its unit.")
    if capacity > MOST_CAP or capacity % 1:
        raise BadRow(
            f"a cap for each user needs a whole number as its capacity, up to {MOST_CAP:,}."
        )
    return "user"


def unit_of(text: str | None, outcomes: Sequence[str]) -> str:
    if unit := _UNITS.get((text or "clicks").lower().removesuffix("s")):
        return unit
    assert text is not None
    if named := [x for x in outcomes if x == text] or [x for x in outcomes if key(x) == key(text)]:
        return named[0]
    raise BadRow(
        f"unit is {shown(text)}.{suggestion(text, outcomes)} It must be clicks, impressions, cost "
        "or revenue, or a column of the log that --outcomes names."
    )


def period_of(text: str | None) -> str | None:
    if text is not None and text.lower().removesuffix("s") not in _PERIODS:
        raise BadRow(
            f"period is {shown(text)}. It must be {', '.join(PERIODS)}, or empty for the whole "
            "window."
        )
    return text and _PERIODS[text.lower().removesuffix("s")]
