"""``--outcomes``: estimating them, limiting them, and learning them by context."""

import numpy as np
import polars as pl
import pytest

import replay
from tests.support import evaluate, refusal

LOUD, QUIET = "fixed:resource=loud", "fixed:resource=quiet"


def mail_log(rows=8_000, seed=0):
    """loud is clicked 30% of the time and quiet 10%. loud makes up to 20% leave, by their age."""
    rng = np.random.default_rng(seed)
    age, is_loud = rng.random(rows), rng.random(rows) < 0.5
    return pl.DataFrame(
        {
            "age": age,
            "resource": np.where(is_loud, "loud", "quiet"),
            "click": rng.random(rows) < 0.1 + 0.2 * is_loud,
            "unsubscribed": rng.random(rows) < 0.2 * age * is_loud,
            "propensity": 0.5,
        }
    )


def at_most(capacity, **more):
    return [
        {"name": "Leavers", "resource": "*", "capacity": capacity, "unit": "unsubscribed"} | more
    ]


def test_it_is_credited_by_inverse_propensity():
    log = mail_log()
    report = evaluate(log, [LOUD, "logged"], outcomes="unsubscribed", estimator="ips")
    count = log["unsubscribed"].sum()
    assert report[LOUD].outcomes["unsubscribed"].value == pytest.approx(2 * count)
    assert report["logged"].outcomes["unsubscribed"].value == pytest.approx(count)
    assert report[LOUD].outcome_differences["unsubscribed"].value == pytest.approx(count)
    assert report["logged"].outcome_differences == {}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("estimator", ["dr", "dm", "snips", "rejection"])
def test_it_is_estimated_as_a_reward_would_be(estimator):
    log = mail_log().with_columns(minutes=pl.col("age") * 3, spent=pl.col("age") ** 2)
    options = {"estimator": estimator, "features": "none", "click": "click"}
    ours = evaluate(log, LOUD, outcomes="unsubscribed,minutes", cost="spent", **options)[LOUD]
    as_reward = evaluate(log, LOUD, reward="minutes", **options)[LOUD].revenue
    assert list(ours.outcomes) == ["unsubscribed", "minutes"]
    assert ours.outcomes["minutes"].value == pytest.approx(as_reward.value)
    assert ours.outcomes["minutes"].high == pytest.approx(as_reward.high, rel=0.01)


@pytest.mark.slow
def test_the_interval_of_a_rare_one_holds():
    """A log has about 15 events of loud, and the truth is 30."""
    held = 0
    for seed in range(30):
        found = evaluate(mail_log(300, seed), LOUD, outcomes="unsubscribed", features="none")
        held += (x := found[LOUD].outcomes["unsubscribed"]).low <= 30 <= x.high
    assert held >= 26


def test_naming_one_changes_no_profit():
    log, options = mail_log(), {"history": 0.3, "outcome_model": "auto"}
    without = evaluate(log.drop("unsubscribed"), ["ulwe", "logged"], **options)
    named = evaluate(log, ["ulwe", "logged"], outcomes="unsubscribed", **options)
    assert named["ulwe"].profit == without["ulwe"].profit
    assert named.benchmark == without.benchmark


def test_the_answer_says_what_the_winner_does_to_it(tmp_path):
    log, page = mail_log(), tmp_path / "report.html"
    report = evaluate(
        log, [LOUD, "logged"], outcomes="unsubscribed", html=page, json=tmp_path / "r.json"
    )
    assert f"On unsubscribed, {LOUD} is " in report.answer
    assert "above logged." in report.answer
    assert "Further outcomes" in str(report)
    assert "it would also change unsubscribed by about +" in page.read_text("utf-8")
    assert replay.Report.load(tmp_path / "r.json")[LOUD].outcomes == report[LOUD].outcomes
    assert report.table("outcomes")["policy"].to_list() == [LOUD, "logged"]
    noise = log.with_columns(unsubscribed=pl.int_range(pl.len()) % 50 == 0)
    assert "unsubscribed" not in evaluate(noise, [LOUD, "logged"], outcomes="unsubscribed").answer


