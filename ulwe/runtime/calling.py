"""Calling any policy from Python, one arrival at a time, whichever methods it has."""

from dataclasses import fields
from typing import Any

import numpy as np

from ulwe.problem import Arrival, Arrivals
from ulwe.runtime.bridge import PolicyError, fault_in, shaped, takes_reward


class Caller:
    """With ``in_batches`` it prefers ``choose_many`` and ``learn_many``."""

    def __init__(self, policy: Any, in_batches: bool = False):
        self._policy = policy
        self._chooses, self._learns = (
            hasattr(policy, name) and not (in_batches and hasattr(policy, f"{name}_many"))
            for name in ("choose", "learn")
        )
        self._takes_reward = self._learns and takes_reward(policy.learn)

    def choose(self, arrival: Arrival) -> np.ndarray:
        method, shape = "choose" if self._chooses else "choose_many", arrival.available.shape
        if self._chooses:
            answer = shaped(method, self._policy.choose(arrival), shape)
        else:
            (answer,) = shaped(method, self._policy.choose_many(_batch(arrival)), (1, *shape))
        if fault := fault_in(answer):
            raise PolicyError(f"{method} returned {fault}")
        return answer.copy()

    def learn(self, arrival: Arrival, resource: int, click: bool, reward: float) -> None:
        if self._learns:
            extra = {"reward": reward} if self._takes_reward else {}
            self._policy.learn(arrival, resource, click, **extra)
        elif hasattr(self._policy, "learn_many"):
            outcome = (np.array([each]) for each in (resource, click, reward))
            self._policy.learn_many(_batch(arrival), *outcome)


def _batch(arrival: Arrival) -> Arrivals:
    import polars as pl

    names = {each.name for each in fields(Arrivals)} - {"features"}
    parts = {name: np.array([getattr(arrival, name)]) for name in names}
    return Arrivals(features=pl.DataFrame([dict(arrival.features)]), **parts)
