"""The bundled policies, one a file. Their dataclass fields are their parameters."""

from ulwe.policies.adv import Adv
from ulwe.policies.epsilon_greedy import EpsilonGreedy
from ulwe.policies.fixed import Fixed
from ulwe.policies.greedy import Greedy
from ulwe.policies.linucb import LinUCB
from ulwe.policies.logged import Logged
from ulwe.policies.logistic_thompson import LogisticThompson
from ulwe.policies.lp import LP
from ulwe.policies.pacing import Pacing
from ulwe.policies.retrain import Retrain
from ulwe.policies.thompson import Thompson
from ulwe.policies.ucb import UCB
from ulwe.policies.ulwe import ULwE
from ulwe.policies.ulwe_paper import ULwEPaper
from ulwe.policies.uniform import Uniform
from ulwe.runtime.compiled import CompiledPolicy

POLICIES: dict[str, type[CompiledPolicy]] = {
    "ulwe": ULwE,
    "ulwe-paper": ULwEPaper,
    "lp": LP,
    "adv": Adv,
    "thompson": Thompson,
    "pacing": Pacing,
    "logistic-thompson": LogisticThompson,
    "linucb": LinUCB,
    "retrain": Retrain,
    "ucb": UCB,
    "epsilon-greedy": EpsilonGreedy,
    "greedy": Greedy,
    "uniform": Uniform,
    "fixed": Fixed,
    "logged": Logged,
}

__all__ = [
    "LP",
    "POLICIES",
    "UCB",
    "Adv",
    "EpsilonGreedy",
    "Fixed",
    "Greedy",
    "LinUCB",
    "Logged",
    "LogisticThompson",
    "Pacing",
    "Retrain",
    "Thompson",
    "ULwE",
    "ULwEPaper",
    "Uniform",
]
