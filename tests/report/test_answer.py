"""The answer against a baseline, and next week's run."""

import json
import os
import re
from html import unescape

import numpy as np
import polars as pl
import pytest

import replay
from replay.report.report import Report
from tests.support import ROOT, budgets_of, evaluate, make_log, refusal, warnings_of

LOG = make_log(6_000)
BEST = "sql:if(side = 'left', 'a', 'c')"
NEARLY = "sql:if(side = 'left' OR random() < 0.01, 'a', 'c')"


def test_two_policies_that_both_beat_production_are_said_to():
    policies = {"new": BEST, "newer": NEARLY, "production": "logged"}
    report = evaluate(LOG, policies, replicates=30)
    assert report.baseline == "production"
    first, second, *_ = report.answer.split(". ")
    for sentence in (first, second):
        name, percent = re.match(r"(\w+) beats production by (\d+)%", sentence).groups()
        change = report[name].profit.value / LOG["click"].sum() - 1
        assert report[name].over_baseline.value == pytest.approx(change)
        assert int(percent) == round(100 * change)
    assert report["production"].over_baseline is None


@pytest.mark.slow
def test_the_interval_of_the_change_holds_the_truth_as_often_as_it_should():
    truth = (0.30 + 0.20) / (0.5 * 0.3 + 0.3 * 0.1 + 0.2 * 0.05 + 0.1 * 0.05 + 0.03 + 0.12) - 1
    changes = [
        evaluate(make_log(1_500, seed), [BEST, "logged"], replicates=30)[BEST].over_baseline
        for seed in range(20)
    ]
    assert sum(each.low < truth < each.high for each in changes) >= 17
    half_width = np.mean([(each.high - each.low) / 2 for each in changes])
    assert half_width < 3.5 * np.std([each.value for each in changes])


def test_a_baseline_can_be_named_added_or_turned_off():
    report = evaluate(LOG, "fixed:resource=b", baseline="uniform", replicates=20)
    assert report.answer.startswith("fixed:resource=b falls short of uniform by ")
    assert evaluate(LOG, [BEST, "logged"], baseline="none").baseline is None
    assert "must be one of logged" in refusal(evaluate, LOG, "logged", baseline="prod")


def test_a_baseline_that_loses_money_is_compared_in_money():
    budgets = [{"resource": name, "offer_cost": 0.21} for name in "abc"]
    report = evaluate(LOG, {"new": BEST, "old": "logged"}, budgets=budgets, replicates=20)
    lead = report["new"].profit.value - report["old"].profit.value
    assert report["old"].profit.value < 0
    assert report.answer.startswith(f"new beats old by {lead:,.0f} (")


@pytest.mark.slow
def test_the_best_of_many_equal_policies_has_its_lift_put_right():
    log = make_log(rates=np.full((2, 3), 0.2), logging=np.full((2, 3), 1 / 3))
    rules = {f"{x}{y}": f"sql:if(side = 'left', '{x}', '{y}')" for x in "abc" for y in "abc"}
    answer = evaluate(log, rules | {"logged": "logged"}, replicates=20).answer
    assert answer.startswith(
        "This log cannot tell whether any of the 9 other policies beats logged."
    )
    assert "where the table has" in answer
    assert "the table has" not in evaluate(LOG, [BEST, "uniform", "logged"], replicates=20).answer


@pytest.mark.slow
def test_more_rows_is_a_range_that_holds_the_rows_that_the_true_difference_needs():
    rates, even = np.array([[0.22, 0.2, 0.1]] * 2), np.full((2, 3), 1 / 3)
    needed = 3 * (0.22 * 0.78 + 0.2 * 0.8) * (2.8 / 0.02) ** 2 - 3_000
    policies, held = ["fixed:resource=a", "fixed:resource=b"], []
    for seed in range(12):
        report = evaluate(make_log(3_000, seed, rates, even), policies, replicates=40)
        (pair,) = report.comparisons
        if pair.verdict == "undecided":
            held.append(pair.more_rows_low <= needed <= (pair.more_rows_high or np.inf))
            assert pair.more_rows_low <= pair.more_rows
            assert f"needs {pair.more_rows_low:,}" in repr(report)
    assert np.mean(held) > 0.6


def test_no_symbol_of_the_paper_is_in_what_a_colleague_reads(any_report):
    page = re.sub(r"(?s)<style>.*?</style>|<pre>.*?</pre>", "", any_report.to_html())
    shown = unescape(re.sub(r"<[^>]*>", " ", page)).replace("7 * 7", "")
    assert re.findall(r"Θ|λ|\bLP\b|\*", shown + repr(any_report).replace("7 * 7", "")) == []


@pytest.mark.quick_cases(3)
def test_a_loaded_report_is_the_saved_one(any_report, tmp_path):
    (tmp_path / "report.json").write_text(any_report.to_json(), "utf-8")
    loaded = Report.load(tmp_path / "report.json")
    assert loaded.to_json() == any_report.to_json()
    assert repr(loaded) == repr(any_report)
    assert 'id="ranking"' in loaded.to_html()
    assert loaded.table().columns == any_report.table().columns


