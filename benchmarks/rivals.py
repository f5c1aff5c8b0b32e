"""Other libraries' learners as plug-ins, and coba's rejection replay of ours."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from benchmarks.truth import Experiment
from replay.policies.named import NamedPolicy
from ulwe import Arrival


class VowpalWabbit:
    def __init__(self, exploration: str = "--epsilon 0.05"):
        self.exploration = exploration

    def start(self, problem: Any, rng: np.random.Generator) -> None:
        from vowpalwabbit import Workspace

        options = f"--cb_explore {len(problem.resources)} {self.exploration}"
        self.vw, self.asked = Workspace(options, quiet=True), {}

    def choose(self, arrival: Arrival) -> np.ndarray:
        text = "| " + " ".join(f"x{k}:{x}" for k, x in enumerate(arrival.vector))
        chances = np.array(self.vw.predict(text))
        self.asked[arrival.step] = text, chances / chances.sum()
        return self.asked[arrival.step][1]

    def learn(self, arrival: Arrival, resource: int, click: bool, reward: float) -> None:
        text, chances = self.asked.pop(arrival.step)
        self.vw.learn(f"{resource + 1}:{-reward}:{chances[resource]} {text}")


class Mabwiser:
    """It is fitted in batches, and offers evenly until its first."""

    def __init__(self, alpha: float = 0.5):
        self.alpha = alpha

    def start(self, problem: Any, rng: np.random.Generator) -> None:
        from mabwiser.mab import MAB, LearningPolicy

        self.offers, self.fitted = np.eye(len(problem.resources)), False
        self.mab = MAB(list(range(len(self.offers))), LearningPolicy.LinUCB(self.alpha))

    def choose_many(self, arrivals: Any) -> np.ndarray:
        if not self.fitted:
            return arrivals.available / len(self.offers)
        return self.offers[np.atleast_1d(self.mab.predict(_with_one(arrivals.vector)))]

    def learn_many(self, arrivals: Any, resources: Any, clicks: Any, rewards: Any) -> None:
        self.mab.partial_fit(resources, rewards, _with_one(arrivals.vector))
        self.fitted = True


def _with_one(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(vectors)), vectors])


def by_rejection(experiment: Experiment, named: NamedPolicy) -> float:
    """coba's estimate of a policy's revenue: the mean over the rows that it keeps, times all."""
    import coba

    stage, block, start = experiment.stage, experiment.log.block, experiment.world.start
    problem, rng = stage.problem, np.random.default_rng(experiment.seed)
    actions, policy, lessons = list(range(len(problem.resources))), named.make(), [0]
    everything = np.ones(len(actions), bool)
    policy.start(problem, rng)

    def arrival(row: int) -> Arrival:
        kind, vector = stage.customers.told[row], stage.vectors[row]
        return Arrival(lessons[0], kind, {}, problem.capacity, everything, vector=vector)

    def probabilities(row: int) -> np.ndarray:
        if hasattr(policy.state, "span"):
            policy.state.stop[0] = 0  # many rows are tried at one step
        return policy.choose(arrival(row))

    def learn(row: int, action: int, revenue: float, probability: float) -> None:
        policy.learn(arrival(row), action, revenue > 0, float(revenue > 0))
        lessons[0] += 1

    def read() -> Any:
        logged = zip(
            block.resource[start:], block.click[start:], block.propensity[start:], strict=True
        )
        for row, (shown, click, propensity) in enumerate(logged):
            revenue = float(click * problem.revenue[shown])
            yield coba.LoggedInteraction(
                row, int(shown), revenue, float(propensity), actions=actions
            )

    learner = SimpleNamespace(
        params={},
        score=lambda row, _, action: float(probabilities(row)[action]) if row is not None else 0.0,
        learn=learn,
    )
    kept = coba.RejectionCB(record=["reward"], seed=0).evaluate(SimpleNamespace(read=read), learner)
    return float(np.mean([each["reward"] for each in kept])) * problem.horizon
