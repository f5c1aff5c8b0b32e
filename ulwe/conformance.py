"""What every policy must do, as checks to run on your own.

>>> from ulwe.policies import Greedy
>>> check_policy(Greedy())
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from ulwe.problem import Arrival, Problem
from ulwe.runtime.bridge import PolicyError, describe
from ulwe.runtime.calling import Caller
from ulwe.stock import Stock, find_available, renew, spend

_STEPS = 60
Customers = Sequence[Mapping[str, Any]]


def check_policy(policy: Any, problem: Problem | None = None, customers: Customers = ({},)) -> None:
    """Raise an ``AssertionError`` that lists each check which ``policy`` fails.

    It runs on copies, in short made-up worlds. Give a ``problem`` if the policy expects certain
    resources, and a few ``customers`` if it reads features.
    """
    failures: dict[str, str] = {}  # by their reason, since one fault can stop many checks
    for check in _CHECKS:
        try:
            check(_Run(copy.deepcopy(policy), problem or _example(), customers))
        except Exception as error:
            reason = str(error) if isinstance(error, PolicyError) else describe(error)
            failures.setdefault(reason, f"\n- {check.__doc__} {reason}")
    if failures:
        raise AssertionError(
            f"{type(policy).__name__} fails these checks:{''.join(failures.values())}"
        )


def _example() -> Problem:
    return Problem(
        resources=("a", "b", "c"),
        revenue=np.array([1.0, 1.5, 2.0]),
        capacity=np.array([12, 6, np.inf]),
        horizon=_STEPS,
        arrivals=np.full(3, _STEPS / 3),
        candidates=np.random.default_rng(0).uniform(0.05, 0.95, (3, 3, 4)),
        impressions=np.array([True, False, False]),
        vector_size=2,
    )


class _Run:
    """A live loop that can be paused and copied. Resources are briefly not eligible at times."""

    def __init__(self, policy: Any, problem: Problem, customers: Customers, world: int = 0):
        self.policy, self.problem, self.customers, self.world = policy, problem, customers, world
        self.stock, self.answers = Stock.full(problem.limit_table), list[np.ndarray]()
        self.in_batches = False
        policy.start(problem, np.random.default_rng(world))

    def fresh(self, world: int = 0, **changes: Any) -> "_Run":
        problem = replace(self.problem, **changes)
        return _Run(copy.deepcopy(self.policy), problem, self.customers, world)

    def advance(self, stop: int = _STEPS) -> np.ndarray:
        caller, stock = Caller(self.policy, self.in_batches), self.stock
        kinds, size = self.problem.eligible.shape
        for step in range(len(self.answers), stop):
            rng = np.random.default_rng([self.world, step])
            renew(stock, step, step, 1.0)
            stock.eligible[:] = rng.random(size) < 0.8
            find_available(stock)
            left, customer = stock.remaining.copy(), self.customers[step % len(self.customers)]
            limits = left[:size], stock.available.copy(), left[size:]
            vector = rng.normal(0, 0.5, self.problem.vector_size)
            kind, context = int(rng.integers(kinds)), rng.normal(0, 0.5, self.problem.context_size)
            arrival = Arrival(step, kind, dict(customer), *limits, vector, context)
            before = astuple(arrival)
            answer = caller.choose(arrival)
            if answer[~stock.available].any():
                raise PolicyError(f"At step {step} it offers a resource that is not available.")
            self.answers.append(answer)
            if (resource := int(answer.cumsum().searchsorted(rng.random(), "right"))) < size:
                click = bool(rng.random() < 0.2 + 0.6 * ((resource + arrival.type) % 2))
                spend(stock, resource, 1.0, float(click), np.zeros(len(self.problem.outcomes)))
                caller.learn(arrival, resource, click, float(click))
            if repr(astuple(arrival)) != repr(before):
                raise PolicyError(f"At step {step} it alters the arrival.")
        return np.array(self.answers)


def _alike(first: np.ndarray, second: np.ndarray) -> None:
    if (differs := np.abs(first - second).max(axis=1) > 1e-6).any():
        step = differs.argmax()
        raise PolicyError(f"At step {step} it gives {first[step]} and {second[step]}.")


def _valid(run: _Run) -> None:
    """It must give probabilities, for available resources only, and leave the arrival alone."""
    run.advance()


def _at_the_edges(run: _Run) -> None:
    """It must work with no capacity or no limit, past the horizon, and for an unexpected type."""
    limited, arrivals = np.isfinite(run.problem.capacity), run.problem.arrivals
    edges: list[dict[str, Any]] = [{"capacity": np.where(limited, 0, np.inf)}, {"horizon": 1}]
    edges += [{"capacity": np.inf, "limits": ()}, {"arrivals": np.append(1e-9, arrivals[1:])}]
    for each in [run.fresh(**changes) for changes in edges]:
        each.advance()


def _repeats(run: _Run) -> None:
    """The same seed must give the same run, so draw only from the rng that start gets."""
    other = run.fresh()
    _alike(run.advance(), other.advance())


def _forgets(run: _Run) -> None:
    """start must forget everything."""
    used = run.fresh(world=1)
    used.advance()
    _alike(run.advance(), _Run(used.policy, run.problem, run.customers).advance())


def _copies(run: _Run) -> None:
    """A deep copy must go on as the original does."""
    run.advance(_STEPS // 3)
    other = copy.deepcopy(run)
    _alike(run.advance(), other.advance())


def _batches(run: _Run) -> None:
    """The batch methods must agree with those for one arrival."""
    other = run.fresh()
    other.in_batches = True
    _alike(run.advance(), other.advance())


_CHECKS: list[Callable[[_Run], None]] = [
    _valid,
    _at_the_edges,
    _repeats,
    _forgets,
    _copies,
    _batches,
]
