"""Names, the gate, the test of a promise, and the page's first screen."""

import re

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import replay
from replay.cli import main
from replay.report.decision import decision_on
from replay.utils.phrases import short_names
from tests.support import RATES, evaluate, make_log, warnings_of

GOOD = "sql:CASE WHEN side = 'left' THEN 'a' ELSE 'c' END"
BAD = "sql:CASE WHEN side = 'left' THEN 'c' ELSE 'a' END"


def test_long_specs_get_short_labels_that_differ():
    names = [GOOD, BAD, "rates:file=data/new_model.parquet,prefix=p_", "fixed:resource=a", "ulwe"]
    labels = ["SQL rule 1", "SQL rule 2", "new_model", "fixed:resource=a", "ulwe"]
    assert list(short_names(names).values()) == labels


def test_a_policy_may_be_named_and_else_keeps_its_text_in_the_json():
    report = evaluate(make_log(), [f"my rule={GOOD}", BAD, "logged"])
    assert [each.name for each in report.policies] == ["my rule", BAD, "logged"]
    assert report.answer.startswith("my rule beats logged")
    assert "SQL rule falls short of logged" in report.answer
    assert report.best.name == "my rule"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "code", "said"),
    [
        (["--require", "good"], 0, "good beats logged"),
        (["--require", "bad"], 1, "bad is not shown to beat logged: it earns less"),
        (["--require", "good", "--baseline", "twin"], 1, "undecided"),
        (["--require", "god"], 2, "Name one of the policies"),
        (["--require", "good", "--baseline", "none"], 2, "Set --baseline"),
    ],
)
def test_the_gates_exit_code(flags, code, said, tmp_path):
    make_log().write_parquet(log := tmp_path / "log.parquet")
    words = ["evaluate", log, "--history", 0, "--jobs", 1, "--json", tmp_path / "report.json"]
    words += ["--workspace", tmp_path / "workspace"]
    for policy in (f"good={GOOD}", f"bad={BAD}", f"twin={GOOD}"):
        words += ["--policy", policy]
    result = CliRunner().invoke(main, [*map(str, words), *flags])
    assert (result.exit_code, said in " ".join(result.output.split())) == (code, True)
    assert (tmp_path / "report.json").exists() == (code < 2)


def test_a_crash_is_not_taken_for_a_policy_that_failed(monkeypatch):
    monkeypatch.setattr("replay.api.evaluate", lambda **_: 1 / 0)
    assert CliRunner().invoke(main, ["evaluate", "--require", "ulwe"]).exit_code == 3


def test_in_python_the_gate_raises_with_the_report():
    with pytest.raises(replay.NotShown) as caught:
        evaluate(make_log(), {"bad": BAD}, require="bad")
    assert caught.value.report["bad"].over_baseline.high < 0


def launched(left, kept):
    """GOOD on 20,000 customers, with this share on the left, and this share of its clicks."""
    rng = np.random.default_rng(1)
    is_left = rng.random(20_000) < left
    return pl.DataFrame(
        {
            "side": np.where(is_left, "left", "right"),
            "resource": np.where(is_left, "a", "c"),
            "click": rng.random(20_000) < kept * np.where(is_left, RATES[0, 0], RATES[1, 2]),
            "propensity": 1.0,
        }
    )


@pytest.fixture(scope="module")
def promise(tmp_path_factory):
    path = tmp_path_factory.mktemp("earlier") / "report.json"
    evaluate(make_log(20_000), {"mine": GOOD, "logged": "logged"}, json=path)
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("left", "kept", "verdict"),
    [
        (0.5, 1, "holds"),
        (0.5, 0.8, "short"),
        (0.5, 1.2, "above"),
        (0.1, 1, "holds"),
        (0.95, 0.85, "short"),
    ],
)
@pytest.mark.parametrize("policies", ["logged", {"mine": GOOD}], ids=["as logged", "replayed"])
def test_a_live_log_is_tested_against_the_promise_for_its_own_mix(
    left, kept, verdict, policies, promise
):
    report = evaluate(launched(left, kept), policies, against=promise, history=0.2)
    result = report.against.policies[0]
    assert result.verdict == verdict
    assert result.change.low < kept - 1 < result.change.high
    assert "the earlier run promised" in report.answer.partition(".")[0]
    assert decision_on(report).action == ("hold" if verdict == "short" else "ship")


