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


def scope_of(log: Log, start: int, default: str | None, seed: int, source: Any) -> Scope:
    """``source`` is the log as the user gave it."""
    withheld = {
        name: f"is no feature ({reason}). If it is known before the choice, name it in --features."
        for name, reason in log.left_out.items()
    }
    for role, meaning in _OUTCOMES.items():
        if role in log.mapping:
            reason = f"is the logged {meaning}. A policy must choose without it."
            withheld[log.mapping[role]] = reason
    return Scope(
        resources=log.resources,
        default=default,
        features=log.features,
        seed=seed,
        aside=log.aside,
        withheld=withheld,
        ordered="features" in log.options,
        source_rows=log.source_rows,
        source=None if "query" in log.options else source,
        own_types=log.own_types,
        reordered=log.reordered,
        catalogue=log.catalogue,
        log=log,
        start=start,
    )
