"""Stretches of a log in which a resource is never shown.

That can mean that it could not be offered, or only that the log is silent: production's budget ran
out, or a holdout ended. This finds the stretches and what speaks for either reading. An evaluation
settles it, since that takes the budgets and the default.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from replay.logs.checks.events import Events
from replay.logs.checks.exposure import Exposure, reach_of
from replay.logs.checks.hidden import Gaps
from replay.logs.database import run
from replay.utils.phrases import counted, each_of, listed

# A gap would have held this many of the resource's rows at its usual pace.
_MISSED_SHOWINGS, _FEWEST_SHOWINGS = 30, 20
_NEIGHBOURS = 10
_BATCH_ROWS = 2_000_000
# Spacings are counted in bins that are this many to a doubling.
_BINS, _BINS_PER_DOUBLING = 160, 4
# The propensities account for a resource's gaps unless they fall short by over this share.
_TOLERANCE = 0.01
_TIMED_GAPS = 20
# Gaps are remarked on if they hold over this share of the rows.
_NOTABLE = 0.05
# Periods start on the hour or the half hour, whatever the zone.
_HALF_HOUR = 1_800e6
# Closings are a budget's if more than this share of them is at odd times.
_ODD_CLOSINGS = 0.2
# So many of a budget's stretches must end as a period begins, which chance must not explain.
_ON_THE_CLOCK, _LEVEL = 0.6, 1e-4
_FEWEST_ROWS = 3
# Resources come and go if this share of them, and at least so many, start in mid-log.
_TURNOVER, _FEWEST_LATE = 0.2, 3


def find_gaps(events: Events, has_lists: bool, ends_by_schedule: set[str]) -> list[Gaps]:
    """``has_lists`` is whether a column lists each row's eligible resources. The items of a large
    catalogue have too few rows to miss, so its lists are taken as they are."""
    if events.catalogue.is_large and events.lists is not None:
        return []
    renewed = _renewed_stretches(events) if has_lists else {}
    found = []
    for resource, own in renewed.items():
        ends = events.resources[resource] in ends_by_schedule
        found.append(Gaps(resource, own, False, [x < events.rows or not ends for _, x in own]))
    spans, threshold = _long_absences(events)
    if not spans:
        return found
    # Estimated propensities follow the log, so they are no sign that a gap was part of its design.
    unaccounted = _unaccounted(events) | events.estimated
    # Where resources come and go, one that is dropped for good has expired.
    latecomers = sum(own[0][0] == 0 for own in spans.values())
    expire = events.catalogue.is_given or latecomers >= max(
        _TURNOVER * len(events.resources), _FEWEST_LATE
    )
    for resource, own in sorted(spans.items()):
        ran_out = [False] * len(own)
        if has_lists and resource not in renewed and not events.eligible.has(resource).all():
            odd = _stops_at_odd_times(events, resource, own, int(threshold[resource]))
            ran_out = [odd] * len(own)
            if own[-1][1] == events.rows:
                ran_out[-1] = not (expire or events.resources[resource] in ends_by_schedule)
        found.append(Gaps(resource, own, bool(unaccounted[resource]), ran_out))
    return found


def _renewed_stretches(events: Events) -> dict[int, list[tuple[int, int]]]:
    """For each resource whose budget runs out and is renewed, the first row of each such stretch
    and the row after its last. It is dropped for everyone at an odd time, and comes back just as an
    hour or a day begins. That tells a budget from a calendar or a customer, however few the rows.
    """
    if events.lists is None or not events.dated:
        return {}
    found = {}
    firsts, patterns, ticks = _changes(events)
    for resource in np.flatnonzero(
        np.bincount(events.eligible.resource) < len(events.eligible)
    ).tolist():
        is_open = np.concatenate([[True], events.eligible.has(resource)[patterns], [True]])
        edges = np.append(firsts, events.rows)[np.flatnonzero(is_open[1:] != is_open[:-1])]
        if spans := _if_renewed(edges[::2], edges[1::2], ticks, events.rows):
            found[resource] = spans
    return found


def _changes(events: Events) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row and the pattern of each run of one pattern, and each half hour's first row."""
    parts = []
    pattern_before = -1
    slot_before = -math.inf
    for first in range(0, events.rows, _BATCH_ROWS):
        rows = events.between(["pattern", "time"], first, first + _BATCH_ROWS)
        pattern, slot = rows["pattern"].to_numpy(), np.floor(rows["time"].to_numpy() / _HALF_HOUR)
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
    if np.mean(~tick_within(starts, starts + blur)) <= _ODD_CLOSINGS:
        return []
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def _long_absences(events: Events) -> tuple[dict[int, list[tuple[int, int]]], np.ndarray]:
    """Each resource's gaps, if it has any, and the length past which a run is one."""
    longest, threshold = _spacings(events)
    spans: dict[int, list[tuple[int, int]]] = {}
    if (longest > threshold).any():
        for resources, starts, stops in _between_showings(events):
            long = np.flatnonzero(stops - starts > threshold[resources])
            long = long[_stand_out(resources, stops - starts, long)] if len(long) else long
            for resource, start, stop in np.column_stack([resources, starts, stops])[long].tolist():
                spans.setdefault(resource, []).append((start, stop))
    return spans, threshold


