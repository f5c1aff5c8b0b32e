"""``minimum``: who meets it, what it costs, and which are refused."""

import numpy as np
import polars as pl
import pytest

import replay
from benchmarks.truth import Experiment
from replay.report.decision import decision_on
from replay.simulation.scenario import load_scenario
from replay.simulation.simulated_log import write_log
from replay.simulation.world import World
from tests.support import evaluate, refusal, warnings_of

ONLY_A, ONLY_B = "fixed:resource=a", "fixed:resource=b"


def two_ads(rows=12_500, seed=0):
    """a is clicked 20% of the time, and b 5%. With a history of 20%, 10,000 rows are replayed."""
    rng = np.random.default_rng(seed)
    is_b = rng.random(rows) < 0.5
    return pl.DataFrame(
        {
            "time": np.datetime64("2025-03-03", "us")
            + np.arange(rows) * np.timedelta64(34_560, "ms"),
            "resource": np.where(is_b, "b", "a"),
            "click": rng.random(rows) < np.where(is_b, 0.05, 0.2),
            "propensity": 0.5,
            "p_a": 0.2,
            "p_b": 0.05,
        }
    )


def promised(minimum=3_000, unit="impressions", **more):
    return [{"resource": "a"}, {"resource": "b", "minimum": minimum, "unit": unit} | more]


def run(policies, budgets, log=None, **options):
    log = two_ads() if log is None else log
    return evaluate(
        log, policies, budgets=budgets, **{"history": 0.2, "features": "none"} | options
    )


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    "policy", ["ulwe", "scores:prefix=p_", "tree", "rates:prefix=p_", "pacing", "ulwe:rates=p_"]
)
def test_the_weaker_ad_gets_its_impressions_and_few_more(policy):
    report = run(policy, promised())
    found, price = report[policy], report.budgets[1].shadow_price
    assert 3_000 <= found.resources[1].offers <= 3_250
    assert found.misses == ()
    assert found.profit.low < 0.2 * 7_000 + 0.05 * 3_000 < found.profit.high
    assert report.benchmark.low < 1_550 < report.benchmark.high
    assert price.low < 0.05 - 0.2 < price.high < 0
    assert (report.budgets[1].minimum, report.budgets[1].capacity) == (3_000, None)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("budgets", "used"),
    [
        (promised(750, period="day"), 3_000),
        (promised(150, "clicks"), 150),
        (promised(3_000, capacity=3_020), 3_000),
        ([{"resource": "b|a", "minimum": 10_000, "unit": "impressions"}], 10_000),
    ],
)
def test_any_unit_period_or_group(budgets, used):
    found = run("ulwe", budgets)["ulwe"]
    assert found.misses == ()
    assert found.limits[-1].used == pytest.approx(used, rel=0.06)


def test_a_policy_that_misses_it_is_not_the_winner(tmp_path):
    report = run([ONLY_A, "ulwe", ONLY_B], promised(), html=tmp_path / "page.html")
    assert report[ONLY_A].profit.value > report["ulwe"].profit.value
    assert report[ONLY_A].misses == ("b",)
    assert report[ONLY_A].limits[0].short.value == 3_000
    assert report.best.name == "ulwe"
    verdicts = {(x.a, x.b): (x.verdict, x.withheld_by) for x in report.comparisons}
    assert verdicts[ONLY_A, "ulwe"] == ("undecided", "missed_minimum")
    assert verdicts["ulwe", ONLY_B] == ("a", None)
    assert (
        f"{ONLY_A} misses the minimum for b (100% short), so it is not the winner" in report.answer
    )
    assert ONLY_A in warnings_of(report)["missed_minimum"]
    assert not report.benchmark_is_floor
    assert report.benchmark.value < 1_700
    assert "at least 3,000" in str(report)
    assert "at least 3,000" in (tmp_path / "page.html").read_text("utf-8")


