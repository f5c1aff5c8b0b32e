"""Compile the kernels for the bundled policies that are named, by running a tiny study."""

import gc
import sys

import numpy as np

from replay.engine.replayer import Replayer
from replay.engine.tape import Tape
from replay.engine.traffic import survey
from replay.estimate.estimators import parse_estimator
from replay.estimate.outcomes.row_model import RowModel
from replay.estimate.study import Case, Study, Task
from replay.logs.lists import Lists
from replay.policies.bundled import bundled
from replay.policies.feature_rows import FeatureTable
from replay.policies.named import default_policy
from ulwe import Problem
from ulwe.policies import POLICIES

_STEPS = 64


def warm_up(policies: list[str]) -> None:
    """Kernels are compiled for the types of their arrays, and so serve any size."""
    steps = np.arange(_STEPS)
    columns = {
        "type": np.zeros(_STEPS, np.uint8),
        "resource": (steps % 2).astype(np.int32),
        "click": (steps % 3 == 0).astype(np.uint8),
        "propensity": np.full(_STEPS, 0.5),
        "bucket": steps.astype(np.uint16),
    }
    tape = Tape(_STEPS, _STEPS, 1, Lists.of_all(2), {**columns}, np.zeros(0))
    traffic, candidates = survey(tape), np.array([[[0.3, 0.4], [0.2, 0.3]]])
    problem = Problem(("a", "b"), np.ones(2), np.full(2, 4.0), _STEPS, traffic.arrivals, candidates)
    # The main process will compile the policies in their order, so this one starts at the end.
    names = [name for name in dict.fromkeys(policies[::-1]) if name in POLICIES and name != "fixed"]
    named = [default_policy("a"), *(bundled(name, name, {}) for name in names)]
    cases = [Case(each, 0) for each in named if each.compiled]
    replayer, estimator = Replayer(tape, traffic.marks, FeatureTable()), parse_estimator("dr", None)
    study = Study.of(replayer, estimator, traffic, [problem], cases, 0, RowModel({}))
    study.compute(Task("plain", 0, tuple(range(len(cases)))))


if __name__ == "__main__":
    gc.set_threshold(100_000)
    warm_up(sys.argv[1:])