@pytest.mark.slow
def test_a_launch_that_never_explores_is_faulted_only_if_another_policy_is_replayed():
    alone, beside = (evaluate(launched(0.5, 1), x) for x in ("logged", ["logged", "uniform"]))
    assert "propensity_mismatch" in warnings_of(beside).keys() - warnings_of(alone).keys()


@pytest.mark.slow
def test_other_prices_leave_a_promise_untested(promise):
    budgets = [{"resource": name, "revenue": 0.5} for name in "ac"]
    report = evaluate(launched(0.5, 1), "logged", against=promise, budgets=budgets)
    assert report.against.policies[0].verdict is None
    assert "the prices have changed" in report.answer


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "rows", "action"),
    [
        (GOOD, 3_000, "ship"),
        (BAD, 3_000, "hold"),
        ("fixed:resource=a", 600, "collect"),
        (None, 3_000, "hold"),
    ],
    ids=["a win", "a loss", "undecided", "withheld"],
)
def test_the_first_screen_says_what_to_do_in_plain_words(policy, rows, action):
    log = make_log(rows)
    knowing = np.where(log["click"], log["resource"], "b")
    report = evaluate(log, {"mine": policy or knowing, "logged": "logged"})
    first = re.search(
        r'<div class="decision (\w+)">(.*)For the analyst', report.to_html(), re.DOTALL
    )
    assert first[1] == action
    assert ("%" in first[2]) == (policy is not None)
    assert not re.search("--|propensit|regret|estimator|logged|_", first[2])


def test_a_policy_that_is_shown_to_win_is_shipped_before_one_that_only_looks_better():
    """The log seldom shows c, and the few clicks that it has there are many for so few rows."""
    shown = np.repeat(["a", "b", "c"], [10_000, 10_000, 100])
    click = np.concatenate([np.arange(n) < k for n, k in [(10_000, 500), (10_000, 700), (100, 9)]])
    log = pl.DataFrame({"resource": shown, "click": click}).sample(fraction=1, shuffle=True, seed=0)
    log = log.with_columns(propensity=pl.len().over("resource") / len(log))
    report = evaluate(log, {x: f"fixed:resource={x}" for x in "abc"}, baseline="a")
    assert report["c"].profit.value > report["b"].profit.value
    assert decision_on(report).headline == "Ship b: it earns more than a."
    assert "one of 2 tried" in decision_on(report).basis


def test_no_policy_wins_by_the_offers_that_limits_take_from_production():
    """All three resources earn the same, so only a's limit sets the two apart."""
    log = make_log(20_000, rates=np.full((2, 3), 0.2))
    budgets = [{"resource": "a", "capacity": 100, "unit": "impressions"}]
    report = evaluate(log, ["fixed:resource=c", "logged"], budgets=budgets)
    assert report.comparisons[0].difference.low > 0
    assert report.comparisons[0].withheld_by == "stopped_baseline"
    assert decision_on(report).action == "hold"
    advised = evaluate(log, ["fixed:resource=c", "logged"], budgets=budgets, default="b")
    assert advised.comparisons[0].difference.low < 0 < advised.comparisons[0].difference.high


def test_a_lead_that_does_not_rest_on_them_stands_and_is_not_called_todays():
    budgets = [{"resource": "b", "capacity": 100, "unit": "impressions"}]
    decision = decision_on(evaluate(make_log(20_000), [GOOD, "logged"], budgets=budgets))
    assert decision.headline.endswith("earns more than today's policy within these budgets.")
    assert "would have stopped 30% of the offers" in decision.basis
