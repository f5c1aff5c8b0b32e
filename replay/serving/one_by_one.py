"""Serving a precomputed policy: its rule or model is asked about each customer as they come."""

from functools import lru_cache

import numpy as np
import polars as pl

from replay.policies.customers import Customers, Scope
from replay.policies.precomputed import Precomputed
from replay.policies.sources import require_servable
from replay.policies.working_out import Answers, for_kernels, on_numbers
from replay.serving.campaign import Campaign
from replay.serving.customers import as_table, flattened
from replay.serving.discretion import hiding_values
from ulwe import Arrival, Problem
from ulwe.runtime.given import Given

_NO_ROW = np.array([-1])


class OneByOne:
    """A policy with the three methods. The server has checked each customer's features."""

    def __init__(self, policy: Precomputed, campaign: Campaign):
        require_servable(policy.where, policy.source)
        self._policy, self._campaign = policy, campaign
        self.description = f"{policy.kind} {dict(policy.parameters)}"
        self._answers_for = lru_cache(64)(self._answers)
        self._given = Given.of(np.zeros((1, len(campaign.theta.resources))))
        self.inner = None if policy.kind == "choices" else on_numbers(policy, self._given, None)

    def start(self, problem: Problem, rng: np.random.Generator) -> None:
        if self.inner:
            self.inner.start(problem, rng)

    def choose(self, arrival: Arrival) -> np.ndarray:
        answer, size = self._ask(arrival), len(arrival.available)
        if self.inner:
            self._given.numbers[:] = for_kernels(self._policy, answer)
            return self.inner.choose(arrival)
        return answer[0] if answer.ndim == 2 else (np.arange(size) == answer[0]).astype(float)

    def learn(self, arrival: Arrival, resource: int, click: bool, reward: float) -> None:
        if self.inner and self.inner.learns_contexts:
            self._given.numbers[:] = for_kernels(self._policy, self._ask(arrival))
            self.inner.learn(arrival, resource, click, reward)

    def _ask(self, arrival: Arrival) -> np.ndarray:
        """The arrival's features are the caller's own values."""
        values, types = dict(arrival.features), self._campaign.theta.own_types
        table, flat = as_table([values], types), flattened(values, types)
        kinds = tuple((x, "text" if table[x].dtype == pl.String else "number") for x in flat)
        with hiding_values(flat):
            return self._answers_for(kinds).of(Customers(table, _NO_ROW))

    def _answers(self, kinds: tuple[tuple[str, str], ...]) -> Answers:
        """For customers with these features."""
        theta, default = self._campaign.theta, self._campaign.budgets.default
        features = {name: theta.kinds.get(name, kind) for name, kind in kinds}
        scope = Scope(
            theta.resources, default, features, self._campaign.seed, own_types=theta.own_types
        )
        return Answers(self._policy, scope)
