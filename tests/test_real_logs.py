"""The public logs, where they are at hand."""

import pytest

import replay
from tests.logs.support import real_log
from tests.support import evaluate, warnings_of


def test_uniform_on_the_open_bandit_log_agrees_with_vw_estimators():
    log = real_log("obd/bts_men.csv")
    ips, snips = (evaluate(log, "uniform", estimator=e).policies[0] for e in ("ips", "snips"))
    assert ips.clicks.value == pytest.approx(30.086263, abs=1e-6)
    assert snips.clicks.value == pytest.approx(31.894232, abs=1e-6)
    assert ips.effective_sample_size == pytest.approx(655.7, abs=0.05)


@pytest.mark.parametrize("name", ["random_men.csv", "bts_men.csv"])
def test_the_open_bandit_logs_cannot_tell(name):
    report = replay.evaluate(real_log(f"obd/{name}"), ["ulwe", "greedy", "uniform"], replicates=30)
    assert "evidence is thin" in report.answer
    assert "few_clicks" in warnings_of(report)
    assert {pair.verdict for pair in report.comparisons} == {"undecided"}


def test_hillstrom_under_its_budgets():
    (log,) = real_log("hillstrom").glob("[!b]*.csv")
    report = replay.evaluate(
        log,
        ["ulwe", "fixed:resource=No E-Mail"],
        budgets=real_log("hillstrom/budgets.csv"),
        action="segment",
        click="visit",
        propensity="uniform",
        replicates=30,
    )
    ulwe, nothing = report.policies
    assert nothing.clicks.low < 51_200 * 2_262 / 21_306 < nothing.clicks.high
    assert all(use.capacity is None or use.clicks <= use.capacity for use in ulwe.resources)
    assert report.comparisons[0].verdict == "a"
