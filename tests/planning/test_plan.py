"""``replay plan``, against the textbook's formulas and against logs of the stated size."""

import json
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import replay
from benchmarks.planning import tried
from replay.cli import main
from replay.planning.designs import rows_needed
from replay.planning.variance import Bend, Variance
from tests.support import budgets_of, evaluate, make_log, refusal

ROWS, A, B = 60_000, "fixed:resource=a", "fixed:resource=b"
RATES = np.array([[0.10, 0.10, 0.04]] * 2)
LOGGING = np.array([[0.7, 0.1, 0.2]] * 2)
LOG = make_log(ROWS, rates=RATES, logging=LOGGING)
# The square of the sum of the normal quantiles for 5% on both sides, and for 80%.
Z = (1.95996 + 0.84162) ** 2


def plan(log=LOG, policy=B, **options):
    return replay.plan(log, policy, **{"baseline": A, "detect": 0.1, "history": 0} | options)


def rate_of(resource, log=LOG):
    return log.filter(resource=resource)["click"].mean()


def textbook(rate, lift, old_share, new_share):
    """The rows that two proportions need, when each gets its share of them."""
    new = rate * (1 + lift)
    return Z * (rate * (1 - rate) / old_share + new * (1 - new) / new_share) / (new - rate) ** 2


@pytest.fixture(scope="module")
def plain():
    start = datetime(2026, 3, 1)
    return plan(LOG.with_columns(time=start + pl.int_range(ROWS) * timedelta(days=12) / ROWS))


@pytest.mark.parametrize(
    ("design", "shares"),
    [
        ("split", (0.5, 0.5)),
        ("as logged", (0.7, 0.1)),
        ("explore 5%", (0.95 + 0.05 / 3, 0.05 / 3)),
        ("explore 50%", (0.5 + 0.5 / 3, 0.5 / 3)),
    ],
)
def test_two_fixed_resources_need_the_textbooks_rows(plain, design, shares):
    for lift, rows in plain[design].rows_by_lift.items():
        assert rows == pytest.approx(textbook(rate_of("a"), lift, *shares), rel=0.04)
    assert plain[design].rows == plain[design].rows_by_lift[0.1]


def test_days_and_costs_follow_from_the_rows(plain):
    a, b, c = map(rate_of, "abc")
    losses = {"as logged": a - LOG["click"].mean(), "split": (a - b) / 2}
    for name, loss in (losses | {"explore 10%": 0.1 * (a - (a + b + c) / 3)}).items():
        assert plain[name].days == pytest.approx(plain[name].rows / 5_000, rel=0.01)
        assert plain[name].cost / plain[name].rows == pytest.approx(loss, abs=3e-4)
    assert plain.recommended == "split"
    assert f"{plain['split'].rows:,} rows, or 6 days" in plain.answer


def test_a_log_that_is_a_split_already_is_left_as_it_is():
    even = make_log(ROWS, rates=RATES, logging=np.array([[0.5, 0.5, 0]] * 2))
    made = plan(even)
    assert made.recommended == "as logged"
    assert made["split"].days is None


def test_rows_on_which_two_rules_agree_add_no_noise(plain):
    half = plan(policy="sql:if(side = 'left', 'a', 'b')")
    # The other half must then gain twice as much.
    assert half["split"].rows == pytest.approx(2 * textbook(rate_of("a"), 0.2, 0.5, 0.5), rel=0.05)


def test_amounts_need_rows_by_their_variance():
    worth = np.random.default_rng(0).exponential(20, ROWS)
    log = LOG.with_columns(reward=pl.col("click") * worth)
    seen = log.filter(resource="a")["reward"]
    expected = Z * 2 * 2.1 * seen.var() / (0.1 * seen.mean()) ** 2
    assert plan(log)["split"].rows == pytest.approx(expected, rel=0.12)


def test_a_user_who_does_the_same_on_every_visit_counts_once():
    log = make_log(15_000, rates=np.full((2, 3), 0.1), logging=LOGGING)
    repeated = pl.concat([log.with_row_index("user")] * 4).sort("user")
    made, once = plan(repeated, user="user"), plan(log)
    for name in ("as logged", "split"):
        assert made[name].rows == pytest.approx(4 * once[name].rows, rel=0.15)
    assert "for each user" in made["split"].how


def test_a_limit_on_clicks_takes_the_luck_out_of_both_totals():
    budgets = budgets_of(a=0.05 * ROWS, b=0.2 * ROWS, c=1)
    # a always fills its limit, so all the doubt is b's, which then clicks at 0.055.
    expected = Z * 0.055 * 0.945 / 0.1 / 0.005**2
    assert plan(budgets=budgets)["as logged"].rows == pytest.approx(expected, rel=0.15)


