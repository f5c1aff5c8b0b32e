"""What a user's table, rule or model may read of a loaded log."""

from typing import Any

from replay.logs.store.log import Log
from replay.policies.customers import Scope

_OUTCOMES = {
    "action": "resource",
    "click": "outcome",
    "reward": "outcome",
    "propensity": "propensity",
    "cost": "cost",
}


def scope_of(log: Log, default: str | None, seed: int, source: Any) -> Scope:
    """``source`` is the log as the user gave it."""
    withheld = {
        name: f"is no feature ({reason}). If it is known before the choice, name it in --features."
        for name, reason in log.left_out.items()
    }
    for role, meaning in _OUTCOMES.items():
        if role in log.mapping:
            reason = f"is the logged {meaning}. A policy must choose without it."
            withheld[log.mapping[role]] = reason
    ordered = "features" in log.options
    sizes = log.resources, default, log.features, seed, log.aside, withheld
    source = None if "query" in log.options else source
    return Scope(
        *sizes, ordered, log.source_rows, source, log.own_types, log.reordered, log.catalogue
    )