def test_the_decision_puts_the_promise_before_the_profit():
    assert decision_on(run([ONLY_A, "logged"], promised())).action == "hold"
    kept = decision_on(run(["ulwe", "logged"], promised(7_000)))
    assert kept.headline.startswith("Ship ulwe")
    assert kept.gain is None and kept.detail.startswith("It may earn less.")
    nobody = run([ONLY_A, "logged"], promised(7_000))
    assert nobody.best is None
    assert nobody.answer.startswith("No policy here meets every minimum.")


def test_the_gate_asks_for_the_minimum_too():
    run(["ulwe", "logged"], promised(), require="ulwe")
    with pytest.raises(replay.NotShown, match="not shown to meet the minimum for b"):
        run([ONLY_A, "logged"], promised(), require=ONLY_A)


def test_a_campaign_is_delivered_while_it_runs():
    ends = pl.int_range(pl.len()) >= 6_500
    log = two_ads().with_columns(
        eligible=pl.when(ends).then(pl.lit("a|c")).otherwise(pl.lit("a|b")),
        resource=pl.when(ends).then(pl.col("resource").replace("b", "c")).otherwise("resource"),
    )
    report = run(["ulwe", "pacing"], [*promised(2_000), {"resource": "c"}], log)
    assert [each.misses for each in report.policies] == [(), ()]
    assert "at least 5,000 impressions" in refusal(run, "ulwe", promised(5_000), log)


def test_a_sweep_scales_no_minimum():
    budgets = [{"resource": "a", "capacity": 600}, *promised()[1:]]
    report = run("ulwe", budgets, sweep="budget=1,4")
    assert report.sweep[1].profit.low < 1_550 < report.sweep[1].profit.high


def test_floors_that_conflict_are_refused_by_their_rows(tmp_path):
    path = tmp_path / "budgets.csv"
    path.write_text("resource,minimum,unit\na,7500,impressions\nb,5000,impressions\n")
    message = refusal(run, "ulwe", path)
    assert "a, at least 7,500 impressions" in message
    assert "budgets.csv row 1" in message
    assert "budgets.csv row 2" in message
    assert "by at least 20%" in message
    path.write_text("resource,minimum,unit\na,6000,impressions\nb,4000,impressions\n")
    assert run("ulwe", path)["ulwe"].misses == ()


@pytest.mark.parametrize(
    ("budgets", "said"),
    [
        ([*promised(), {"resource": "b", "capacity": 50}], "b, at most 50 clicks"),
        (promised(2_000, "clicks"), "at least 2,000 clicks"),
        (promised(capacity=100), "above the capacity of 100"),
        (promised(-1), "It must be 0 or more"),
        (promised("$500"), "which is money"),
        (promised(2, per="user", capacity=3), "for all customers together"),
    ],
)
def test_bad_minimums_are_refused(budgets, said):
    assert said in refusal(run, "ulwe", budgets)


@pytest.mark.slow
def test_an_advertiser_in_a_catalogue_gets_its_share(tmp_path):
    log = tmp_path / "logs.parquet"
    write_log(World.of(load_scenario("catalogue:rows=30000")), [0], log)
    items = pl.read_csv(tmp_path / "items.csv")
    name = items["advertiser"].mode().sort()[0]
    budgets = [{"advertiser": name, "minimum": 4_000, "unit": "impressions"}]
    report = replay.evaluate(log, ["ulwe", "uniform"], items=items, budgets=budgets, replicates=4)
    assert 4_000 <= report["ulwe"].limits[0].used <= 4_400
    assert [bool(each.misses) for each in report.policies] == [False, True]
    assert report.budgets[-1].shadow_price.value < 0


def test_nothing_is_owed_on_a_day_when_the_resource_is_off():
    log, is_off = two_ads(), pl.col("time").dt.day() == 5
    log = log.with_columns(
        eligible=pl.when(is_off).then(pl.lit("a")).otherwise(pl.lit("a|b")),
        resource=pl.when(is_off).then(pl.lit("a")).otherwise("resource"),
        propensity=pl.when(is_off).then(1.0).otherwise(0.5),
    )
    report = run(["ulwe"], promised(500, period="day"), log)
    assert report.budgets[-1].total == pytest.approx(3 * 500, rel=0.01)
    assert not report["ulwe"].misses


