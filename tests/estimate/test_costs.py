"""Costs, the default and unserved arrivals, on logs whose rates are exact."""

import numpy as np
import polars as pl
import pytest

from tests.support import Always, evaluate, refusal, warnings_of

MAIL, NONE = "fixed:resource=mail", "fixed:resource=none"
PLANNERS = ["ulwe", "lp", "adv", "thompson", "pacing", "ucb", "greedy", "epsilon-greedy"]


def trial(clicks, repeats=50):
    """Each repeat has 20 rows of each segment and resource, with ``clicks`` of them clicked."""
    rows = [
        (segment, resource, int(row < count))
        for (segment, resource), count in clicks.items()
        for row in range(20)
    ]
    rng = np.random.default_rng(0)
    shuffled = [rows[k] for _ in range(repeats) for k in rng.permutation(len(rows))]
    log = pl.DataFrame(shuffled, ["segment", "resource", "click"], orient="row")
    return log.with_columns(propensity=0.5)


# A mail doubles what the young buy, and changes nothing for the old.
LOG = trial({("young", "mail"): 4, ("young", "none"): 2, ("old", "mail"): 2, ("old", "none"): 2})
CAPPED = {"resource": ["mail", "none"], "capacity": [500, None], "unit": ["impressions", None]}
RULE = {
    "rule": np.where(LOG["segment"] == "young", "mail", "none"),
    "logged": "logged",
    "none": NONE,
}


def test_once_the_mails_run_out_customers_get_the_default():
    report = evaluate(LOG, RULE, budgets=CAPPED, default="none", replicates=20)
    rule, logged, none = report.policies
    assert [each.profit.value for each in report.policies] == pytest.approx([450, 425, 400], abs=3)
    assert (rule.lift.value, logged.lift.value) == pytest.approx((50, 25), abs=3)
    assert (none.lift.low, none.lift.high, none.unserved) == (0, 0, 0)
    assert rule.unserved == pytest.approx(1_500 / 4_000)
    assert [use.offers for use in rule.resources] == [500, 3_500]
    assert "unserved_arrivals" not in warnings_of(report)
    assert "gains against giving everyone the default" in report.answer


def test_without_a_default_the_answer_says_that_they_earn_nothing():
    log = LOG.with_columns(pl.col("resource").replace("none", "quiet"))
    budgets = CAPPED | {"resource": ["mail", "quiet"]}
    rule = {"rule": np.where(LOG["segment"] == "young", "mail", "quiet")}
    report = evaluate(log, rule, budgets=budgets)
    assert report.policies[0].profit.value == pytest.approx(300, abs=10)
    assert report.policies[0].lift is None
    assert "rule (38%)" in warnings_of(report)["unserved_arrivals"]
    assert "unserved" in report.answer
    all_limited = evaluate(log, MAIL, budgets=budgets | {"capacity": [500, 10]})
    assert "unserved_arrivals" not in warnings_of(all_limited)


def test_a_mail_that_sells_more_can_earn_less():
    budgets = {"resource": ["mail", "none"], "revenue": [10, 10], "offer_cost": [0.8, None]}
    report = evaluate(LOG, [MAIL, NONE], budgets=budgets, replicates=30)
    mail, none = report.policies
    figures = mail.revenue.value, mail.cost.value, mail.profit.value, none.profit.value
    assert figures == pytest.approx((6_000, 3_200, 2_800, 4_000))
    assert report.comparisons[0].verdict == "b"
    assert report.answer.startswith(f"{NONE} would have earned the most, a profit of about 4,000")


@pytest.mark.slow
@pytest.mark.parametrize("policy", PLANNERS)
def test_no_policy_spends_coupons_on_those_who_buy_anyway(policy):
    """The loyal click most with a coupon, and just as much without one."""
    clicks = {
        ("loyal", "coupon"): 12,
        ("loyal", "none"): 12,
        ("shy", "coupon"): 6,
        ("shy", "none"): 1,
    }
    budgets = {"resource": ["coupon", "none"], "revenue": [30, 30], "click_cost": [5, 0]}
    budgets |= {"capacity": [2_000, None], "unit": ["impressions", None]}
    options = {"budgets": budgets, "default": "none", "history": 0.2, "replicates": None}
    report = evaluate(trial(clicks, 125), policy, **options)
    best = 2_000 * (0.3 * 25 - 0.05 * 30)
    assert report.policies[0].lift.value > 0.85 * best
    assert report.benchmark.value == pytest.approx(4_000 * 0.65 * 30 + best, rel=0.01)
    assert report.budgets[0].shadow_price.value == pytest.approx(best / 2_000, rel=0.03)


@pytest.mark.slow
def test_where_lower_is_better_no_policy_wins_by_offering_nothing():
    log = trial({("all", "call"): 2, ("all", "wait"): 4}, 25)
    policies = [
        "fixed:resource=call",
        "fixed:resource=wait",
        Always([0, 0]),
        "thompson",
        "ucb",
        "pacing",
    ]
    budgets = {"resource": ["call", "wait"], "revenue": [-1, -1]}
    report = evaluate(log, policies, budgets=budgets, replicates=30)
    call, none, idle, *learners = report.policies
    assert (call.profit.value, none.profit.value) == pytest.approx((-100, -200))
    assert report.comparisons[0].verdict == "a"
    assert {p.verdict for p in report.comparisons if idle.name in (p.a, p.b)} == {"undecided"}
    assert "Always (100%)" in warnings_of(report)["unserved_arrivals"]
    assert [each.unserved for each in learners] == [0, 0, 0]
    assert report.benchmark.value == pytest.approx(-100, abs=5)


def test_the_default_needs_support():
    log = LOG.filter(resource="mail").with_columns(propensity=1.0, eligible=pl.lit("mail|none"))
    report = evaluate(log, [MAIL, Always([0.5, 0])], default="none")
    assert "the default (100%)" in warnings_of(report)["no_support"]
    assert report.comparisons[0].verdict == "undecided"
    assert "gains against" not in report.answer


def test_the_default_is_a_resource_without_a_limit():
    assert "Did you mean 'mail'" in refusal(evaluate, LOG, MAIL, default="mails")
    assert "may have no limit" in refusal(evaluate, LOG, MAIL, default="mail", budgets=CAPPED)
    renamed = LOG.with_columns(pl.col("resource").replace("none", "post"))
    assert evaluate(renamed, MAIL, default="none").default is None
