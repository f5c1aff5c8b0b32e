"""The rows of the benchmark's LP: arrivals that share a type, what they may be offered, the
period of each renewed limit, and the class of each capped key."""

from dataclasses import dataclass

import numpy as np

from replay.engine.tape import Tape
from replay.engine.traffic import arrivals_between
from replay.estimate.benchmark.key_classes import KeyClasses, key_classes
from ulwe import Problem

# Beyond this many pairs of group and resource, the groups are sampled.
_MOST_COLUMNS = 20_000
# Beyond this many, periods with like traffic are planned as one, but down to no fewer than so many.
_PERIOD_COLUMNS, _FEWEST_PERIODS = 4_000, 6


@dataclass(frozen=True)
class Groups:
    """Shapes use G groups, m limits and caps, and C constraints: one for each limit and period, and
    for each cap and class of keys.

    Attributes:
        type, arrivals, eligible: Shapes (G,), (G,) and (G, n).
        constraints: The constraint that a group draws on for each limit, shape (G, m).
        limit, periods: Each constraint's limit, and how many periods or keys it holds, shape (C,).
        sampled: Whether the sets of eligible resources are a sample.
        merged: Whether some periods are planned together.
    """

    type: np.ndarray
    arrivals: np.ndarray
    eligible: np.ndarray
    constraints: np.ndarray
    limit: np.ndarray
    periods: np.ndarray
    sampled: bool
    merged: bool

    @classmethod
    def of(cls, tape: Tape, problem: Problem) -> "Groups":
        limits, keyed = problem.limit_table, key_classes(tape, problem)
        calendars, resources = limits.calendars(), tape.resources
        cuts = np.unique(np.concatenate([np.zeros(0, int), *calendars.values()]))
        most = max(_PERIOD_COLUMNS // (tape.types * resources), _FEWEST_PERIODS)
        spells, spell_of, members = _spells(arrivals_between(tape, cuts), cuts, calendars, most)
        shares = map(limits.shares_of, [0, *calendars])
        sizes = list(map(np.bincount, members, shares))
        places, arrivals = _count(tape, cuts, spell_of, keyed)
        most = max(_MOST_COLUMNS // resources, 2 * tape.types * len(spells), 200)
        if sampled := len(arrivals) > most:
            stride = arrivals.sum() / most
            picks = np.cumsum(arrivals).searchsorted((np.arange(most) + 0.5) * stride)
            kept, times = np.unique(picks, return_counts=True)
            places, arrivals = places[:, kept], times * stride
        spell, types, patterns, *classes = places
        column = [[0, *calendars].index(each) for each in limits.calendar.tolist()]
        own, periods = list(spells[:, column][spell].T), [sizes[each] for each in column]
        merged = max(each.max() for each in periods) > 1
        of_caps: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for each, found in zip(keyed, classes, strict=True):
            place = np.unique(found, return_inverse=True)[1]
            keys = np.bincount(place, arrivals * each.keys_per_arrival[found])
            of_caps |= dict.fromkeys(each.caps, (place, keys))
        own += [of_caps[index][0] for index in range(len(problem.caps))]
        periods += [of_caps[index][1] for index in range(len(problem.caps))]
        counts = np.array([len(each) for each in periods])
        return cls(
            type=types,
            arrivals=arrivals,
            eligible=tape.lists.take(patterns).table().astype(float),
            constraints=np.column_stack(own) + counts.cumsum() - counts,
            limit=np.repeat(np.arange(len(counts)), counts),
            periods=np.concatenate(periods),
            sampled=sampled,
            merged=bool(merged),
        )


def _spells(
    arrivals: np.ndarray, cuts: np.ndarray, calendars: dict[int, np.ndarray], most: int
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Put each calendar's periods in classes, and join the stretches that agree on all classes.

    Returns each such spell's classes, each stretch's spell, and the class of each calendar's
    periods. The first calendar is the whole window.
    """
    starts, wanted = np.insert(cuts, 0, 0), most
    while True:
        columns, members = [], []
        for steps in [np.zeros(0, int), *calendars.values()]:
            period = steps.searchsorted(starts, "right")
            traffic = np.zeros((len(steps) + 1, arrivals.shape[1]))
            np.add.at(traffic, period, arrivals)
            classes = _classes(traffic, wanted)
            columns.append(classes[period])
            members.append(classes)
        spells, spell_of = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        if len(spells) <= 2 * most or wanted <= 2:
            return spells, spell_of.ravel(), members
        wanted = wanted * 2 // 3


def _classes(traffic: np.ndarray, most: int) -> np.ndarray:
    if len(traffic) <= most:
        return np.arange(len(traffic))
    distinct, classes = np.unique(traffic, axis=0, return_inverse=True)
    if len(distinct) > most:
        from sklearn.cluster import KMeans

        classes = KMeans(most, n_init=1, random_state=0).fit_predict(traffic)
    return np.unique(classes.ravel(), return_inverse=True)[1]


def _count(
    tape: Tape, cuts: np.ndarray, spell_of: np.ndarray, keyed: list[KeyClasses]
) -> tuple[np.ndarray, np.ndarray]:
    """Each combination of spell, type, pattern and classes that occurs, as a column, and its
    arrivals."""
    sizes = (len(each.keys_per_arrival) for each in keyed)
    shape = spell_of.max() + 1, tape.types, len(tape.lists), *sizes
    if "pattern" not in tape.columns and not keyed:
        counts = np.zeros(shape[:2])
        np.add.at(counts, spell_of, arrivals_between(tape, cuts))
        keys = np.flatnonzero(counts)
        return np.array(np.unravel_index(keys, shape)), counts.ravel()[keys]
    keys, counts = np.zeros(0, np.int64), np.zeros(0)
    for chunk in tape.chunks():
        steps = chunk.start + np.arange(len(chunk.type))
        spell = spell_of[cuts.searchsorted(steps, "right")]
        pattern = chunk.pattern if len(chunk.pattern) else np.zeros(len(steps), int)
        classes = (each.of_step[steps] for each in keyed)
        new = np.ravel_multi_index((spell, chunk.type, pattern, *classes), shape)
        keys, place = np.unique(np.concatenate([keys, new]), return_inverse=True)
        share = chunk.share if len(chunk.share) else np.ones(len(new))
        counts = np.bincount(place, np.concatenate([counts, share]))
    return np.array(np.unravel_index(keys, shape)), counts