def test_a_ceiling_is_not_spent_on_others_before_the_minimum_is_met():
    """a and b share a ceiling that the minimum needs most of. The rest get the default."""
    rng = np.random.default_rng(0)
    shown = rng.integers(3, size=12_500)
    log = two_ads().with_columns(
        resource=np.array(["a", "b", "none"])[shown],
        click=rng.random(len(shown)) < np.array([0.2, 0.05, 0.1])[shown],
        unsubscribed=rng.random(len(shown)) < 0.1 * (shown == 0),
        propensity=1 / 3,
    )
    budgets = [*promised(2_500), {"resource": "*", "capacity": 150, "unit": "unsubscribed"}]
    report = run(["ulwe", "thompson", "adv"], budgets, log, outcomes="unsubscribed")
    assert [each.name for each in report.policies if each.misses] == []


def test_a_plan_says_that_no_log_makes_a_winner_of_one_that_misses():
    plan = replay.plan(two_ads(), ONLY_A, budgets=promised(), features="none", jobs=1)
    assert plan.notes[0].startswith(f"{ONLY_A} misses the minimum for b (100% short)")


def test_a_sweep_marks_the_points_that_miss():
    """Only once a has run out does greedy turn to b."""
    budgets = [{"resource": "a", "capacity": 5_000, "unit": "impressions"}, promised()[1]]
    report = run(["greedy"], budgets, sweep="budget=1,2")
    assert [bool(each.misses) for each in report.sweep] == [False, True]
    assert "‡" in str(report) and "‡" in report.to_html()
    assert report.spending == ()
    assert "greedy: it misses a minimum" in str(report)


def test_a_promise_of_profit_does_not_ship_what_misses_a_minimum(tmp_path):
    run([ONLY_A], None, json=tmp_path / "earlier.json")
    report = run([ONLY_A], promised(), two_ads(seed=1), against=tmp_path / "earlier.json")
    assert decision_on(report).action == "hold"


def test_the_gate_says_when_the_baseline_is_ahead_only_by_missing_it():
    with pytest.raises(replay.NotShown, match="the baseline earns more, but misses a minimum"):
        run(["ulwe"], promised(), baseline=ONLY_A, require="ulwe")


def test_the_winner_of_the_segments_is_one_that_meets_it():
    """a earns most, and misses it. uniform comes next, and is behind b on the right."""
    rng, log = np.random.default_rng(1), two_ads()
    is_right, is_b = rng.random(len(log)) < 0.5, (log["resource"] == "b").to_numpy()
    rates = np.array([[0.5, 0.05], [0.05, 0.3]])[is_right.astype(int), is_b.astype(int)]
    log = log.select("resource", "propensity").with_columns(
        side=np.where(is_right, "right", "left"),
        click=rng.random(len(log)) < rates,
    )
    policies = {"a": ONLY_A, "b": ONLY_B, "even": "uniform"}
    report = run(policies, promised(), log, features="side", by="side")
    assert report["a"].profit.value > report["even"].profit.value
    lost = [(each.policy, each.value, each.loses_to) for each in report.segments if each.loses_to]
    assert lost == [("even", "right", "b")]


def test_a_sweep_that_makes_it_impossible_says_so():
    budgets = [*promised(), {"resource": "*", "capacity": 4_000, "unit": "impressions"}]
    assert "as --sweep scales it" in refusal(run, "ulwe", budgets, sweep="budget=0.5,1")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("policy", "scenario"),
    [("pacing", "period=day,budgets=loose,arrivals=daily"), ("tree", "arrivals=steady")],
)
def test_live_it_is_met_before_a_ceiling_on_a_rare_outcome_runs_out(policy, scenario):
    met = []
    for seed in range(2):
        experiment = Experiment(f"guardrails:{scenario},rows=50000,world={seed}", seed, [policy])
        limits = experiment.stage.problem.limit_table
        runs = experiment.live_runs(2)[policy]
        met += [1 - (run.short / limits.total)[limits.is_floor].max() for run in runs]
    assert np.mean(met) > 0.995
