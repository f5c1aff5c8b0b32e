"""Outcomes that carry only a user and a time."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from tests.logs.support import load, refusal
from tests.support import evaluate, warnings_of

JOIN = {"join_on": "user_id", "propensity": "uniform"}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("rule", ["first", "last"])
@pytest.mark.parametrize("window", [None, 15])
def test_each_click_goes_where_a_plain_search_puts_it(rule, window):
    rng = np.random.default_rng(0)
    times, users = np.sort(rng.integers(0, 200, 600)), rng.integers(0, 40, 600)
    shown = {"time": times, "user_id": users, "ad": rng.choice(["a", "b"], 600)}
    bought = {"time": rng.integers(0, 230, 150), "user_id": rng.integers(0, 44, 150)}
    bought["amount"] = rng.integers(1, 9, 150)
    expected = np.zeros(600)
    for time, user, amount in zip(*bought.values(), strict=True):
        (rows,) = np.nonzero((users == user) & (times <= time) & (time - times <= (window or 999)))
        expected[rows[:1] if rule == "first" else rows[-1:]] += amount
    loaded = load(shown, clicks=bought, attribute=rule, window=window, reward="amount", **JOIN)
    assert loaded.batch.reward.tolist() == expected.tolist()
    assert f"The {rule} of several impressions" in loaded.warnings["attributed_clicks"]
    assert loaded.log.mapping["user"] == "user_id (40 users)"


def test_without_times_the_rows_order_says_which_is_first():
    shown = {"user_id": ["u", "v", "u", "u"], "ad": ["a", "b", "b", "a"]}
    for rule, clicks in (("first", [1, 0, 0, 0]), ("last", [0, 0, 0, 1])):
        loaded = load(shown, clicks={"user_id": ["u"]}, attribute=rule, **JOIN)
        assert loaded.batch.click.tolist() == clicks
        assert "may have come after the click" in loaded.warnings["attributed_clicks"]


THREE_DAYS = {
    "time": [f"2024-03-0{day} 10:00" for day in (1, 2, 3)],
    "user_id": ["u"] * 3,
    "ad": ["a", "b", "a"],
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", ["time", "purchased_at", "Conversion Time", "order_date"])
def test_a_purchase_never_goes_to_a_later_impression(name):
    bought = {name: ["2024-03-02 12:00"], "user_id": ["u"]}
    loaded = load(THREE_DAYS, clicks=bought, attribute="last", **JOIN)
    assert loaded.batch.click.tolist() == [0, 1, 0]


def test_dates_under_an_unknown_name_are_asked_about():
    bought = {"paid_on": ["2024-03-02 12:00"], "user_id": ["u"]}
    assert "dates in 'paid_on'" in refusal(THREE_DAYS, clicks=bought, attribute="last", **JOIN)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_purchase_with_only_a_date_is_not_put_before_that_days_impression(zone):
    options = {"clicks": {"date": ["2024-03-02"], "user_id": ["u"]}, "attribute": "last"} | JOIN
    message = refusal(THREE_DAYS, timezone=zone, **options)
    assert "has no time of day" in message
    loaded = load(THREE_DAYS, query=message.split("'")[-2], timezone=zone, **options)
    assert loaded.batch.click.tolist() == [0, 1, 0]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "cell", "said"),
    [("user_id", None, "empty"), ("time", "soon", "'soon'"), ("amount", "free", "'free'")],
)
def test_a_purchase_that_cannot_be_read_names_its_column(name, cell, said):
    purchase = {"time": "2024-03-02 12:00", "user_id": "u", "amount": "5"}
    bought = [purchase, purchase | {name: cell}]
    message = refusal(THREE_DAYS, clicks=bought, attribute="last", reward="amount", **JOIN)
    assert f"row 2: '{name}' is {said}" in message


def a_trial_whose_test_users_come_back():
    """In each variant, 120 of 600 users buy."""
    shown, bought = [], []
    for user in range(1_200):
        first, variant = datetime(2024, 6, 1) + timedelta(minutes=10 * user), user % 2
        for visit in range(1 + variant * (user % 3)):
            row = {"time": first + timedelta(minutes=5 * visit), "user_id": f"u{user}"}
            shown.append(row | {"variant": ["control", "test"][variant]})
        if user % 10 < 2:
            bought.append({"time": first + timedelta(hours=2), "user_id": f"u{user}"})
    return pl.DataFrame(shown), pl.DataFrame(bought)


@pytest.mark.parametrize("rule", ["first", "last"])
def test_users_who_keep_their_resource_count_once(rule):
    shown, bought = a_trial_whose_test_users_come_back()
    policies = ["fixed:resource=control", "fixed:resource=test"]
    report = evaluate(shown, policies, clicks=bought, attribute=rule, window="3d", **JOIN)
    assert report.rows == 1_200
    assert [each.clicks.value for each in report.policies] == pytest.approx([240, 240], rel=0.01)
    assert report.comparisons[0].verdict == "undecided"
    assert "600 later rows" in warnings_of(report)["repeat_exposures"]


def test_what_cannot_be_attributed_says_what_to_do():
    shown, bought = a_trial_whose_test_users_come_back()
    assert "--attribute first or --attribute last" in refusal(shown, clicks=bought, **JOIN)
    assert "Add --join-on" in refusal(shown, clicks=bought, attribute="last")
    paid = shown.with_columns(price=1)
    assert "Add that up" in refusal(paid, clicks=bought, attribute="first", cost="price", **JOIN)