def test_a_limit_stops_the_offers_that_it_counts():
    found = evaluate(mail_log(), LOUD, outcomes="unsubscribed", budgets=at_most(200))[LOUD]
    assert found.outcomes["unsubscribed"].value == pytest.approx(200)
    assert found.clicks.low < 0.3 * 200 / 0.1 < found.clicks.high


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("policy", ["ulwe", "linucb", "rates:prefix=p_"])
def test_a_policy_spends_it_on_those_who_are_least_annoyed(policy):
    """With 20,000 arrivals and 500 to spend, loud goes to the youngest half, and that earns 4,000.
    Blind to age it goes to a quarter, which earns 3,000."""
    log = mail_log(30_000).with_columns(p_loud=0.3, p_quiet=0.1)
    options = {"history": 1 / 3, "outcome_model": "auto", "types": 1, "features": "age"}
    report = evaluate(log, policy, outcomes="unsubscribed", budgets=at_most(500), **options)
    assert report[policy].profit.value == pytest.approx(4_000, rel=0.07)
    assert report.benchmark.value == pytest.approx(4_000, rel=0.06)
    assert report[policy].outcomes["unsubscribed"].value <= 500 + 1e-6
    price = report.budgets[-1].shadow_price
    assert price.low < 0.2 / (0.2 * 0.5) < price.high


def test_a_learner_finds_that_a_cost_has_changed_since_the_history():
    """From then on loud costs 0.25, so that quiet earns more. The history's costs would give
    400."""
    later = (pl.int_range(pl.len()) >= 2_000) & (pl.col("resource") == "loud")
    log = mail_log(10_000).drop("unsubscribed").with_columns(logged_cost=0.25 * later + 0.001)
    report = evaluate(log, ["ulwe", "greedy"], history=0.2)
    assert report["greedy"].profit.value == pytest.approx(400, abs=150)
    assert report["ulwe"].profit.value == pytest.approx(800, abs=120)


def test_words_and_a_row_for_each_candidate_give_the_same_total():
    log = mail_log(1_000).with_row_index("request_id")
    other = log.with_columns(
        resource=pl.col("resource").replace({"loud": "quiet", "quiet": "loud"}),
        unsubscribed=False,
        click=False,
        shown=False,
    )
    long = pl.concat([log.with_columns(shown=True), other]).sort("request_id", maintain_order=True)
    words = log.with_columns(
        unsubscribed=pl.when("unsubscribed").then(pl.lit("Yes")).otherwise(pl.lit("no"))
    )
    for each in (long, words):
        found = evaluate(each, "logged", outcomes="unsubscribed")["logged"].outcomes["unsubscribed"]
        assert found.value == pytest.approx(log["unsubscribed"].sum())


def test_it_is_never_a_feature():
    log = mail_log(1_000)
    assert replay.fit_theta(log, outcomes="unsubscribed").features == ("age",)
    message = refusal(evaluate, log, LOUD, outcomes="unsubscribed", features="age,unsubscribed")
    assert "which a policy may not see" in message
    rule = "rule:CASE WHEN unsubscribed THEN 'quiet' ELSE 'loud' END"
    assert "unsubscribed" in refusal(evaluate, log, rule, outcomes="unsubscribed")


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (
            {"x": [0, None]},
            {"outcomes": "unsubscribed,x"},
            "x is empty. It must be a finite amount",
        ),
        ({"x": [0, -2]}, {"outcomes": "x"}, "x is -2"),
        ({}, {"outcomes": "unsubscribd"}, "Did you mean 'unsubscribed'"),
        ({"revenue": [1, 2]}, {"outcomes": "revenue"}, "cannot be called 'revenue'"),
        ({}, {"outcomes": "click"}, "cannot be called 'click'"),
        ({}, {"budgets": at_most(5)}, "a column of the log that --outcomes names"),
    ],
)
def test_bad_input_is_refused(change, options, said):
    log = mail_log(200).with_columns(pl.Series(k, values * 100) for k, values in change.items())
    assert said in refusal(evaluate, log, LOUD, **options)


def test_a_total_is_no_surer_than_the_rows_that_it_adds_up():
    rows = mail_log(40_000).with_columns(day=pl.int_range(pl.len()) // 400)
    totals = rows.group_by("day", "resource", "propensity", maintain_order=True).agg(
        pl.col("click", "unsubscribed").sum(), sent=pl.len()
    )
    options = {"outcomes": "unsubscribed", "features": "none", "baseline": "none"}
    single, summed = (
        evaluate(log.drop("day"), ["logged"], **options | more)["logged"].outcomes["unsubscribed"]
        for log, more in [(rows, {}), (totals, {"impressions": "sent"})]
    )
    assert summed.value == pytest.approx(single.value)
    assert summed.high - summed.low >= 0.8 * (single.high - single.low)


def test_a_column_that_is_marked_as_an_outcome_needs_no_option():
    named = evaluate(mail_log(), [LOUD], outcomes="unsubscribed")
    marked = mail_log().rename({"unsubscribed": "logged: unsubscribed"})
    for options in ({}, {"outcomes": "unsubscribed"}):
        assert evaluate(marked, [LOUD], **options)[LOUD].outcomes == named[LOUD].outcomes
