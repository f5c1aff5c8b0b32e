"""How many runs each policy gets.

One run's credits give the sampling error. More runs are for what only they can show: a policy's own
luck, and what it would have done on other outcomes. Each policy gets as many as it needs itself, so
its result does not depend on its rivals.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from replay.engine.totals import RunTotals
from replay.estimate.inference.statistic import Statistic
from replay.estimate.outcomes.row_model import RIVAL, other_teachers
from replay.estimate.resampling import block_size
from replay.estimate.results.replay_summary import Runs, summarise_replay
from replay.estimate.results.summary import Summary
from replay.estimate.study import Kind, Study, Task

#: Makes these tasks, and is told how many runs are expected after them. It returns their results
#: in the same order.
Compute = Callable[[Sequence[Task], int], Sequence[list[RunTotals]]]

# The runs of each kind, after which a policy's interval is looked at. Whole blocks of resamples.
_ROUNDS = (6, 12, 18, 24, 36, 48)
# A policy has enough if twice as many would change its interval's width by less than this share.
_SETTLED = 0.05
# On a log of up to so many steps, the first look comes this late. Runs are quick there, and a
# limit that binds only now and then takes more of them to show.
_SHORT_STEPS, _FIRST_IF_SHORT = 250_000, 18
_RIVAL_RUNS, _FALL_RUNS = 4, 6


class _Counts(NamedTuple):
    plain: int
    resampled: int


def replicate(
    study: Study, compute: Compute, wanted: int | None, shadow_prices: Sequence[np.ndarray]
) -> list[Summary]:
    """Each case's summary, from the ``wanted`` runs or else enough. ``shadow_prices`` has the
    benchmark's for each problem."""
    runs, summaries = [Runs() for _ in study.cases], {}
    first = _FIRST_IF_SHORT if study.replayer.tape.steps <= _SHORT_STEPS else _ROUNDS[0]
    # What each unfinished case is expected to need, in runs of each kind.
    needed = dict.fromkeys(range(len(study.cases)), first)
    for count in (each for each in _ROUNDS if each >= first):
        counts = {index: _counts(study, index, count, wanted) for index in needed}
        tasks = _tasks(study, runs, counts)
        later = sum(sum(_counts(study, k, n, wanted)) - sum(counts[k]) for k, n in needed.items())
        for task, results in zip(tasks, compute(tasks, later), strict=True):
            for index, run in zip(task.cases, results, strict=True):
                getattr(runs[index], task.kind).append(run)
        for index in counts:
            case = study.cases[index]
            summary = summarise_replay(study, case, runs[index], shadow_prices[case.problem])
            summaries[index], needed[index] = summary, _enough(summary.profit, count)
            if wanted is not None or needed[index] <= count:
                del needed[index]
                runs[index] = Runs()  # they are large
        if not needed:
            break
    return [summaries[index] for index in range(len(study.cases))]


def _enough(profit: Statistic, count: int) -> int:
    """The round at which an interval from ``count`` runs of each kind should have settled."""
    for later in _ROUNDS:
        if later >= count and profit.with_more_runs(later / count).move_if_doubled() < _SETTLED:
            return later
    return _ROUNDS[-1]


def _counts(study: Study, index: int, count: int, wanted: int | None) -> _Counts:
    """A case that needs both kinds of run gets half of the ``wanted`` ones for each."""
    case = study.cases[index]
    has_luck, reacts = study.has_luck(case), study.reacts(case)
    if wanted is not None:
        count = -(-wanted // 2) if has_luck and reacts else wanted
        count += count % 2 if reacts else 0  # resamples come in pairs at least
    return _Counts(count if has_luck else 1, count if reacts else 0)


def _tasks(study: Study, runs: list[Runs], counts: dict[int, _Counts]) -> list[Task]:
    """The runs that are still lacking. Cases share a resample, since it takes time to make."""
    tasks, resampled = [], defaultdict(list)
    for index, count in counts.items():
        made = runs[index]
        tasks += [Task("plain", k, (index,)) for k in range(len(made.plain), count.plain)]
        for number in range(len(made.resampled), count.resampled):
            resampled[number, block_size(number, count.resampled)].append(index)
        if study.cases[index].policy.learns_features and not made.plain:
            tasks += [Task(kind, k, (index,)) for kind, k in _by_other_teachers(study, count.plain)]
        if not made.plain and study.may_fall(study.cases[index]):
            tasks += [Task("fall", k, (index,)) for k in range(min(count.plain, _FALL_RUNS))]
    by_number = sorted(resampled.items())
    return tasks + [Task("resampled", k, tuple(cases), block) for (k, block), cases in by_number]


def _by_other_teachers(study: Study, plain: int) -> Iterator[tuple[Kind, int]]:
    for teacher in other_teachers(study.replayer.tape):
        if teacher == RIVAL:
            yield from (("rival", number) for number in range(min(plain, _RIVAL_RUNS)))
        else:
            yield "blind", teacher
