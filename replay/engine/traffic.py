"""Who arrived and when, and what they could be offered. No clicks are read here."""

from dataclasses import dataclass

import numpy as np

from replay.engine.tape import Tape

MARKS = 50
# The benchmark's LP has a row per group. Beyond this many pairs of group and resource, it
# samples the groups.
_MOST_COLUMNS = 20_000


def marks_of(steps: int) -> np.ndarray:
    """The step counts at which curves are recorded. The last is the horizon."""
    return np.unique(-(-np.arange(1, MARKS + 1) * steps // MARKS))


@dataclass(frozen=True)
class Groups:
    """Arrivals that share a type and a set of eligible resources: (G,), (G,) and (G, n)."""

    type: np.ndarray
    arrivals: np.ndarray
    eligible: np.ndarray
    sampled: bool


@dataclass(frozen=True)
class Traffic:
    """``arrived`` (marks, L) counts arrivals up to each mark. ``reach`` (L, n) counts those for
    which each resource was eligible."""

    marks: np.ndarray
    arrived: np.ndarray
    reach: np.ndarray
    groups: Groups

    @property
    def arrivals(self) -> np.ndarray:
        return self.arrived[-1]

    @property
    def eligible(self) -> np.ndarray:
        arrivals = self.arrivals[:, None]
        share = np.divide(self.reach, arrivals, out=np.ones(self.reach.shape), where=arrivals > 0)
        return np.where(share > 1 - 1e-9, 1.0, share)


def survey(tape: Tape) -> Traffic:
    marks, patterns = marks_of(tape.steps), len(tape.eligibility)
    arrived = np.zeros((len(marks), tape.types))
    counts = np.zeros((tape.types, patterns))
    for mark, (start, stop) in enumerate(zip([0, *marks], marks, strict=False)):
        for chunk in tape.chunks(int(start), int(stop)):
            share = chunk.share if len(chunk.share) else None
            arrived[mark] += np.bincount(chunk.type, share, tape.types)
            if len(chunk.pattern):
                np.add.at(counts, (chunk.type, chunk.pattern), 1 if share is None else share)
    if "pattern" not in tape.columns:
        counts[:, 0] = arrived.sum(axis=0)
    groups = _groups(counts, tape.eligibility)
    return Traffic(marks, arrived.cumsum(axis=0), counts @ tape.eligibility, groups)


def _groups(counts: np.ndarray, eligibility: np.ndarray) -> Groups:
    types, patterns = np.nonzero(counts)
    arrivals = counts[types, patterns]
    most = max(_MOST_COLUMNS // eligibility.shape[1], 2 * len(counts), 200)
    sampled = len(arrivals) > most
    if sampled:
        stride = arrivals.sum() / most
        picks = np.cumsum(arrivals).searchsorted((np.arange(most) + 0.5) * stride)
        kept, times = np.unique(picks, return_counts=True)
        types, patterns, arrivals = types[kept], patterns[kept], times * stride
    return Groups(types, arrivals, eligibility[patterns].astype(float), sampled)
