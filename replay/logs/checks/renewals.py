"""Budgets that run out and are renewed, as the lists of eligible resources show them.

A resource is dropped for everyone at an odd time, and comes back just as an hour or a day begins.
That tells a budget from a calendar or a customer, however few rows each such stretch has.
"""

import math

import numpy as np
from scipy.special import bdtrc

from replay.logs.checks.events import Events

#: Periods start on the hour or the half hour, whatever the zone.
HALF_HOUR = 1_800e6
#: Closings are a budget's if more than this share of them is at odd times.
ODD_CLOSINGS = 0.2
_BATCH_ROWS = 2_000_000
# So many of the stretches must end as a period begins, which chance must not explain.
_ON_THE_CLOCK, _LEVEL = 0.6, 1e-4
_FEWEST_ROWS = 3


def renewed_stretches(events: Events) -> dict[int, list[tuple[int, int]]]:
    """For each resource that looks so, the first row of each stretch and the row after its last."""
    if events.patterns is None or not events.dated:
        return {}
    found = {}
    firsts, patterns, ticks = _changes(events)
    for resource in np.flatnonzero(~events.patterns.all(axis=0)).tolist():
        is_open = np.concatenate([[True], events.patterns[:, resource][patterns], [True]])
        edges = np.append(firsts, events.rows)[np.flatnonzero(is_open[1:] != is_open[:-1])]
        if spans := _if_renewed(edges[::2], edges[1::2], ticks, events.rows):
            found[resource] = spans
    return found


def _changes(events: Events) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row and the pattern of each run of one pattern, and each half hour's first row."""
    parts, pattern_before, slot_before = [], -1, -math.inf
    for first in range(0, events.rows, _BATCH_ROWS):
        rows = events.between(["pattern", "time"], first, first + _BATCH_ROWS)
        pattern, slot = rows["pattern"].to_numpy(), np.floor(rows["time"].to_numpy() / HALF_HOUR)
        new = np.flatnonzero(np.diff(pattern, prepend=pattern_before))
        ticks = np.flatnonzero(np.diff(slot, prepend=slot_before))
        parts.append([each.astype(np.int32) for each in (first + new, pattern[new], first + ticks)])
        pattern_before, slot_before = pattern[-1], slot[-1]
    firsts, patterns, ticks = (np.concatenate(each) for each in zip(*parts, strict=True))
    return firsts, patterns, ticks


def _if_renewed(
    starts: np.ndarray, stops: np.ndarray, ticks: np.ndarray, rows: int
) -> list[tuple[int, int]]:
    """Of the runs of rows in which a resource is not eligible, those that its budget explains."""
    # Where only some customers are eligible, chance makes short runs, and blurs the long ones.
    open_rows = rows - int((stops - starts).sum())
    closes = (len(starts) + 1) / (open_rows + 2)
    if closes >= 1:
        return []
    blur = round(3 * closes / (1 - closes))
    shortest = max(math.log(100 * rows) / -math.log(closes), _FEWEST_ROWS)
    long = (stops - starts >= shortest) & (starts > 0)
    starts, stops = starts[long], stops[long]
    ended = stops[stops < rows]

    def tick_within(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return ticks.searchsorted(high, "right") > ticks.searchsorted(low)

    renewed = int(np.count_nonzero(tick_within(ended - blur, ended)))
    by_chance = min((blur + 1) * len(ticks) / rows, 1.0)
    if renewed <= _ON_THE_CLOCK * len(ended) or bdtrc(renewed - 1, len(ended), by_chance) > _LEVEL:
        return []
    if np.mean(~tick_within(starts, starts + blur)) <= ODD_CLOSINGS:
        return []
    return list(zip(starts.tolist(), stops.tolist(), strict=True))
