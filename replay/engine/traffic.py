"""Who arrived and when, and what they could be offered. No clicks are read here."""

from dataclasses import dataclass

import numpy as np

from replay.engine.buckets import BUCKETS
from replay.engine.tape import Tape

MARKS = 50


def marks_of(steps: int) -> np.ndarray:
    """The step counts at which curves are recorded. The last is the horizon."""
    return np.unique(-(-np.arange(1, MARKS + 1) * steps // MARKS))


@dataclass(frozen=True)
class Traffic:
    """``arrived`` (marks, L) counts arrivals up to each mark. ``reach`` (L, n) counts those for
    which each resource was eligible, and ``logged`` those of them on which the log is not silent.
    ``by_segment`` counts the rows of each segment, and ``by_bucket`` each bucket's arrivals."""

    marks: np.ndarray
    arrived: np.ndarray
    reach: np.ndarray
    logged: np.ndarray
    by_segment: np.ndarray
    by_bucket: np.ndarray

    @property
    def arrivals(self) -> np.ndarray:
        return self.arrived[-1]

    @property
    def eligible(self) -> np.ndarray:
        arrivals = self.arrivals[:, None]
        share = np.divide(self.reach, arrivals, out=np.ones(self.reach.shape), where=arrivals > 0)
        return np.where(share > 1 - 1e-9, 1.0, share)


def survey(tape: Tape) -> Traffic:
    marks = marks_of(tape.steps)
    arrived = arrivals_between(tape, marks[:-1])
    counts = np.zeros((tape.types, len(tape.lists)))
    if "pattern" in tape.columns:
        for chunk in tape.chunks():
            np.add.at(counts, (chunk.type, chunk.pattern), chunk.share if len(chunk.share) else 1)
    else:
        counts[:, 0] = arrived.sum(axis=0)
    by_segment, by_bucket = np.zeros(tape.segments), np.zeros(BUCKETS)
    for chunk in tape.chunks():
        weighted = len(chunk.share) > 0
        by_bucket += np.bincount(chunk.bucket, chunk.share if weighted else None, BUCKETS)
        if tape.segments:
            rows = chunk.share / chunk.weight if weighted else None
            by_segment += np.bincount(chunk.segment, rows, tape.segments)
    reach = logged = np.array([tape.lists.reach(each) for each in counts])
    if tape.lists.logged is not tape.lists:
        logged = np.array([tape.lists.logged.reach(each) for each in counts])
    return Traffic(
        marks=marks,
        arrived=arrived.cumsum(axis=0),
        reach=reach,
        logged=logged,
        by_segment=by_segment,
        by_bucket=by_bucket,
    )


def arrivals_between(tape: Tape, cuts: np.ndarray) -> np.ndarray:
    """Arrivals by type in each stretch that the steps ``cuts`` mark off, shape (cuts + 1, L)."""
    arrived = np.zeros((len(cuts) + 1, tape.types))
    for stretch, (start, stop) in enumerate(zip([0, *cuts], [*cuts, tape.steps], strict=True)):
        for chunk in tape.chunks(int(start), int(stop)):
            share = chunk.share if len(chunk.share) else None
            arrived[stretch] += np.bincount(chunk.type, share, tape.types)
    return arrived
