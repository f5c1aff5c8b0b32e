"""A log with too few clicks gives a report that says so once, and advises only what can help."""

import numpy as np
import polars as pl
import pytest

import replay
from tests.support import evaluate, make_log, warnings_of


def sparse_log(rows=3_000, resources=20):
    rng = np.random.default_rng(1)
    shown = rng.integers(resources, size=rows).astype(str)
    click = rng.random(rows) < 0.01
    return pl.DataFrame({"resource": shown, "click": click, "propensity": 1 / resources})


@pytest.fixture(scope="module")
def thin():
    return evaluate(sparse_log(), "ulwe", history=0.2, replicates=20)


def test_thin_evidence_is_said_once_and_every_code_stays(thin):
    assert {"few_clicks", "low_effective_sample", "thin_history"} <= set(warnings_of(thin))
    text, page = " ".join(repr(thin).split()), thin.to_html()
    assert text.count("Warning (") == text.count("Log more rows") == 1
    assert page.count("Log more rows") == 1
    assert "1 warning<" in page
    assert all(code in text for code in warnings_of(thin))


def test_a_range_that_spans_a_factor_of_ten_leads_with_no_single_figure():
    thin = evaluate(sparse_log(rows=1_000), "ulwe", history=0.2, replicates=20)
    (policy,) = thin.policies
    assert policy.revenue.high > 10 * policy.revenue.low
    assert thin.answer.startswith("This log cannot tell what ulwe would have earned")
    assert thin.answer.count("read the warnings") == 1
    assert (policy.competitive_ratio.low, policy.competitive_ratio.high) == (0, 1)


def test_no_advice_is_given_that_cannot_be_followed(thin):
    advice = " ".join(warnings_of(thin).values())
    for words in ("--types", "--history", "more even probabilities"):
        assert words not in advice


def test_a_longer_history_is_advised_where_it_would_help(tmp_path):
    theta = replay.fit_theta(make_log(), history=0.01, workspace=tmp_path)
    assert "Raise --history" in warnings_of(theta)["thin_history"]


def test_one_thin_policy_does_not_hide_the_warnings_of_a_long_log():
    log = make_log(6_000, logging=np.array([[0.01, 0.49, 0.5]] * 2))
    text = repr(evaluate(log, ["fixed:resource=a", "fixed:resource=b"]))
    assert "Warning (few_clicks)" in text
    assert "Warning (low_effective_sample)" in text
    assert "more even probabilities" in " ".join(text.split())


def test_an_estimate_below_zero_is_kept_but_not_shown():
    """a is shown twice, without a click, and each row counts for far more than the whole log."""
    log = make_log(300).with_columns(
        resource=pl.when(pl.int_range(300) < 2).then(pl.lit("a")).otherwise(pl.lit("b")),
        click=pl.when(pl.int_range(300) < 2).then(0).otherwise("click"),
        propensity=pl.when(pl.int_range(300) < 2).then(0.001).otherwise(0.999),
    )
    report = evaluate(log, "fixed:resource=a", replicates=20)
    revenue = report.to_dict()["policies"][0]["revenue"]["value"]
    assert revenue < -1
    assert report.answer.startswith("This log cannot tell what fixed:resource=a would have earned")
    assert "-" not in report.answer
    row = next(line for line in repr(report).splitlines() if line.startswith("fixed:resource=a "))
    assert row.split()[1:3] == ["n/a", "n/a"]
    assert ">n/a <small>0" in report.to_html()


def test_a_true_loss_still_leads_the_answer():
    budgets = [{"resource": "each", "revenue": 1, "offer_cost": 1}]
    report = evaluate(make_log(), "fixed:resource=a", budgets=budgets)
    assert "a profit of about -2," in report.answer


def test_the_highest_of_several_vague_estimates_is_given_no_single_figure():
    rules = [f"fixed:resource={k}" for k in range(3)]
    report = evaluate(sparse_log(rows=1_000), rules, replicates=20)
    best = max(report.policies, key=lambda each: each.revenue.value)
    assert best.revenue.high > 10 * best.revenue.low
    assert report.answer.startswith(f"This log cannot tell what {best.name} would have earned")
    assert "highest" not in report.answer
    assert "n/a stands where" in repr(report)
    assert "n/a stands where" in report.to_html()


def test_a_table_of_the_most_clicked_resources_is_not_filled_up_with_zeros():
    log = sparse_log(rows=600)
    clicked = log.filter("click")["resource"].n_unique()
    assert 0 < clicked < 15
    assert f"the {clicked} of 20 with most clicks" in repr(evaluate(log, "logged"))
