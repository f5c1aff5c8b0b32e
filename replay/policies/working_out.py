"""Working out a precomputed policy for a whole replay window, once."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from replay.logs.lists import Lists
from replay.logs.store.log import Batch
from replay.logs.store.stream import (
    Rows,
    candidates_of,
    offers_of,
    rows_of,
    stream,
    stream_for_pairs,
)
from replay.policies import answers
from replay.policies.asking import Answers, for_kernels, on_numbers
from replay.policies.choices import Mixed, fixed_in_advance, version_of
from replay.policies.customers import Customers, Scope
from replay.policies.hindsight import Hindsight
from replay.policies.learnt import Learnt, is_unfitted
from replay.policies.named import NamedPolicy
from replay.policies.page_repeats import empty_slots
from replay.policies.precomputed import Precomputed
from replay.policies.predictions import Rates, Scores
from replay.policies.refitting import Refits
from replay.policies.sql_rule import SqlRule
from replay.theta.model import Theta
from replay.utils.errors import InputError, Notice
from replay.utils.findings import found
from replay.utils.phrases import counted, listed
from ulwe import Problem
from ulwe.algorithm.ranking import Sample
from ulwe.policies import Logged
from ulwe.runtime.lessons import Updates

# A function is asked again about this many rows alone, to see whether it looks at the others.
_PROBED_ROWS = 500
# So many rows of the history stand behind the first prices.
_SAMPLED_ROWS = 4_000


@dataclass(frozen=True)
class _Worked:
    """``window`` has an answer for each replayed row, or each of their pairs."""

    answers: Answers
    window: np.ndarray
    notes: list[str]
    warnings: list[Notice]
    version: str


@dataclass(frozen=True)
class WorkingOut:
    """For the rows of ``log`` from ``start`` on. ``steps`` has the row behind each step, where
    they differ. ``candidates`` gives those of some rows from ``start``, where they are not just the
    log's. ``updates`` say in rows when outcomes come to be known. ``fitted`` gathers the last fit
    of each estimator that was given unfitted."""

    log: Rows
    start: int
    theta: Theta | None
    scope: Scope
    steps: np.ndarray | None = None
    candidates: Callable[[np.ndarray], Lists] | None = None
    updates: Updates | None = None
    fitted: dict[str, Rates | Scores] = field(default_factory=dict)
    _done: dict[Precomputed, _Worked] = field(default_factory=dict)

    def ready(self, named: NamedPolicy, problem: Problem) -> NamedPolicy:
        """A precomputed policy that can run on this problem, or any other policy as it is."""
        if (policy := named.precomputed) is None:
            return named
        if policy not in self._done:
            unfitted = policy.kind != "choices" and is_unfitted(policy.source)
            self._done[policy] = (
                self._refit(policy, problem) if unfitted else self._work_out(policy)
            )
        worked = self._done[policy]
        policy = worked.answers.policy
        if policy.kind == "choices":
            empty = empty_slots(named.name, worked.window, self.log, self.start, problem)
            return self._from_choices(named.name, worked.window, worked.warnings + empty)
        plans = len(problem.limit_table.finite) and not problem.is_catalogue
        history = self._history(worked.answers) if plans and self.start else None
        # Workers need the numbers alone, and may be unable to load what made them.
        make = partial(on_numbers, replace(policy, source=None), worked.window, history)
        notes = worked.notes + _cost_notes(policy, problem)
        return replace(
            NamedPolicy.of_compiled(named.name, make),
            version=worked.version,
            notes=notes,
            warnings=worked.warnings,
        )

    def _from_choices(self, name: str, choices: np.ndarray, warnings: list[Notice]) -> NamedPolicy:
        rows = np.arange(len(choices)) if self.steps is None else self.steps
        if choices.ndim == 1:
            return replace(fixed_in_advance(name, Logged, choices[rows]), warnings=warnings)
        return replace(fixed_in_advance(name, Mixed, choices, rows), warnings=warnings)

    def _work_out(self, policy: Precomputed) -> _Worked:
        asked, parts = Answers(policy, self.scope), list[np.ndarray]()
        gaps = np.zeros((2, len(self.log.resources)))
        for customers in self._customers(policy, asked):
            parts.append(asked.of(customers))
            if policy.kind == "scores" and customers.candidates:
                resource = customers.candidates.resource
                gaps += [
                    np.bincount(x, None, gaps.shape[1])
                    for x in (resource[np.isnan(parts[-1])], resource)
                ]
            if asked.reader.opaque and len(parts) == 1:
                _require_one_at_a_time(policy, asked, customers, parts[0])
            if parts[-1].ndim != parts[0].ndim:
                raise InputError(f"{policy.where} gives both names and probabilities. Give one.")
        window = np.concatenate(parts)
        warnings = _warnings_on(policy, window, self.scope, bool(asked.reader.columns))
        warnings += self._hindsight_of(policy, window)
        if policy.kind == "choices":
            return _Worked(asked, window, [], warnings, "")
        notes = _gap_notes(policy, gaps[0], gaps[1], self.scope) if policy.kind == "scores" else []
        if asked.unread:
            notes.append(
                f"{policy.label}: left out {listed(asked.unread)}, which are no resources."
            )
        return _Worked(
            asked, window := for_kernels(policy, window), notes, warnings, version_of(window)
        )

    def _refit(self, policy: Precomputed, problem: Problem) -> _Worked:
        refits = Refits.of(policy, self.log, self.start, self.scope, problem, self.updates)
        stages, last = [Answers(each, self.scope) for each in refits.stages], refits.last
        parts, row = [], 0
        for customers in self._customers(last, stages[0]):
            assert customers.candidates is not None
            stage = refits.stage[row : (row := row + len(customers.source_row))]
            parts.append(np.zeros(len(customers.candidates.resource), np.float32))
            for index in np.unique(stage):
                own = np.flatnonzero(stage == index)
                numbers = stages[index].of(customers.take(own))
                parts[-1][customers.candidates.entries_of(own)] = numbers
        self.fitted[policy.label] = (Rates if last.kind == "rates" else Scores)(last.source)
        window = for_kernels(last, np.concatenate(parts))
        warnings = _warnings_on(last, window, self.scope, True)
        return _Worked(stages[0], window, [refits.note], warnings, version_of(window))

    def _hindsight_of(self, policy: Precomputed, window: np.ndarray) -> list[Notice]:
        """A rule in SQL has too few numbers in it to show a sign."""
        if self.candidates is None or isinstance(policy.source, SqlRule):
            return []
        if not (sign := self._hindsight.sign_in(np.nan_to_num(window), policy.kind == "choices")):
            return []
        message = (
            f"{policy.label} seems to have been fitted on the rows that score it: {sign}. Its "
            "figures would be too high. Give the estimator unfitted, and it is fitted on earlier "
            f"rows only: {_unfitted_line(policy)}."
        )
        return [found("model_saw_log", message, [policy.label])]

    @cached_property
    def _hindsight(self) -> Hindsight:
        assert self.candidates is not None
        return Hindsight(self.log, self.start, self.candidates)

    def _customers(self, policy: Precomputed, asked: Answers) -> Iterator[Customers]:
        log, row = self.log, 0
        for batch in self._batches(asked, self.start, log.rows, asked.columns):
            rows = np.arange(row, row := row + len(batch.click))
            if policy.kind == "choices":
                yield Customers(batch.table, batch.source_row)
                continue
            candidates = self.candidates(rows) if self.candidates else candidates_of(log, batch)
            offers = offers_of(log, batch.pattern, candidates, asked.of_offers)
            yield Customers(batch.table, batch.source_row, *offers)

    def _batches(self, asked: Answers, start: int, stop: int, read: list[str]) -> Iterator[Batch]:
        """An answer for each customer may have a column for each resource."""
        if asked.reads_pairs:
            return stream_for_pairs(self.log, start, stop, read, len(asked.reader.columns) // 2 + 1)
        width = 0 if self.log.catalogue.is_vast else len(self.log.resources) // 4
        return stream(self.log, start, stop, read, width)

    def _history(self, asked: Answers) -> Sample:
        """Evenly spread rows of it."""
        log, theta, parts = self.log, self.theta, []
        every, needed = -(-self.start // _SAMPLED_ROWS), set(asked.columns)
        read = dict.fromkeys([*asked.columns, *(theta.features if theta else ())])
        for batch in self._batches(asked, 0, self.start, list(read)):
            rows = np.arange(0, len(batch.click), every)
            frame, own = rows_of(batch.features, rows), rows_of(batch.table, rows)
            types = theta.assign(frame) if theta and theta.features else np.zeros(len(rows), int)
            wanted = [name for name in own.columns if needed & set(self.scope.reading(name))]
            pattern = None if batch.pattern is None else batch.pattern[rows]
            # Any resource may come to be offered, and an answer for a customer has them all.
            candidates = Lists.of_all(len(log.resources), len(rows))
            if asked.reads_pairs and log.lists and pattern is not None:
                candidates = log.lists.take(pattern)
            offers = offers_of(log, pattern, candidates, asked.of_offers)
            parts.append(
                asked.of_history(Customers(own[:, wanted], batch.source_row[rows], *offers), types)
            )
        return Sample(*map(np.concatenate, zip(*parts, strict=True)))


def _require_one_at_a_time(
    policy: Precomputed, asked: Answers, customers: Customers, together: np.ndarray
) -> None:
    count = max(min(_PROBED_ROWS, len(customers.source_row) // 2), 1)
    first = customers.take(np.arange(count))
    count = len(first.candidates.resource) if first.candidates else count
    alone, together = asked.of(first), together[:count]
    slack = 1e-5 * np.abs(np.nan_to_num(together)).max()
    same = alone.shape == together.shape and np.isclose(alone, together, 1e-4, slack, True)
    # Rounding may break one tie differently.
    if count - np.broadcast_to(same, together.shape).reshape(count, -1).all(axis=1).sum() > 1:
        raise InputError(
            f"{policy.where} answers differently when it is given fewer rows. A live policy sees "
            "one customer at a time, so write any threshold or scale as a number. Return "
            "probabilities in place of drawing at random. To give a budget to the highest scores, "
            "return the scores themselves, under replay.Scores."
        )


def _warnings_on(
    policy: Precomputed, window: np.ndarray, scope: Scope, reads_rows: bool
) -> list[Notice]:
    if policy.kind == "choices" and window.ndim == 1:
        default = -1 if scope.default is None else scope.resources.index(scope.default)
        offers = ((window >= 0) & (window != default)).any()
    else:
        offers = (window > 0).any()
    if not offers and policy.kind == "choices":
        message = (
            f"{policy.label} makes no offer on any row. Check the values that it tests for, their "
            "letter case and their types. To give everyone the default, use fixed:resource=NAME."
        )
        return [found("no_offers" if reads_rows else "never_pays", message, [policy.label])]
    if not offers:
        message = (
            f"{policy.label} makes no offer on any row. None of its numbers is above 0, or above "
            "the default's. Give what an offer adds."
        )
        return [found("never_pays", message)]
    if policy.kind != "choices" or window.ndim == 1 or not answers.looks_like_rates(window):
        return []
    message = (
        f"The rows of {policy.label} add up to {window.sum(axis=1).mean():.0%} on average. They "
        "were read as the chances of making each offer, so the other customers got none. If they "
        "are predicted click rates, give them as rates:file=PATH or replay.Rates(...). If they "
        "are chances, give the rest of each row to the default, so that it adds up to 1."
    )
    return [found("rates_as_probabilities", message, [policy.label])]


def _unfitted_line(policy: Precomputed) -> str:
    source = policy.source
    source = next(iter(source.values()), None) if isinstance(source, Mapping) else source
    is_known = hasattr(source, "get_params")
    model = "sklearn.base.clone(model)" if is_known else "HistGradientBoostingClassifier()"
    return f"replay.{'Scores' if is_known and policy.kind == 'scores' else 'Rates'}({model})"


def _gap_notes(policy: Precomputed, gaps: np.ndarray, pairs: np.ndarray, scope: Scope) -> list[str]:
    """From each resource's ``pairs``, and how many of those have no score."""
    lacking = [k for k in np.flatnonzero(gaps) if scope.resources[k] != scope.default]
    notes, never = [], [scope.resources[k] for k in lacking if gaps[k] == pairs[k]]
    if never:
        notes.append(f"{policy.label} has no scores for {listed(never)}, so never offers them.")
    if count := int(sum(gaps[k] for k in lacking if gaps[k] < pairs[k])):
        notes.append(f"{policy.label} lacks {counted(count, 'score')}. Those offers were not made.")
    return notes


def _cost_notes(policy: Precomputed, problem: Problem) -> list[str]:
    if policy.kind != "scores" or not problem.has_costs or isinstance(policy.source, Learnt):
        return []
    return [f"{policy.label} chooses by its scores as they are, so they should be net of costs."]
