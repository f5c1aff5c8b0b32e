"""Serving a precomputed policy: its rule or model is asked about each customer as they come."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import polars as pl

from replay.policies.customers import Customers, Scope
from replay.policies.precomputed import Precomputed
from replay.policies.sources import require_servable
from replay.policies.working_out import Answers, for_kernels, on_numbers
from replay.serving.campaign import Campaign
from replay.serving.customers import as_replayed
from replay.serving.discretion import hiding_values
from ulwe import Arrival, Problem
from ulwe.runtime.given import Given

_NO_ROW = np.array([-1])
# A feature that Θ lacks has the type of its value. If that is missing, it fits any comparison.
_DTYPES: dict[str | None, type[pl.DataType]] = {"text": pl.String, "number": pl.Float64}
_OWN_TYPES = {bool: "flag", int: "integer", str: "text"}

_ByFeature = tuple[tuple[str, str], ...]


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
        known = self._campaign.theta.kinds
        stored = as_replayed(dict(arrival.features), known)
        frame = pl.DataFrame(
            [
                pl.Series(name, [value], _DTYPES.get(known.get(name)))
                for name, value in stored.items()
            ]
        )
        kinds = tuple((x.name, "text" if x.dtype == pl.String else "number") for x in frame)
        own_types = tuple(
            (name, _OWN_TYPES[type(value)])
            for name, value in arrival.features.items()
            if name not in known and type(value) in _OWN_TYPES
        )
        answers = self._answers_for(kinds, own_types)
        with hiding_values(arrival.features):
            return answers.of(Customers(frame, _NO_ROW))

    def _answers(self, kinds: _ByFeature, own_types: _ByFeature) -> Answers:
        """For customers with these features. The types that Θ's log had go before the caller's."""
        theta, default = self._campaign.theta, self._campaign.budgets.default
        scope = Scope(theta.resources, default, dict(kinds), self._campaign.seed)
        return Answers(self._policy, replace(scope, own_types=dict(own_types) | theta.own_types))
