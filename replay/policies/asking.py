"""Asking a precomputed policy about some customers, and making a policy of its numbers."""

import numpy as np
from scipy.special import logit

from replay.logs.catalogue import SOURCE_ROW
from replay.logs.lists import Lists
from replay.policies import answers
from replay.policies.customers import Customers, Scope
from replay.policies.precomputed import Precomputed
from replay.policies.sources import pair_reader_of, reader_of
from ulwe.algorithm.ranking import Ranking, Sample
from ulwe.policies.ulwe import ULwEFromRates
from ulwe.runtime.compiled import CompiledPolicy

# ULwE can learn nothing about a rate of exactly 0 or 1.
_LEAST_RATE = 1e-6


class Answers:
    """One policy's answers, checked, for any customers.

    Attributes:
        columns, of_offers: What it reads of the customers, and of their candidates.
        unread: The columns of its answers that are for no resource.
    """

    def __init__(self, policy: Precomputed, scope: Scope):
        self.policy, self._scope, self._where = policy, scope, policy.where
        numbers = policy.kind != "choices"
        of_pairs = pair_reader_of(policy.where, policy.source, scope) if numbers else None
        if numbers and of_pairs is None:
            answers.require_few(policy.where, scope)
        self.reader = of_pairs or reader_of(policy.where, policy.source, scope, numbers)
        self.reads_pairs = of_pairs is not None
        self.columns = [name for name in self.reader.columns if name in scope.columns]
        self.of_offers = [name for name in self.reader.columns if name not in scope.columns]
        if self.reads_pairs and scope.catalogue.by_candidate:
            self.of_offers.append(SOURCE_ROW)
        self.unread: list[str] = []

    def of(self, customers: Customers) -> np.ndarray:
        """Resources' indices, or probabilities of shape (rows, n). Or else for each pair its rate,
        or its score over the default's with NaN for none."""
        if self.policy.kind == "choices":
            frame = self.reader.answer(customers)
            return answers.choices_in(self._where, frame, customers.source_row, self._scope)
        check = answers.over_default if self.policy.kind == "scores" else answers.checked_rates
        where = f"{self._where} for the log's" if self.reader.by_id else self._where
        return check(where, *self._numbers(customers), self._scope).astype(np.float32)

    def _numbers(self, customers: Customers) -> tuple[np.ndarray, Lists, np.ndarray]:
        """Each pair's, with the candidates, and each pair's row in the user's table."""
        candidates = customers.candidates
        assert candidates is not None
        if self.reads_pairs:
            pairs = customers.pairs()
            numbers = answers.numbers_of_pairs(self._where, self.reader.answer(pairs))
            # The default is a candidate also where the log does not list it.
            is_default = candidates.resource == self._scope.spellings.index.get(
                self._scope.default or "", -1
            )
            has_none = np.isnan(numbers) | (not self.reader.columns)
            numbers[is_default & (pairs.source_row < 0) & has_none] = 0.0
            return numbers, candidates, pairs.source_row
        frame = self.reader.answer(customers)
        self.unread = answers.for_no_resource(frame, self._scope) if frame.width > 1 else []
        numbers = candidates.pick(answers.numbers_in(self._where, frame, self._scope))
        return numbers, candidates, customers.source_row.repeat(candidates.lengths)

    def of_history(self, customers: Customers, types: np.ndarray) -> Sample:
        """Without the rows that have no valid numbers: a model that was fitted on the history often
        has none for it."""
        numbers, candidates, rows = self._numbers(customers)
        if self.policy.kind == "scores":
            numbers = answers.over_default(self._where, numbers, candidates, rows, self._scope)
            valid = np.full(len(types), not np.isnan(numbers).all())
        else:
            valid = candidates.where(~((numbers >= 0) & (numbers <= 1))).lengths == 0
        return Sample(np.nan_to_num(candidates.table(numbers)[valid]), types[valid])


def for_kernels(policy: Precomputed, numbers: np.ndarray) -> np.ndarray:
    if policy.kind == "ulwe":
        return logit(numbers.clip(_LEAST_RATE, 1 - _LEAST_RATE))
    return np.nan_to_num(numbers)


def on_numbers(policy: Precomputed, given: np.ndarray, history: Sample | None) -> CompiledPolicy:
    if policy.kind == "ulwe":
        return ULwEFromRates(**policy.parameters, log_odds=given)
    return Ranking(given, policy.kind == "rates", history)
