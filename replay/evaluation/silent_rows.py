"""Telling "could not be offered" from "the log is silent".

| a resource is missing from some rows, and | it is read as |
|---|---|
| nothing says that it was not eligible, or only ``--schedule observed`` does | silent |
| the log lists it under ``ran_out`` | silent |
| it is the default, which can always be given | silent |
| it has a limit, and the log's lists drop it for everyone as if that had run out | silent |
| a schedule, or otherwise the lists, leave it out | could not be offered |
"""

import numpy as np

from replay.engine.silence import Silence, Stretch
from replay.logs.budgets.terms import Budgets
from replay.logs.store.log import Log


def silence_of(log: Log, budgets: Budgets, start: int) -> Silence | None:
    """None if the log speaks of every offer that can be made from the row ``start`` on."""
    size, observed = len(log.resources), log.options.get("schedule") == "observed"
    eligibility = np.ones((1, size), bool) if log.eligibility is None else log.eligibility
    always = set() if budgets.default is None else {log.resources.index(budgets.default)}
    if observed and "eligible" not in log.mapping:
        always = set(range(size))
    shared = {name for limit in budgets.limits for name in limit.resources}
    stretches = []
    for gaps in log.gaps:
        limited = budgets.capacity[gaps.resource] < np.inf or log.resources[gaps.resource] in shared
        for (first, stop), ran_out in zip(gaps.spans, gaps.ran_out, strict=True):
            opens = (ran_out and limited) or (observed and (first == 0 or stop == log.rows))
            if stop > start and (opens or gaps.unaccounted):
                stretches.append(Stretch(gaps.resource, first, stop, bool(opens)))
    if not stretches and log.ran_out is None and eligibility[:, sorted(always)].all():
        return None
    return Silence(eligibility, stretches, always, log.ran_out)