def test_a_bend_matters_only_in_a_log_that_is_shorter_than_the_one_that_showed_it():
    plain, bent = Variance(1.0, 1.0), Variance(1.0, 1.0, Bend(variance=1e-4, share=0.1))
    assert rows_needed(plain, 0.01, 1) == rows_needed(bent, 0.01, 1) == pytest.approx(Z * 1e4, 0.01)
    rows = rows_needed(bent, 0.1, 1)
    more = 0.1 * (1e4 / rows - 1)
    reach = 1.96 * (1 + 3 * more) ** 0.5 + 0.8416 * (1 + more) ** 0.5
    assert rows == pytest.approx((reach / 0.1) ** 2, rel=0.01)
    assert rows > 2 * rows_needed(plain, 0.1, 1)


def test_a_limit_that_sends_production_to_the_default_leaves_no_offer_unseen():
    budgets = budgets_of("impressions", a=0.35 * ROWS, b=None, c=None)
    made = plan(baseline="logged", budgets=budgets, default="c")
    assert made["as logged"].rows is not None
    assert made.over_baseline.low < 0.1 / ((0.088 + 0.046) / 2) - 1 < made.over_baseline.high


def test_production_that_never_explores_can_only_be_split_or_made_to():
    log = LOG.filter(pl.col("resource") == pl.col("side").replace({"left": "a", "right": "b"}))
    log = log.with_columns(propensity=1.0)
    made = plan(log, A, baseline="logged")
    assert (made["as logged"].rows, made.over_baseline, made.recommended) == (None, None, "split")
    apart = (log["side"] == "right").mean()
    expected = textbook(log["click"].mean(), 0.1 / apart, 0.5, 0.5) / apart
    assert made["split"].rows == pytest.approx(expected, rel=0.08)
    assert "never" in repr(made)


def test_a_learner_is_run_beside_the_baseline_and_that_advice_can_be_followed(tmp_path):
    made = plan(LOG.head(20_000), "thompson", baseline="logged", detect="20%")
    rows, rng = made["split"].rows, np.random.default_rng(0)
    assert rows == pytest.approx(textbook(LOG["click"].mean(), 0.2, 0.5, 0.5), rel=0.15)
    new = rng.random(10 * rows) < 0.5
    profit = rng.random(len(new)) < np.where(new, 0.12, 0.1)
    table = pl.DataFrame({"arm": np.where(new, "new", "old"), "profit": 2.5 * profit})
    table.write_csv(tmp_path / "split.csv")
    flags = made["split"].how.partition("Judge it with ")[2].removesuffix(".").split()
    words = ["evaluate", str(tmp_path / "split.csv"), "--workspace", str(tmp_path), *flags]
    assert "new beats" in CliRunner().invoke(main, words, catch_exceptions=False).stdout


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"detect": 3}, "such as 3%"),
        ({"detect": "much"}, "such as 3%"),
        ({"detect": "0%"}, "from 0.01% up"),
        ({"policy": [A, B]}, "Give one --policy"),
        ({"policy": A}, "Set --baseline"),
        ({"policy": "sql:'a'"}, "make the same offers"),
        ({"budgets": [{"resource": x, "revenue": 0} for x in "abc"]}, "earns nothing"),
    ],
)
def test_what_cannot_be_planned_is_refused(options, words):
    assert words in refusal(plan, LOG.head(2_000), **options)


def test_the_command_prints_and_writes_the_plan_and_keeps_names_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    LOG.head(5_000).write_csv("log.csv")
    words = ["plan", "log.csv", "--policy", f"x<b>[red]={B}", "--baseline", A, "--detect", "3%"]
    result = CliRunner().invoke(main, [*words, "--html", "plan.html", "--json", "plan.json"])
    stored, page = json.loads((tmp_path / "plan.json").read_text()), (tmp_path / "plan.html")
    assert [x["name"] for x in stored["designs"][:3]] == ["as logged", "split", "explore 5%"]
    assert f"{stored['designs'][1]['rows']:,}" in result.stdout
    assert "x<b>[red]" in result.stdout
    assert "x&lt;b&gt;[red]" in page.read_text()
    assert not (tmp_path / ".replay").exists()


def test_only_an_undecided_answer_names_the_command():
    short = LOG.head(3_000)
    assert "`replay plan`" in evaluate(short, [A, B]).answer
    assert "replay plan" not in evaluate(short, [A, "fixed:resource=c"]).answer


@pytest.mark.slow
def test_logs_of_the_stated_size_mostly_give_the_verdict(monkeypatch):
    quicker = partial(replay.evaluate, outcome_model="types")
    monkeypatch.setattr(replay, "evaluate", quicker)
    shares = [[share for _, share in tried(name, 0).values()] for name in ("clicks", "amounts")]
    assert 0.6 < np.mean(shares) < 0.97  # of 30 logs
    assert np.mean(shares, axis=0).min() > 0.4
