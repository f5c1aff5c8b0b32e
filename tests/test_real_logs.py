"""The public logs, where they are at hand."""

import polars as pl
import pytest
from estimators.bandits import ips, snips

import replay
from tests.logs.support import real_log
from tests.support import evaluate, warnings_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("name", "peer"), [("ips", ips), ("snips", snips)])
def test_uniform_on_the_open_bandit_log_agrees_with_vw_estimators(name, peer):
    log, theirs = real_log("obd/bts_men.csv"), peer.Estimator()
    rows = pl.read_csv(log, columns=["click", "propensity_score"])
    for click, propensity in rows.iter_rows():
        theirs.add_example(p_log=propensity, r=click, p_pred=1 / 34)
    (ours,), weight = (
        evaluate(log, "uniform", estimator=name).policies,
        1 / rows["propensity_score"],
    )
    assert ours.clicks.value == pytest.approx(theirs.get() * len(rows))
    assert ours.effective_sample_size == pytest.approx(weight.sum() ** 2 / (weight**2).sum())


@pytest.mark.parametrize("name", ["random_men.csv", "bts_men.csv"])
def test_the_open_bandit_logs_cannot_tell(name):
    policies = ["ulwe", "greedy", "uniform"]
    report = replay.evaluate(real_log(f"obd/{name}"), policies, replicates=10)
    assert "evidence is thin" in report.answer
    assert "--page" in report.answer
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
        replicates=10,
    )
    ulwe, nothing = report.policies
    assert nothing.clicks.low < 51_200 * 2_262 / 21_306 < nothing.clicks.high
    assert all(use.capacity is None or use.clicks <= use.capacity for use in ulwe.resources)
    assert report.comparisons[0].verdict == "a"


def test_hillstrom_on_spend_with_a_cost_per_mail_and_a_default():
    log, mails = real_log("hillstrom/hillstrom.csv"), ["Mens E-Mail", "Womens E-Mail"]
    report = replay.evaluate(
        log,
        [*(f"fixed:resource={mail}" for mail in mails), "thompson"],
        budgets={"resource": [*mails, "No E-Mail"], "offer_cost": [0.1, 0.1, 0]},
        default="No E-Mail",
        action="segment",
        reward="spend",
        propensity="uniform",
        replicates=20,
    )
    means = dict(
        pl.read_csv(log, infer_schema_length=None)[12_800:]
        .group_by("segment")
        .agg(pl.mean("spend"))
        .rows()
    )
    for mail, result in zip(mails, report.policies, strict=False):
        lift = 51_200 * (means[mail] - 0.1 - means["No E-Mail"])
        assert result.lift.value == pytest.approx(lift, rel=0.05)
        assert result.cost.value == pytest.approx(5_120)
    leaks = " ".join(each.message for each in report.warnings if each.code == "leaking_feature")
    assert "'visit'" in leaks
    assert "'conversion'" in leaks


def test_the_charitable_experiment_on_amount():
    options = {"action": "arm", "reward": "amount", "default": "control", "replicates": 20}
    log = real_log("charitable/charitable.csv")
    report = evaluate(log, ["fixed:resource=match_2to1", "ucb"], drop_invalid=True, **options)
    assert report.rows == 50_081
    assert report.policies[0].revenue.value == pytest.approx(50_081 * 1.026, rel=5e-3)
    assert report.policies[0].lift.value == pytest.approx(50_081 * (1.026 - 0.813), rel=1e-2)
    assert "'gave'" in warnings_of(report)["leaking_feature"]
