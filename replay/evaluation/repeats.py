"""Under carryover: which policies repeat offers differently, and so cannot be compared."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from replay.engine.ledger import NOTHING, Trace
from replay.engine.tape import Chunk
from replay.estimate.resampling import Randomness, Task
from replay.estimate.study import Case, Study
from replay.utils.causes import Objection
from replay.utils.errors import Notice

# Policies repeat alike if they differ by less than this share of the returning users' rows.
_ALIKE = 0.05
_CAPS = (
    "A cap will look like pure loss here, since the replay does not model the fatigue that it "
    "spares."
)


def with_repeats(warnings: Sequence[Notice], study: Study, by_resource: bool) -> list[Notice]:
    """The warning ``carryover`` becomes an objection to those pairs. ``by_resource`` is whether it
    matters which resource they repeat."""
    shares = {case.policy.name: _repeats(study, case) for case in study.cases}
    pairs = frozenset(
        frozenset([a, b])
        for a, b in combinations(shares, 2)
        for gap in [shares[a] - shares[b]]
        if (np.abs(gap).sum() if by_resource else abs(gap.sum())) > _ALIKE
    )
    capped = any(each.per == "user" for each in study.problems[0].caps)

    def amended(warning: Notice) -> Notice:
        message = f"{warning.message} {_CAPS}" if capped else warning.message
        return (
            Objection(warning.code, message, pairs=pairs)
            if pairs
            else Notice(warning.code, message)
        )

    # That between the slots of a page already withholds every verdict.
    return [
        amended(each) if each.code == "carryover" and not isinstance(each, Objection) else each
        for each in warnings
    ]


def _repeats(study: Study, case: Case) -> np.ndarray:
    """For each resource but the default, the share of returning users' rows in one run that offer
    it just as that user's previous row did. Of a page, only the first slot counts."""
    problem, unseen = study.problems[0], NOTHING - 1
    last = np.full(study.replayer.tape.users, unseen, np.int16)
    repeats, returns = np.zeros(len(problem.resources)), []

    def count(chunk: Chunk, trace: Trace) -> None:
        order = chunk.user.argsort(kind="stable")
        order = order[chunk.slot[order] == 0] if len(chunk.slot) else order
        users, offers = chunk.user[order], trace.resource[order]
        before = np.where(np.diff(users, prepend=-1) == 0, np.roll(offers, 1), last[users])
        final = np.diff(users, append=-1) != 0
        last[users[final]] = offers[final]
        again = (offers == before) & (offers != NOTHING) & (offers != problem.default_index)
        repeats[:] += np.bincount(offers[again], minlength=len(repeats))
        returns.append(np.count_nonzero(before != unseen))

    study.run(case, study.resample(Randomness.of(study.seed, Task(False, 0)))[0], count)
    return repeats / max(sum(returns), 1)
