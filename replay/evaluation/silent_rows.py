"""Telling "could not be offered" from "the log is silent".

| a resource is missing from some rows, and | it is read as |
|---|---|
| nothing says that it was not eligible, or only ``--schedule observed`` does | silent |
| the log lists it under ``ran_out`` | silent |
| it is the default, which can always be given | silent |
| it has a limit, and the log's lists drop it for everyone as if that had run out | silent |
| it has a cap, and the lists drop it only for users who have had it | silent |
| it is an item of a catalogue, and the lists drop it for good | has expired |
| a schedule, or otherwise the lists, leave it out | could not be offered |
"""

import math

import numpy as np

from replay.engine.silence import Silence, Stretch
from replay.logs.budgets.terms import Budgets
from replay.logs.database import run
from replay.logs.lists import Lists
from replay.logs.store.log import Log

_SAMPLED_ROWS = 200_000
# Production had a cap if users are refused this many times as often after a showing as before it.
_CAPPED = 5


def silence_of(log: Log, budgets: Budgets, start: int) -> Silence | None:
    """None if the log's own lists hold from the row ``start`` on."""
    size, observed = len(log.resources), log.options.get("schedule") == "observed"
    lists, index = log.lists or Lists.of_all(size), log.catalogue.spellings.index
    always = set() if budgets.default is None else {index[budgets.default]}
    if observed and "eligible" not in log.mapping and not log.catalogue.is_large:
        always = set(range(size))
    if "eligible" in log.mapping and not lists.silent.any() and not log.catalogue.is_large:
        capped = {index[name] for cap in budgets.caps for name in cap.resources}
        always |= {each for each in capped if _was_capped(log, lists.has(each), each)}
    shared = {name for limit in budgets.limits if not limit.is_floor for name in limit.resources}
    stretches = []
    for gaps in log.gaps:
        limited = budgets.capacity[gaps.resource] < np.inf or log.resources[gaps.resource] in shared
        for (first, stop), ran_out in zip(gaps.spans, gaps.ran_out, strict=True):
            opens = (ran_out and limited) or (observed and (first == 0 or stop == log.rows))
            if stop > start and (opens or gaps.unaccounted):
                stretches.append(Stretch(gaps.resource, first, stop, bool(opens)))
    if not stretches and all(lists.has(each).all() for each in always):
        return None
    return Silence(lists, stretches, always)


def _was_capped(log: Log, is_open: np.ndarray, resource: int) -> bool:
    """Whether production had a cap of its own, by the patterns in which the resource is open."""
    if is_open.all():
        return False
    with log.cursor() as cursor:
        every = math.ceil(log.rows / _SAMPLED_ROWS)
        cells = run(cursor, "before_first_showing", resource=resource, every=every)
    rows, refused = np.ones(2), np.zeros(2)
    for pattern, after, count in cells:
        rows[int(after)] += count
        refused[int(after)] += 0 if is_open[pattern] else count
    before, later = refused / rows
    return bool(later > _CAPPED * before)
