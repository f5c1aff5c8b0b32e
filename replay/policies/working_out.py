"""Working out a precomputed policy for a whole replay window, once."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.special import logit

from replay.logs.store.stream import Rows, stream
from replay.policies import answers
from replay.policies.choices import Mixed, fixed_in_advance, version_of
from replay.policies.customers import Customers, Scope
from replay.policies.named import NamedPolicy
from replay.policies.page_repeats import empty_slots
from replay.policies.precomputed import Precomputed
from replay.policies.sources import reader_of
from replay.theta.model import Theta
from replay.utils.errors import InputError, Notice
from replay.utils.findings import found
from replay.utils.phrases import counted, listed
from ulwe import Problem
from ulwe.algorithm.ranking import Ranking, Sample
from ulwe.policies import Logged
from ulwe.policies.ulwe import ULwEFromRates
from ulwe.runtime.compiled import CompiledPolicy
from ulwe.runtime.given import Given

# A function is asked again about this many rows alone, to see whether it looks at the others.
_PROBED_ROWS = 500
# So many rows of the history stand behind the first prices.
_SAMPLED_ROWS = 4_000
# ULwE can learn nothing about a rate of exactly 0 or 1.
_LEAST_RATE = 1e-6


class Answers:
    """One policy's answers, checked, for any customers."""

    def __init__(self, policy: Precomputed, scope: Scope):
        self._policy, self._scope, self._where = policy, scope, policy.where
        self.reader = reader_of(policy.where, policy.source, scope, policy.kind != "choices")
        #: The columns of its answers that are for no resource.
        self.unread: list[str] = []

    def of(self, customers: Customers) -> np.ndarray:
        """Resources' indices, or else shape (rows, n): probabilities, rates, or scores over the
        default's with NaN for none."""
        frame, rest = self.reader.answer(customers), (customers.source_row, self._scope)
        if self._policy.kind == "choices":
            return answers.choices_in(self._where, frame, *rest)
        numbers = answers.numbers_in(self._where, frame, self._scope)
        self.unread = answers.for_no_resource(frame, self._scope) if frame.width > 1 else []
        check = answers.over_default if self._policy.kind == "scores" else answers.checked_rates
        return check(self._where, numbers, *rest).astype(np.float32)

    def of_history(self, customers: Customers, types: np.ndarray) -> Sample:
        """Without the rows that have no valid numbers: a model that was fitted on the history often
        has none for it."""
        numbers = answers.numbers_in(self._where, self.reader.answer(customers), self._scope)
        if self._policy.kind == "scores":
            numbers = answers.over_default(self._where, numbers, customers.source_row, self._scope)
            valid = np.full(len(types), not np.isnan(numbers).all())
        else:
            valid = np.count_nonzero(~((numbers >= 0) & (numbers <= 1)), axis=1) == 0
        return Sample(np.nan_to_num(numbers[valid]), types[valid])


def for_kernels(policy: Precomputed, numbers: np.ndarray) -> np.ndarray:
    if policy.kind == "ulwe":
        return logit(numbers.clip(_LEAST_RATE, 1 - _LEAST_RATE))
    return np.nan_to_num(numbers)


def on_numbers(policy: Precomputed, given: Given, history: Sample | None) -> CompiledPolicy:
    if policy.kind == "ulwe":
        return ULwEFromRates(**policy.parameters, log_odds=given)
    return Ranking(given, policy.kind == "rates", history)


@dataclass(frozen=True)
class _Worked:
    """``window`` has an answer for each replayed row."""

    answers: Answers
    window: np.ndarray
    notes: list[str]
    warnings: list[Notice]
    version: str


@dataclass(frozen=True)
class WorkingOut:
    """For the rows of ``log`` from ``start`` on. ``steps`` has the row behind each step, where
    they differ."""

    log: Rows
    start: int
    theta: Theta | None
    scope: Scope
    steps: np.ndarray | None = None
    _done: dict[Precomputed, _Worked] = field(default_factory=dict)

    def ready(self, named: NamedPolicy, problem: Problem) -> NamedPolicy:
        """A precomputed policy that can run on this problem, or any other policy as it is."""
        if (policy := named.precomputed) is None:
            return named
        if policy not in self._done:
            self._done[policy] = self._work_out(policy)
        worked = self._done[policy]
        if policy.kind == "choices":
            empty = empty_slots(named.name, worked.window, self.log, self.start, problem)
            return self._from_choices(named.name, worked.window, worked.warnings + empty)
        limited = np.isfinite(problem.limit_table.capacity).any()
        history = self._history(worked.answers) if limited and self.start else None
        # Workers need the numbers alone, and may be unable to load what made them.
        given = Given.of(worked.window, self.steps)
        make = partial(on_numbers, replace(policy, source=None), given, history)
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
        for batch in stream(self.log, self.start, self.log.rows, asked.reader.columns):
            customers = Customers(batch.table, batch.source_row)
            parts.append(asked.of(customers))
            if asked.reader.opaque and len(parts) == 1:
                _require_one_at_a_time(policy, asked, customers, parts[0])
            if parts[-1].ndim != parts[0].ndim:
                raise InputError(f"{policy.where} gives both names and probabilities. Give one.")
        window = np.concatenate(parts)
        warnings = _warnings_on(policy, window, self.scope, bool(asked.reader.columns))
        if policy.kind == "choices":
            return _Worked(asked, window, [], warnings, "")
        notes = _gap_notes(policy, window, self.scope) if policy.kind == "scores" else []
        if asked.unread:
            notes.append(
                f"{policy.label}: left out {listed(asked.unread)}, which are no resources."
            )
        return _Worked(
            asked, window := for_kernels(policy, window), notes, warnings, version_of(window)
        )

    def _history(self, asked: Answers) -> Sample:
        """Evenly spread rows of it."""
        theta, parts = self.theta, []
        every, needed = -(-self.start // _SAMPLED_ROWS), set(asked.reader.columns)
        read = dict.fromkeys([*asked.reader.columns, *(theta.features if theta else ())])
        for batch in stream(self.log, 0, self.start, list(read)):
            frame, rows = batch.features[::every], batch.source_row[::every]
            types = theta.assign(frame) if theta and theta.features else np.zeros(len(rows), int)
            own = batch.table[::every]
            wanted = [name for name in own.columns if needed & set(self.scope.reading(name))]
            parts.append(asked.of_history(Customers(own[:, wanted], rows), types))
        return Sample(*map(np.concatenate, zip(*parts, strict=True)))


def _require_one_at_a_time(
    policy: Precomputed, asked: Answers, customers: Customers, together: np.ndarray
) -> None:
    count = max(min(_PROBED_ROWS, len(together) // 2), 1)
    alone, together = asked.of(customers.head(count)), together[:count]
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
    if window.ndim == 1:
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


def _gap_notes(policy: Precomputed, scores: np.ndarray, scope: Scope) -> list[str]:
    gaps = dict(zip(scope.resources, np.isnan(scores).sum(axis=0).tolist(), strict=True))
    gaps.pop(scope.default or "", None)
    notes, never = [], [name for name, count in gaps.items() if count == len(scores)]
    if never:
        notes.append(f"{policy.label} has no scores for {listed(never)}, so never offers them.")
    if count := sum(count for name, count in gaps.items() if name not in never):
        notes.append(f"{policy.label} lacks {counted(count, 'score')}. Those offers were not made.")
    return notes


def _cost_notes(policy: Precomputed, problem: Problem) -> list[str]:
    if policy.kind != "scores" or not problem.has_costs:
        return []
    return [f"{policy.label} chooses by its scores as they are, so they should be net of costs."]
