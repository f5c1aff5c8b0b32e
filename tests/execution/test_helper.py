"""The helper process changes nothing, whether it works or not."""

import os

import pytest

from replay.estimate.study import Study
from replay.execution.helper import Helper
from tests.support import budgets_of, evaluate, make_log

OPTIONS = {"history": 0.2, "budgets": budgets_of(a=150, c=100), "replicates": 10}


@pytest.mark.slow
def test_the_helper_takes_tasks_and_the_report_stays_the_same(monkeypatch):
    alone, here, compute = evaluate(make_log(), ["ulwe", "logged"], **OPTIONS), [], Study.compute

    def noting(study, task):
        here.append(task)
        return compute(study, task)

    noting.__name__ = "compute"  # a method travels by its name
    monkeypatch.setattr(Study, "compute", noting)
    monkeypatch.setattr(Helper, "if_early", lambda policies: Helper([*policies, "no such policy"]))
    shared = evaluate(make_log(), ["ulwe", "logged"], **OPTIONS, jobs=2)
    assert len(here) < 12
    assert shared.to_dict() == alone.to_dict()


@pytest.mark.slow
def test_what_the_helper_fails_at_is_done_here():
    shared, where = Helper([]).sharing(eval), "__import__('os').getpid()"
    assert shared(where) != os.getpid()
    with pytest.raises(ZeroDivisionError):
        shared("1 / 0")
    assert shared(where) == os.getpid()
    assert Helper([]).sharing(lambda task: os.getpid())(0) == os.getpid()  # it cannot be sent
