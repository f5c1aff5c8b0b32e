"""The ``tree`` policy: what it finds, how it keeps a limit, and its SQL."""

import duckdb
import numpy as np
import polars as pl
import pytest

import replay
from replay.theta.bins import Bins
from tests.support import evaluate, refusal

ROWS = 24_000
OPTIONS = {"history": 0.5, "default": "none", "types": 1, "degree": 1}


def trial(features, effect, seed=0, offer="mail"):
    rng = np.random.default_rng(seed)
    offered = rng.random(len(features)) < 0.5
    click = rng.random(len(features)) < 0.2 + offered * np.asarray(effect)
    names = np.where(offered, offer, "none")
    return features.with_columns(resource=names, click=click, propensity=0.5)


def mails(offer="mail", **limit):
    return [{"resource": offer, "offer_cost": 0.05} | limit, {"resource": "none"}]


def by_sql(sql, log):
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute("SELECT setseed(0)").fetchall()
        return connection.sql(f"SELECT {sql} FROM log").pl().to_series()


RNG = np.random.default_rng(1)
PEOPLE = pl.DataFrame({"age": RNG.integers(20, 40, ROWS), "noise": RNG.normal(size=ROWS)})
AGE = PEOPLE["age"].to_numpy()
# A mail gains 0.55 above 35, 0.15 from 30 up, and loses 0.15 below that.
LOG = trial(PEOPLE, np.select([AGE > 35, AGE >= 30], [0.6, 0.2], -0.1))


@pytest.mark.slow
def test_it_finds_the_planted_rule():
    (tree,) = evaluate(LOG, "tree", budgets=mails(), **OPTIONS).policies
    assert (by_sql(tree.sql, LOG) == np.where(AGE >= 30, "mail", "none")).all()
    assert tree.rules[0].startswith("If age <= 29 (50% of the history): 'none'")
    assert tree.lift.low < ROWS / 2 * (0.2 * 0.55 + 0.3 * 0.15) < tree.lift.high


@pytest.mark.slow
def test_a_limit_goes_to_those_who_gain_most_and_lasts_the_window():
    budgets = mails(capacity=1_200, unit="impressions")
    report = evaluate(LOG, "tree", budgets=budgets, sweep="budget=1,3", **OPTIONS)
    mailed = (by_sql(report.policies[0].sql, LOG) == "mail").to_numpy()
    assert mailed.mean() == pytest.approx(0.1, abs=0.01)
    assert AGE[mailed].min() == 36
    used = report._plot_data.curves[0].used[:, 0]
    assert used[24] == pytest.approx(600, rel=0.1)
    assert report.sweep[1].lift.value == pytest.approx(2_400 * 0.55 + 1_200 * 0.15, rel=0.1)


@pytest.mark.slow
def test_it_learns_from_the_history_alone():
    turned = LOG.with_columns(pl.col("click") ^ (pl.int_range(ROWS) >= ROWS // 2))
    first, second = (evaluate(x, "tree", budgets=mails(), **OPTIONS) for x in (LOG, turned))
    assert first.policies[0].sql == second.policies[0].sql
    assert "Raise --history" in refusal(evaluate, LOG, "tree")
    assert "depth is 9" in refusal(evaluate, LOG, "tree:depth=9")


@pytest.mark.slow
def test_without_a_difference_between_customers_it_mostly_gives_one_rule():
    logs = (trial(PEOPLE.head(6_000), 0.2, seed) for seed in range(6))
    reports = [evaluate(log, "tree", budgets=mails(), **OPTIONS) for log in logs]
    single = [each for each in reports if each.policies[0].sql == "'mail'"]
    assert len(single) >= 5
    assert single[0].policies[0].rules == ("Everyone: 'mail'.",)
    assert "No split beat a single rule" in " ".join(single[0].notes)


@pytest.mark.slow
def test_names_values_and_missing_values_survive_in_the_sql(tmp_path):
    rng, offer, name = np.random.default_rng(2), 'it\'s "free"; --', 'a "b" <i>'
    city = pl.Series(rng.choice(["L'Aquila", "Zürich", "x%_", "?"], ROWS)).replace("?", None)
    share = pl.Series(rng.integers(10, size=ROWS) / 10, dtype=pl.Float32)
    share = share.scatter(range(0, ROWS, 7), None).scatter(range(1, ROWS, 9), float("nan"))
    member = pl.Series(rng.random(ROWS) < 0.7)
    people = pl.DataFrame({name: city, "select": share, "member": member})
    low = share.fill_nan(None).fill_null(0) < 0.35
    wanted = (city.fill_null("x%_").is_in(["L'Aquila", "x%_"]) & low & member).to_numpy()
    log = trial(people, np.where(wanted, 0.6, -0.15), offer=offer)
    options = OPTIONS | {"budgets": mails(offer), "trace": tmp_path / "trace.parquet"}
    report = evaluate(log, "tree", **options)
    own = pl.read_parquet(options["trace"])["resource"]
    assert own.to_list() == by_sql(report.policies[0].sql, log)[ROWS // 2 :].to_list()
    assert (own == offer).to_list() == wanted[ROWS // 2 :].tolist()
    assert "or is missing" in " ".join(report.policies[0].rules)
    assert "<i>" not in report.to_html().partition('id="rules"')[2].partition("</section>")[0]


@pytest.mark.slow
def test_where_outcomes_are_losses_it_turns_nobody_away():
    budgets = [{"resource": name, "revenue": -1} for name in ("mail", "none")]
    (tree,) = evaluate(LOG, "tree", budgets=budgets, history=0.5).policies
    assert (by_sql(tree.sql, LOG) == np.where(AGE >= 30, "none", "mail")).all()


@pytest.mark.slow
def test_it_runs_live_too():
    report = replay.simulate("coupons", ["tree", "uniform"], rows=20_000, replicates=40, jobs=1)
    assert report.policies[0].rules
    assert report.comparisons[0].verdict == "a"


def test_ranges_are_cut_at_round_numbers():
    bins = Bins.of_ranges(values := pl.Series("x", [*np.linspace(0.3, 99.7, 999), None]), 4)
    assert bins.labels == [
        "up to 30",
        "over 30, up to 50",
        "over 50, up to 70",
        "over 70",
        "(missing)",
    ]
    assert Bins.of_ranges(pl.Series("x", [*range(20), *[100] * 999]), 4).size == 3
    assert bins.assign(values)[[0, 500, -2, -1]].tolist() == [0, 2, 3, 4]
