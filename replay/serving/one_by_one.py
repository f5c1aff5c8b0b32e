"""Serving a precomputed policy: its rule or model is asked about each customer as they come."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import polars as pl

from replay.logs.lists import Lists
from replay.logs.values import Kind
from replay.policies.asking import Answers, for_kernels, on_numbers
from replay.policies.customers import Customers, Scope
from replay.policies.precomputed import Precomputed
from replay.policies.sources import require_servable
from replay.serving.campaign import Campaign
from replay.serving.customers import as_table, flattened, pairs_table
from replay.serving.discretion import hiding_values
from ulwe import Arrival, Problem

_NO_ROW = np.array([-1])
_Kinds = tuple[tuple[str, Kind], ...]


class OneByOne:
    """A policy with the three methods. The server has checked each customer's features."""

    def __init__(self, policy: Precomputed, campaign: Campaign):
        require_servable(policy.where, policy.source)
        self._policy, self._campaign = policy, campaign
        self.description = f"{policy.kind} {dict(policy.parameters)}"
        self._answers_for = lru_cache(64)(self._answers)
        self._given = np.zeros(len(campaign.resources), np.float32)
        self.inner = None if policy.kind == "choices" else on_numbers(policy, self._given, None)

    def start(self, problem: Problem, rng: np.random.Generator) -> None:
        if self.inner:
            self.inner.start(problem, rng)

    def choose(self, arrival: Arrival) -> np.ndarray:
        answer, size = self._ask(arrival), len(arrival.available)
        if self.inner:
            self._given[: len(answer)] = for_kernels(self._policy, answer)
            return self.inner.choose(arrival)
        return answer[0] if answer.ndim == 2 else (np.arange(size) == answer[0]).astype(float)

    def learn(self, arrival: Arrival, resource: int, click: bool, reward: float) -> None:
        if self.inner and self.inner.learns_contexts:
            answer = self._ask(arrival)
            self._given[: len(answer)] = for_kernels(self._policy, answer)
            self.inner.learn(arrival, resource, click, reward)

    def learn_further(
        self, arrival: Arrival, resource: int, click: bool, amounts: Sequence[float]
    ) -> None:
        if self.inner:
            self.inner.learn_further(arrival, resource, click, amounts)

    def _ask(self, arrival: Arrival) -> np.ndarray:
        """The arrival's features are the caller's own values."""
        values, types = dict(arrival.features), self._campaign.theta.own_types
        table, flat = as_table([values], types), flattened(values, types)
        pairs = pairs_table([values], types)
        with hiding_values(flat):
            answers = self._answers_for(_kinds(table, flat), _kinds(pairs, pairs.columns))
        catalogue = self._campaign.items.catalogue
        size = len(catalogue.resources)
        listed = np.arange(size) if arrival.candidates is None else arrival.candidates
        of_items = (catalogue.column(name) for name in answers.of_offers if name not in pairs)
        columns = [*pairs, *(each.gather(listed) for each in of_items if each is not None)]
        offers = pl.DataFrame(columns or None, height=len(listed))
        candidates = Lists.of_lengths(np.array([len(listed)]), listed, size)
        with hiding_values(flat):
            return answers.of(Customers(table, _NO_ROW, candidates, offers))

    def _answers(self, kinds: _Kinds, of_pairs: _Kinds) -> Answers:
        """For customers with these features, and candidates with these columns."""
        campaign, theta = self._campaign, self._campaign.theta
        features = {name: theta.kinds.get(name, kind) for name, kind in kinds}
        catalogue = replace(campaign.items.catalogue, pairs=dict(of_pairs))
        scope = Scope(
            campaign.resources,
            campaign.budgets.default,
            features,
            campaign.seed,
            own_types=theta.own_types,
            catalogue=catalogue,
        )
        return Answers(self._policy, scope)


def _kinds(table: pl.DataFrame, names: Iterable[str]) -> _Kinds:
    return tuple((name, "text" if table[name].dtype == pl.String else "number") for name in names)
