"""``--against``: an earlier run beside this one."""

import math
from dataclasses import replace
from typing import TypeVar

from replay.report.results import EarlierResult, EarlierRun, Results
from replay.utils.phrases import first_few

AnyResults = TypeVar("AnyResults", bound=Results)
# Limits for each arrival that differ by less than this share count as the same.
_ALIKE = 0.1


def beside(report: AnyResults, earlier: Results) -> AnyResults:
    results = (EarlierResult(x.name, x.per_1000, x.over_baseline) for x in earlier.policies)
    run = EarlierRun(earlier.log, earlier.arrivals, earlier.baseline, tuple(results))
    return replace(report, against=run, notes=(*report.notes, *_differences(report, earlier)))


def _differences(now: Results, earlier: Results) -> list[str]:
    """What, besides the traffic, could have moved the figures."""
    prices, limits = _terms(now)
    old_prices, old_limits = _terms(earlier)
    same_limits = limits.keys() == old_limits.keys() and all(
        math.isclose(limits[key], old_limits[key], rel_tol=_ALIKE) for key in limits
    )
    same = {
        "resources or prices": prices == old_prices,
        "limits for each arrival": same_limits,
        "caps": now.caps == earlier.caps,
        "default": now.default == earlier.default,
        "estimator": (now.estimator, now.clip) == (earlier.estimator, earlier.clip),
    }
    notes = []
    if differing := [name for name, alike in same.items() if not alike]:
        notes.append(f"The earlier run differs from this one in its {', '.join(differing)}.")
    if codes := list(dict.fromkeys(each.code for each in earlier.warnings)):
        notes.append(f"The earlier run had warnings: {first_few(codes, 6)}.")
    return notes


def _terms(report: Results) -> tuple[dict[str, object], dict[tuple[str, str], float]]:
    """Each resource's prices, and each limit's capacity for one arrival."""
    priced = (each for each in report.budgets if each.revenue is not None)
    limited = (each for each in report.budgets if each.total is not None)
    return (
        {each.name: (each.revenue, each.offer_cost, each.click_cost) for each in priced},
        {(each.name, each.unit): (each.total or 0) / report.arrivals for each in limited},
    )
