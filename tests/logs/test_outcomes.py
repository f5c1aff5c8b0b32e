"""Rewards, counts of impressions and users, as a log holds them."""

import json

import numpy as np
import polars as pl
import pytest

from tests.logs.support import load, refusal, write
from tests.support import evaluate

LOG = pl.DataFrame({"resource": ["a", "b", "a", "b"], "propensity": 0.5})
AMOUNTS = [0.0, 12.5, -3.0, 1250.0]


def test_a_column_called_reward_is_the_reward_unless_it_is_0_or_1():
    amounts = load(LOG.with_columns(reward=pl.Series(AMOUNTS)))
    assert (amounts.batch.reward.tolist(), amounts.batch.click.tolist()) == (AMOUNTS, [0, 1, 1, 1])
    clicks = load(LOG.with_columns(reward=pl.Series([0, 1, 0, 0])))
    assert (clicks.batch.reward, clicks.batch.click.tolist()) == (None, [0, 1, 0, 0])
    assert "--reward" in refusal(LOG.with_columns(spend=pl.Series(AMOUNTS)))


def test_a_click_column_stays_the_click_beside_a_reward():
    log = LOG.with_columns(click=pl.Series([1, 1, 0, 0]), reward=pl.Series(AMOUNTS))
    assert (load(log).batch.click.tolist(), load(log).batch.reward.tolist()) == (
        [1, 1, 0, 0],
        AMOUNTS,
    )
    assert load(log, reward="none").batch.reward is None


def test_amounts_as_people_write_them(tmp_path):
    text = "resource;spend\na;0\nb;12,50 €\na;-3\nb;1.250,00 €\n"
    loaded = load(write(tmp_path / "log.csv", text), reward="spend", propensity=0.5)
    assert loaded.batch.reward.tolist() == AMOUNTS
    gap = write(tmp_path / "gap.csv", text.replace("-3", ""))
    assert "row 3 (line 4): spend is empty" in refusal(gap, reward="spend", propensity=0.5)


def test_vowpal_wabbits_reward_is_minus_its_cost(tmp_path):
    lines = [f"{k % 2 + 1}:{-amount}:0.5 | x" for k, amount in enumerate([*AMOUNTS, 1.125])]
    assert load(write(tmp_path / "log.vw", "\n".join(lines))).batch.reward.tolist() == [
        *AMOUNTS,
        1.125,
    ]
    event = {"_label_probability": 0.5, "_labelIndex": 0, "c": {"_multi": [{"_tag": "a"}]}}
    events = [json.dumps(event | {"_label_cost": -amount}) for amount in AMOUNTS]
    assert load(write(tmp_path / "log.json", "\n".join(events))).batch.reward.tolist() == AMOUNTS


def test_rewards_in_the_log_of_clicks_are_added_up():
    orders = pl.DataFrame({"id": [1, 1, 3], "value": [10.0, 5.0, 7.0]})
    loaded = load(LOG.with_row_index("id"), clicks=orders, reward="value")
    assert (loaded.batch.reward.tolist(), loaded.batch.click.tolist()) == (
        [0, 15, 0, 7],
        [0, 1, 0, 1],
    )


def test_a_feature_that_every_reward_has_or_that_follows_it_is_left_out():
    rng = np.random.default_rng(0)
    visit = rng.random(5_000) < 0.2
    spend = visit * (rng.random(5_000) < 0.1) * rng.lognormal(3, 1, 5_000)
    columns = {
        "visit": visit,
        "age": rng.normal(size=5_000),
        "resource": rng.choice(["a", "b"], 5_000),
    }
    assert list(load(columns | {"reward": spend}, propensity=0.5).log.features) == ["age"]
    rating = rng.normal(4, 1, 5_000)
    loaded = load(columns | {"reward": rating, "percent": 20 * rating}, propensity=0.5)
    assert list(loaded.log.features) == ["age", "visit"]


COUNTS = pl.DataFrame(
    {
        "resource": ["h1", "h2", "h3"],
        "shown": 3_000,
        "clicks": [30, 61, 1],
        "ctr": [1.0, 2.03, 0.03],
    }
)


@pytest.mark.slow
def test_counts_are_single_impressions_in_mixed_order():
    loaded = load(COUNTS, impressions="shown", propensity="uniform")
    assert (loaded.log.rows, loaded.batch.click.sum(), loaded.log.features) == (9_000, 92, {})
    assert np.bincount(loaded.batch.resource[:900]) == pytest.approx([300] * 3, abs=50)
    report = evaluate(
        COUNTS, "fixed:resource=h2", impressions="shown", propensity="uniform", replicates=200
    )
    clicks = report.policies[0].clicks
    assert clicks.value == pytest.approx(183)
    assert clicks.high - clicks.low == pytest.approx(2 * 1.96 * 3 * 61**0.5, rel=0.2)


def test_counts_keep_their_days_and_share_their_rewards():
    log = COUNTS.with_columns(
        date=pl.Series(["2024-01-02", "2024-01-01", "2024-01-02"]), spend=61.0
    )
    loaded = load(log, impressions="shown", reward="spend", propensity="uniform")
    assert loaded.shown[:3_000] == ["h2"] * 3_000
    assert loaded.batch.reward[:3_000].tolist() == loaded.batch.click[:3_000].tolist()
    assert loaded.batch.reward.sum() == pytest.approx(183)
    assert "averaged_rewards" in loaded.warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"clicks": 4_000}, "from 0 to the row's impressions"),
        ({"clicks": 0.5}, "whole number"),
        ({"shown": 100.5}, "shown is 100.5"),
        ({"shown": 10**12}, "3,000,000,000,000 impressions"),
    ],
)
def test_bad_counts(change, message):
    assert message in refusal(COUNTS.with_columns(**change), impressions="shown", propensity=0.5)


def test_counts_without_the_option_are_told_it_and_not_offered_dropping():
    message = refusal(COUNTS, propensity="uniform")
    assert "--impressions" in message
    assert "--drop-invalid" not in message


def test_a_usual_name_is_the_user_if_it_repeats():
    log = LOG.with_columns(click=1)
    assert load(log.with_columns(user_id=pl.Series(list("wxyz")))).batch.user is None
    loaded = load(log.with_columns(pl.Series("Customer ID", ["z", None, "z", None])))
    assert loaded.batch.user.tolist() == [0, 1, 0, 2]
    assert "user of its own (2 rows)" in loaded.notes
    assert "no column 'who'" in refusal(log, user="who")
