"""Under carryover: which policies repeat offers differently, and so cannot be compared."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from replay.engine.ledger import NOTHING, Trace
from replay.engine.tape import Chunk
from replay.estimate.study import Case, Study
from replay.utils.errors import Notice
from replay.utils.findings import Finding

# Policies repeat alike if they differ by less than this share of the returning users' rows.
_ALIKE = 0.05
_UNSEEN = NOTHING - 1
_CAPS = (
    "A cap will look like pure loss here, since the replay does not model the fatigue that it "
    "spares."
)


def with_repeats(warnings: Sequence[Notice], study: Study, by_resource: bool) -> list[Notice]:
    """Narrow ``carryover`` to the policies that repeat offers unlike the log, and the pairs that
    repeat unlike each other. ``by_resource`` is whether it matters which resource they repeat."""

    def differ(first: np.ndarray, second: np.ndarray) -> bool:
        gap = first - second
        return bool((np.abs(gap).sum() if by_resource else abs(gap.sum())) > _ALIKE)

    logged = _Repeats(study)
    for chunk in study.replayer.tape.chunks():
        logged.count(chunk, chunk.resource)
    shares = {case.policy.name: _repeats_of(study, case) for case in study.cases}
    policies = frozenset(name for name, own in shares.items() if differ(own, logged.shares))
    pairs = frozenset(
        frozenset([a, b]) for a, b in combinations(shares, 2) if differ(shares[a], shares[b])
    )
    caps = f" {_CAPS}" if any(each.per == "user" for each in study.problems[0].caps) else ""
    return [
        replace(each, message=each.message + caps, policies=policies, pairs=pairs)
        if isinstance(each, Finding) and each.code == "carryover"
        else each
        for each in warnings
    ]


def _repeats_of(study: Study, case: Case) -> np.ndarray:
    """In one run."""
    repeats = _Repeats(study)

    def count(chunk: Chunk, trace: Trace) -> None:
        repeats.count(chunk, trace.resource)

    study.run(case, recorder=count)
    return repeats.shares


class _Repeats:
    """For each resource but the default, the share of returning users' rows that offer it just as
    that user's previous row did. Of a page, only the first slot counts."""

    def __init__(self, study: Study):
        self._default = study.problems[0].default_index
        self._last = np.full(study.replayer.tape.users, _UNSEEN, np.int32)
        self._repeats = np.zeros(len(study.problems[0].resources))
        self._returns = 0

    @property
    def shares(self) -> np.ndarray:
        return self._repeats / max(self._returns, 1)

    def count(self, chunk: Chunk, offered: np.ndarray) -> None:
        order = chunk.user.argsort(kind="stable")
        order = order[chunk.slot[order] == 0] if len(chunk.slot) else order
        users, offers = chunk.user[order], offered[order]
        before = np.where(np.diff(users, prepend=-1) == 0, np.roll(offers, 1), self._last[users])
        final = np.diff(users, append=-1) != 0
        self._last[users[final]] = offers[final]
        again = (offers == before) & (offers != NOTHING) & (offers != self._default)
        self._repeats += np.bincount(offers[again], minlength=len(self._repeats))
        self._returns += int(np.count_nonzero(before != _UNSEEN))
