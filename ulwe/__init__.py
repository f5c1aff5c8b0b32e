"""Policies that allocate resources with limited budgets. They run live as they run in a replay.

>>> import numpy as np
>>> from ulwe import Arrival, Problem
>>> from ulwe.policies import ULwE
>>> problem = Problem(
...     resources=("coupon", "banner"), revenue=np.array([2.0, 1.0]),
...     capacity=np.array([10.0, np.inf]), horizon=1000, arrivals=np.array([1000.0]),
...     candidates=np.array([[[0.02, 0.04], [0.03, 0.05]]]),
... )
>>> policy = ULwE()
>>> policy.start(problem, np.random.default_rng(0))
>>> arrival = Arrival(0, 0, {}, remaining=problem.capacity, available=np.array([True, True]))
>>> policy.choose(arrival).round(2)
array([0.37, 0.63])
>>> policy.learn(arrival, resource=1, click=False)
"""

from ulwe.limits import Limit
from ulwe.outcomes import Outcome
from ulwe.problem import Arrival, Arrivals, Policy, Problem

__all__ = ["Arrival", "Arrivals", "Limit", "Outcome", "Policy", "Problem"]