def _between_showings(events: Events) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For every run of rows that lack a resource, empty ones too: that, its start and its stop."""
    after = np.zeros(len(events.resources), np.int64)
    for first in range(0, events.rows, _BATCH_ROWS):
        shown = events.between(["resource"], first, first + _BATCH_ROWS)["resource"].to_numpy()
        # The codes have 16 bits, and so sort in one pass.
        stops = shown.argsort(kind="stable").astype(np.int32) + first
        counts = np.bincount(shown, minlength=len(after))
        seen, ends = counts > 0, counts.cumsum()
        starts = np.roll(stops + 1, 1)
        starts[(ends - counts)[seen]] = after[seen]
        after[seen] = stops[ends[seen] - 1] + 1
        yield np.arange(len(after), dtype=np.int32).repeat(counts), starts, stops
    yield np.arange(len(after)), after, np.full(len(after), events.rows)


def _stand_out(resources: np.ndarray, lengths: np.ndarray, long: np.ndarray) -> np.ndarray:
    """Whether each of the ``long`` runs is a gap also by the pace just before and after it. In the
    first week of a ramp, a resource is rare and not absent."""
    near = (long[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)).clip(0, len(lengths) - 1)
    others = (resources[near] == resources[long, None]) & (near != long[:, None])
    usual = np.ma.median(np.ma.masked_array(lengths[near], ~others), axis=1).filled(0) + 1
    return lengths[long] > _MISSED_SHOWINGS * usual / math.log(2)


def _spacings(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Each resource's longest run of rows without it, and the length past which one is a gap."""
    counts = np.zeros((len(events.resources), _BINS))
    for resources, starts, stops in _between_showings(events):
        bins = (_BINS_PER_DOUBLING * np.log2(stops - starts + 1, dtype=np.float32)).astype(np.int32)
        cells = resources * _BINS + bins
        counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)
    sizes, showings = 2 ** ((np.arange(_BINS) + 1) / _BINS_PER_DOUBLING), counts.sum(axis=1) - 1
    # The median spacing gives the usual pace, whatever the gaps.
    pace = sizes[(counts.cumsum(axis=1) > showings[:, None] / 2).argmax(axis=1)] / math.log(2)
    if events.unit and events.unit.is_period:
        pace = np.maximum(pace, events.unit.rows * events.rows / np.maximum(showings, 1) / 2)
    threshold = np.where(showings >= _FEWEST_SHOWINGS, _MISSED_SHOWINGS * pace, np.inf)
    return ((counts > 0) * sizes).max(axis=1), threshold


def _unaccounted(events: Events) -> np.ndarray:
    """For each resource, whether Σ 1/p falls short of the rows in which it was eligible."""
    connection = events.raw.connection
    found, squares = np.zeros((2, 1, len(events.resources)))
    for resource, *_, own, own_squares in run(
        connection, "overlap", weight="weight", rows=events.table
    ):
        found[0, resource], squares[0, resource] = own or 0.0, own_squares or 0.0
    reach = reach_of(connection, events.eligible, "pattern", "weight", events.table)
    return Exposure(found, squares, reach[None], events.rows_per_unit, _TOLERANCE).falls_short[0]


def _stops_at_odd_times(
    events: Events, resource: int, spans: list[tuple[int, int]], reach: int
) -> bool:
    """A calendar closes a resource on the hour or the half hour. A budget runs out at any time."""
    inner = [(start, stop) for start, stop in spans if start > 0 and stop < events.rows]
    odd, is_listed = [], events.eligible.has(resource)
    for start, stop in inner[:: max(len(inner) // _TIMED_GAPS, 1)]:
        rows = events.between(["time", "pattern"], max(start - reach, 0), min(start + reach, stop))
        is_open, times = is_listed[rows["pattern"]], rows["time"].to_numpy()
        last = int(np.flatnonzero(is_open)[-1])
        # Where only some customers are eligible, it may have stayed open for a few more rows.
        closed = last + 1 + math.ceil(3 * (1 / is_open[: last + 1].mean() - 1))
        if closed < len(times):
            odd.append(not events.dated or times[last] // _HALF_HOUR == times[closed] // _HALF_HOUR)
    return bool(odd and np.mean(odd) > _ODD_CLOSINGS)


def report_gaps(events: Events, gaps: list[Gaps], guessed: bool) -> None:
    """``guessed`` is whether the propensities were not logged."""
    findings, names = events.raw.reading.findings, events.resources
    absent = {
        repr(names[x.resource]): f"{x.rows / events.rows:.0%}"
        for x in gaps
        if x.unaccounted and x.rows / events.rows > _NOTABLE
    }
    if absent:
        even = " If the choice was even among those that were running, add --schedule observed."
        findings.add(
            "resource_absent",
            f"The log is silent on {each_of(absent)} for long stretches, in that share of its "
            "rows. Offers there cannot be measured. If they could not be made then, give the dates "
            f"with --schedule FILE.{even if guessed else ''}",
        )
    if stopped := [each for each in gaps if any(each.ran_out)]:
        times = counted(sum(sum(each.ran_out) for each in stopped), "time")
        findings.notes.append(
            f"The lists of eligible resources drop {listed(names[x.resource] for x in stopped)} "
            f"for everyone ({times}). Where the budgets limit a resource, that is read as "
            "production's budget running out, and otherwise as an offer that could not be made."
        )
