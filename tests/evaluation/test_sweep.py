"""Each point of a sweep equals an evaluation of its own."""

import pytest

from tests.support import budgets_of, evaluate, make_log, refusal

LOG = make_log()


@pytest.mark.slow
def test_over_the_budget_scale():
    swept = evaluate(LOG, "ucb", budgets=budgets_of(a=100, c=60), sweep="budget=0.5,1,2")
    assert [point.value for point in swept.sweep] == [0.5, 1, 2]
    for point in swept.sweep:
        alone = evaluate(LOG, "ucb", budgets=budgets_of(a=100 * point.value, c=60 * point.value))
        assert point.revenue == alone.policies[0].revenue
        assert point.benchmark.value == alone.benchmark.value


def test_over_a_parameter_of_the_policies_that_have_it():
    swept = evaluate(LOG, ["ucb", "uniform"], sweep={"width": [0, 4]})
    alone = evaluate(LOG, ["ucb:width=0", "ucb:width=4"])
    assert [point.regret for point in swept.sweep] == [each.regret for each in alone.policies]
    assert swept.table("sweep")["policy"].to_list() == ["ucb", "ucb"]
    assert "Sweep over width" in repr(swept)


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ("width", "one name and its values"),
        ("height=1,2", "None of the policies has a parameter 'height'"),
        ("width=1,-1", "0 or more"),
        ("budget=0,1", "above 0"),
        ("budget=2", "Give --budgets"),
    ],
)
def test_a_bad_sweep_is_refused(sweep, words):
    assert words in refusal(evaluate, LOG.head(100), "ucb", sweep=sweep)
