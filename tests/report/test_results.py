"""The report as JSON, as frames and as text."""

import json

import polars as pl
import pytest

from tests.support import budgets_of, evaluate, make_log, refusal

ESTIMATE = {"value", "low", "high"}


@pytest.fixture(scope="module")
def report():
    return evaluate(make_log(), ["ulwe", "uniform"], history=0.2, budgets=budgets_of(a=100))


def test_the_json_keeps_its_contract(report):
    stored = json.loads(report.to_json())
    assert stored == report.to_dict()
    assert [stored[key] for key in ("format", "rows", "estimator", "seed")] == [1, 2_400, "dr", 0]
    ulwe, uniform = stored["policies"]
    for key in ("revenue", "clicks", "regret", "competitive_ratio"):
        assert set(ulwe[key]) == ESTIMATE
        assert ulwe[key]["low"] <= ulwe[key]["value"] <= ulwe[key]["high"]
    assert 0 <= ulwe["switch_rate"] <= 1
    assert uniform["switch_rate"] is None
    assert [(use["name"], use["capacity"]) for use in ulwe["resources"]] == [
        ("a", 100),
        ("b", None),
        ("c", None),
    ]
    (pair,) = stored["comparisons"]
    assert (pair["a"], pair["b"], set(pair["difference"])) == ("ulwe", "uniform", ESTIMATE)
    assert pair["difference"]["value"] == pytest.approx(
        ulwe["revenue"]["value"] - uniform["revenue"]["value"]
    )


def test_what_is_undefined_is_null():
    log = make_log(50).with_columns(click=0)
    text = evaluate(log, "uniform", budgets=budgets_of(a=0, b=0, c=0)).to_json()
    stored = json.loads(text, parse_constant=pytest.fail)
    assert stored["policies"][0]["competitive_ratio"]["value"] is None


def test_tables_are_polars_frames(report):
    assert report.table()["revenue_low"].to_list() == [p.revenue.low for p in report.policies]
    assert report.table("resources").filter(name="a")["capacity"].to_list() == [100, 100]
    assert report.table("comparisons")["verdict"].item() == report.comparisons[0].verdict
    assert report.table("budgets")["shadow_price"].null_count() == 2
    last = report.table("regret").filter(step=2_400)
    assert last["regret"].to_list() == pytest.approx([p.regret.value for p in report.policies])
    assert all(isinstance(report.table(name), pl.DataFrame) for name in ("sweep", "warnings"))
    assert "Choose from policies" in refusal(report.table, "winners")


def test_names_stay_text_in_the_terminal():
    names = {"a": "[bold red]a[/]", "b": "b\x1b[2J", "c": ":smile:"}
    text = repr(evaluate(make_log().with_columns(pl.col("resource").replace(names)), "uniform"))
    assert all(name in text for name in ("[bold red]a[/]", "b\\x1b[2J", ":smile:"))
    assert "\x1b" not in text


def test_a_policys_result_can_be_had_by_name(report):
    assert report["uniform"] is report.policies[1]
    assert "ulwe" in report
    assert "greedy" not in report
    with pytest.raises(KeyError, match=r"no policy 'greedy'\. The report has 'ulwe', 'uniform'"):
        report["greedy"]
    with pytest.raises(TypeError, match="not iterable"):
        list(report)