@pytest.mark.parametrize("release", ["format-1", "format-2"])
def test_a_released_report_loads(release):
    path = ROOT / "tests" / "released" / release / "report.json"
    stored, loaded = json.loads(path.read_text("utf-8")), Report.load(path)
    first = stored["policies"][0]
    profit = first.get("profit", first["revenue"])["value"]
    assert loaded[first["name"]].per_1000.value == pytest.approx(1_000 * profit / stored["rows"])
    assert stored["answer"] in " ".join(repr(loaded).split())
    assert "Ranking" in loaded.to_html()
    assert first["name"] in repr(evaluate(LOG, "logged", against=path))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "no such file"),
        ("{", "not a whole report"),
        ("[]", "not a whole report"),
        ('{"format": 1, "rows": 5}', "not a whole report"),
        ('{"format": 2}', "Upgrade"),
    ],
)
def test_a_bad_report_file_is_refused(text, words, tmp_path):
    if text:
        (tmp_path / "report.json").write_text(text)
    assert words in refusal(Report.load, tmp_path / "report.json")


@pytest.mark.slow
def test_an_earlier_run_is_shown_per_1000_arrivals(tmp_path):
    def week(rows, first_day):
        times = np.datetime64(first_day, "ms") + np.arange(rows) * (5 * 86_400_000 // rows)
        make_log(rows).with_columns(time=times).write_parquet(tmp_path / f"{first_day}.parquet")
        return tmp_path / f"{first_day}.parquet"

    saved, policies = tmp_path / "earlier.json", {"mine": BEST, "logged": "logged"}
    earlier = evaluate(week(2_000, "2025-03-03"), policies, json=saved)
    budgets = budgets_of(a=100, b=None, c=None)
    now = evaluate(week(4_000, "2025-03-10"), policies, against=saved, budgets=budgets)
    assert now.to_dict()["log"]["start"] == "2025-03-10T00:00:00"
    assert now.against.log == earlier.log
    assert now.against.policies[1].per_1000.value == pytest.approx(
        make_log(2_000)["click"].sum() / 2
    )
    for shown in (" ".join(repr(now).split()), now.to_html()):
        assert "2025-03-03 to 2025-03-07" in shown
        assert "differs from this one in its limits for each arrival" in shown
    assert "is also an input" in refusal(evaluate, LOG, "logged", against=saved, json=saved)


def test_weighted_rows_count_by_their_arrivals():
    report = evaluate(LOG.with_columns(n=pl.lit(2)), "logged", weight="n")
    assert report.arrivals == 12_000
    assert report["logged"].per_1000.value == pytest.approx(1_000 * LOG["click"].mean())


@pytest.mark.slow
def test_evaluate_says_when_the_workspaces_source_has_changed(tmp_path, monkeypatch):
    (folder := tmp_path / "logs").mkdir()
    LOG.write_csv(folder / "1.csv")
    monkeypatch.chdir(tmp_path)

    def is_stale():
        report = replay.evaluate(None, "logged", workspace=tmp_path / "space", replicates=2, jobs=1)
        return "stale_workspace" in warnings_of(report)

    replay.fit_theta("logs", workspace="space")
    os.chdir(folder)
    assert not is_stale()
    LOG.write_csv(folder / "2.csv")
    assert is_stale()
    replay.fit_theta(folder, workspace=tmp_path / "space")
    assert not is_stale()
    LOG.head(10).write_csv(folder / "1.csv")
    assert is_stale()


def test_naming_the_default_shows_as_leaving_arrivals_to_it():
    rules = {"named": "sql:if(side = 'left', 'a', 'b')", "left": "sql:if(side = 'left', 'a', NULL)"}
    report = evaluate(LOG, rules, default="b")
    share = f"{(LOG['side'] == 'right').mean():.0%}"
    details = repr(report).partition("given the default")[2].splitlines()
    assert [x.split()[-1] for x in details if x.startswith(tuple(rules))][:2] == [share] * 2
    assert report.to_html().count(f'data-label="given the default">{share}<') == 2
    assert "unserved" not in repr(report)


@pytest.mark.slow
def test_the_answer_says_when_the_limits_cut_production_short():
    policies, budgets = (
        {"new": BEST, "old": "logged"},
        budgets_of("impressions", a=300, b=None, c=None),
    )
    share = ((LOG["resource"] == "a").sum() - 300) / len(LOG)
    answer = evaluate(LOG, policies, budgets=budgets, default="b").answer
    assert f"stop {share:.0%} of the offers that old really made" in answer
    assert "really" not in evaluate(LOG, policies, default="b").answer
    assert "really" not in evaluate(LOG, policies, budgets=budgets, baseline="new").answer
