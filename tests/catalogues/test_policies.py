"""Models of pairs, and the bundled policies on a catalogue."""

import numpy as np
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

import replay
from tests.catalogues.shop import (
    ITEMS,
    RATE,
    best_of,
    by_candidate,
    candidates,
    inverse_propensity,
    with_lists,
)
from tests.support import evaluate, refusal

TRUTH = by_candidate()
# A little for each ad's number breaks the ties.
_SCORE = RATE + pl.col("resource").str.slice(3).cast(int) * 1e-4
SCORED = candidates().with_columns(s=_SCORE)


def holds(estimate, truth):
    return estimate.low <= truth <= estimate.high


def test_a_column_a_table_and_a_function_score_pairs_as_by_hand():
    policies = {
        "column": "scores:column=s",
        "rates": "rates:column=s",
        "table": replay.Scores(SCORED["s"]),
        "function": replay.Scores(lambda pairs: _SCORE),
    }
    report = evaluate(SCORED, policies, estimator="ips")
    by_hand = inverse_propensity(best_of(SCORED, "s"))
    assert [each.clicks.value for each in report.policies] == pytest.approx([by_hand] * 4)


def test_one_estimator_reads_the_customer_the_item_and_the_pair():
    columns, earlier = ["side", "topic", "near"], by_candidate(seed=1).filter("shown")
    encoder = make_column_transformer((OneHotEncoder(), columns))
    model = make_pipeline(encoder, DecisionTreeClassifier()).fit(earlier[columns], earlier["click"])
    log = candidates().with_columns(p=model.predict_proba(TRUTH[columns])[:, 1])
    report = evaluate(log, {"model": replay.Rates(model), "own": "rates:column=p"})
    assert report["model"].clicks == report["own"].clicks
    assert holds(report["model"].clicks, best_of(TRUTH, "rate")["rate"].sum())


def test_policies_learn_from_attributes_what_no_single_ad_shows(tmp_path):
    policies, path = ["ulwe", "ulwe:rates=s", "greedy", "uniform"], tmp_path / "trace.parquet"
    report = replay.evaluate(SCORED, policies, features=["side", "near"], trace=path, jobs=1)
    window = TRUTH.filter(pl.col("request_id") >= 1_200)
    best, trace = best_of(window, "rate")["rate"].sum(), pl.read_parquet(path)
    for name in policies[:3]:
        chosen = trace.filter(policy=name)["resource"].cast(str).to_numpy().repeat(6)
        earned = window.filter(pl.col("resource") == chosen)["rate"].sum()
        assert earned > 0.95 * best
        assert report[name].clicks.value == pytest.approx(earned, rel=0.15)  # 3 standard errors
    assert holds(report["uniform"].clicks, window["rate"].sum() / 6)


def test_theta_is_saved_with_its_attributes_and_starts_new_ads_from_them(tmp_path):
    log = with_lists()
    replay.fit_theta(log.head(1_500), items=ITEMS, history=1.0).save(path := tmp_path / "theta")
    later = TRUTH.filter(pl.col("request_id") >= 4_000)  # none of its ads was live before
    report = evaluate(log[4_000:], "greedy", theta=path, items=ITEMS, outcome_model="auto")
    liked = later.with_columns(liked=RATE - 0.15 * pl.col("near"), luck=pl.int_range(pl.len()) % 7)
    assert holds(report["greedy"].clicks, best_of(liked, ["liked", "luck"])["rate"].sum())


def test_a_page_is_filled_from_the_requests_candidates():
    truth = by_candidate(slots=2).with_columns(s=_SCORE)
    report = evaluate(truth.drop("rate"), "scores:column=s", estimator="ips")
    ranked = truth.with_columns(rank=pl.col("s").rank(descending=True).over("request_id"))
    by_hand = inverse_propensity(ranked.filter(pl.col("rank") == pl.col("position")))
    assert report.policies[0].clicks.value == pytest.approx(by_hand)


def test_a_rule_for_customers_cannot_read_an_attribute():
    said = refusal(evaluate, candidates(), "sql:CASE WHEN topic = 'cars' THEN 'ad-1' END")
    assert "differs between a customer's candidates" in said


@pytest.mark.slow
def test_each_bundled_policy_works_on_thousands_of_ads_or_says_why_not():
    from replay.policies.bundled import BUNDLED

    rng = np.random.default_rng(0)
    ads = rng.integers(400, size=(3_000, 4)) + 400 * np.arange(4)
    log = pl.DataFrame(
        {"resource": ads[np.arange(3_000), rng.integers(4, size=3_000)], "eligible": ads.tolist()}
    ).with_columns(click=rng.random(3_000) < 0.1, propensity=0.25, x=rng.normal(size=3_000))
    working = set()
    for name in BUNDLED.keys() - {"fixed"}:
        try:
            report = replay.evaluate(log, name, replicates=2, jobs=1)
        except replay.InputError as error:
            assert "1,000" in str(error)
        else:
            working.add(name)
            assert holds(report[name].clicks, 240)
    assert working >= {"ulwe", "greedy", "uniform", "logged"}
