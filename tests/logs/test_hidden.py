"""What a log hides is named, nothing is decided on it, and each remedy gives the right number."""

import itertools
import re
import shlex

import numpy as np
import polars as pl
import pytest

import replay
from benchmarks import flawed_logs as logs
from benchmarks.hidden import CHECKS, report_on
from replay.logs.checks.carryover import _of_showings
from replay.logs.checks.delays import share_to_come
from replay.utils.findings import DECLARED
from tests.support import budgets_of, evaluate, findings_of, make_log, refusal, warnings_of


def made(maker, *arguments, **options):
    return maker(np.random.default_rng(0), *arguments, **options)


def holds(report, truth):
    """Within one and a half times the interval, so that chance fails no test."""
    return all(
        abs(each.profit.value - truth[each.name]) < 0.75 * (each.profit.high - each.profit.low)
        for each in report.policies
    )


def is_close(report, truth):
    widths = [(x.profit.high - x.profit.low) / x.profit.value for x in report.policies]
    return holds(report, truth) and max(widths) < 0.6 and not CHECKS & set(warnings_of(report))


def checked(trial):
    options = {k: v for k, v in trial.options.items() if k not in ("budgets", "default")}
    return findings_of(replay.check(trial.log, **options))


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("maker", "options", "in_check"),
    [
        (logs.ran_out, {"rows": 10_000}, "resource_absent"),
        (logs.ran_out, {"rows": 10_000, "lists": True}, None),
        (logs.ran_out, {"rows": 10_000, "lists": True, "period": 3_600}, None),
        (logs.capped_users, {"rows": 6_000}, None),
        (logs.holdout_ended, {"rows": 6_000}, None),
        (logs.slow_outcomes, {"rows": 20_000}, "censored_outcomes"),
        (logs.undated_outcomes, {}, "censored_outcomes"),
        (logs.fatigue, {"rows": 16_000}, "carryover"),
        (logs.tired_of_mail, {}, "carryover"),
        (logs.one_purchase, {"rows": 16_000}, "carryover"),
        (logs.made_at, {}, "grouped_rows"),
        (logs.ramp, {"rows": 10_000}, "propensity_mismatch"),
        (logs.day_parts, {"rows": 10_000}, "propensity_mismatch"),
        (logs.flag_of_the_treated, {}, "late_feature"),
    ],
)
def test_the_cause_comes_first_and_withholds_the_verdict(maker, options, in_check):
    trial = made(maker, 1.0, **options)
    report, (cause,) = report_on(trial, replicates=8), trial.causes
    assert report.warnings[0].code == cause
    assert DECLARED[cause].answer in report.answer
    assert {(pair.verdict, pair.withheld_by) for pair in report.comparisons} == {
        ("undecided", cause)
    }
    assert "It gains" not in report.answer
    assert in_check is None or in_check in checked(trial)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("estimator", ["dr", "ips", "snips", "rejection"])
@pytest.mark.parametrize("told", ["nothing", "observed", "schedule", "lists"])
def test_the_default_is_never_credited_0_after_its_holdout_ends(told, estimator):
    row = np.arange(3_000)
    holdout = row < 1_200
    log = pl.DataFrame({"resource": np.where(holdout & (row % 2 == 0), "none", "mail")})
    log = log.with_columns(click=row // 2 % 5 == 0, propensity=np.where(holdout, 0.5, 1))
    if told == "lists":
        log = log.with_columns(eligible=np.where(holdout, "mail|none", "mail"))
    schedule = {"observed": "observed", "schedule": [{"resource": "none", "end": 1_200}]}.get(told)
    options = {"default": "none", "schedule": schedule, "estimator": estimator, "replicates": 10}
    (mail,) = (report := evaluate(log, "fixed:resource=mail", **options)).policies
    assert mail.lift.value == pytest.approx(0, abs=70 if estimator == "rejection" else 2)
    assert mail.lift.high > 0.2 * 1_800
    assert "unlogged_offers" in warnings_of(report)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("lists", [False, True])
def test_no_budget_is_called_enough_because_production_ran_out(lists):
    budgets = [
        {"resource": "house"},
        {"resource": "promo", "capacity": 200, "unit": "impressions", "period": "day"},
    ]
    trial = made(logs.ran_out, 1.0, lists=lists, rows=10_000)
    report = evaluate(
        trial.log, "fixed:resource=promo", budgets=budgets, default="house", sweep="budget=1,4"
    )
    assert report.policies[0].weights.unlogged_share < 0.01
    assert report.spending == ()
    assert report.sweep[1].spend == pytest.approx(8_000)
    assert "cannot tell what more budget would add" in " ".join(repr(report).split())
    assert "cannot judge all of the sweep" in report.answer


@pytest.mark.slow
def test_what_could_not_be_offered_is_not_silence():
    trial = made(logs.ran_out, 1.0, lists=True, rows=10_000)
    assert "unlogged_offers" not in warnings_of(report_on(trial, budgets=None))
    by_day = pl.col("time").dt.hour() < 12
    shop_hours = trial.log.filter(by_day | (pl.col("resource") == "house"))
    shop_hours = shop_hours.with_columns(
        resource=pl.when(by_day & (pl.int_range(pl.len()) % 2 == 0))
        .then(pl.lit("promo"))
        .otherwise(pl.lit("house")),
        eligible=pl.when(by_day).then(pl.lit("*")).otherwise(pl.lit("house")),
        propensity=pl.when(by_day).then(0.5).otherwise(1.0),
    ).filter(pl.col("time") < pl.col("time").max().dt.truncate("1d").dt.offset_by("11h"))
    assert "unlogged_offers" not in warnings_of(report_on(trial._replace(log=shop_hours)))


@pytest.mark.parametrize("share", [1.0, 0.7])
def test_a_rare_resource_that_runs_out_each_day_is_silent_on_just_those_rows(share):
    """Too few showings are missed in a day for their absence to tell."""
    rng, rows = np.random.default_rng(0), 8_000
    day, moment = np.divmod(np.arange(rows), 400)
    spent, member = moment > rng.integers(150, 250, 20)[day], rng.random(rows) < share
    is_open = member & ~spent
    names = np.array([f"r{number}" for number in range(12)])
    log = pl.DataFrame(
        {
            "time": np.datetime64("2025-01-06", "ms") + 216_000 * np.arange(rows),
            "resource": names[rng.integers(~is_open, 12)],
            "click": rng.random(rows) < 0.1,
            "eligible": np.where(is_open, "*", "|".join(names[1:])),
        }
    )
    budgets = budgets_of("impressions", r0=rows)
    (policy,) = evaluate(log, "fixed:resource=r0", budgets=budgets, propensity="uniform").policies
    assert policy.resources[0].offers == pytest.approx(np.sum(member | spent), rel=0.01)
    assert policy.weights.unlogged_share == pytest.approx(
        spent.sum() / np.sum(member | spent), 0.02
    )


@pytest.mark.slow
def test_members_in_sessions_and_quiet_nights_raise_nothing():
    assert not CHECKS & set(warnings_of(report_on(made(logs.members_only, rows=12_000))))


@pytest.mark.slow
def test_productions_own_cap_is_measured_and_a_larger_one_is_not_cut_to_it():
    same, larger = (made(logs.capped_users, effect, rows=12_000) for effect in (0.0, 1.0))
    truth = 0.05 * (len(same.log) + same.log["user_id"].n_unique())
    assert is_close(report_on(same, history=0), {"none": 0.05 * len(same.log), "coupon": truth})
    assert holds(report_on(larger), larger.truth)


def test_a_resource_that_ran_out_for_good_does_not_discredit_the_propensities():
    log = made(logs.ran_out, 1.0, rows=10_000, period=10 * logs.DAY).log
    assert set(warnings_of(replay.check(log))) & CHECKS == {"resource_absent"}


@pytest.mark.slow
def test_estimated_propensities_do_not_explain_a_gap_away():
    trial = made(logs.ran_out, 1.0, rows=10_000)
    report = report_on(trial._replace(log=trial.log.drop("propensity")), propensity="estimate")
    assert report.comparisons[0].withheld_by == "unlogged_offers"


@pytest.mark.slow
def test_a_schedule_says_that_a_silent_resource_could_not_be_offered():
    log = make_log(4_000, logging=np.full((2, 3), 1 / 3)).with_row_index().drop("propensity")
    log = log.filter((pl.col("index") < 2_000) | (pl.col("resource") != "a")).drop("index")
    last = int(np.flatnonzero(log["resource"] == "a")[-1]) + 1
    expected = 3 * log.filter(resource="a")["click"].sum()
    advice = warnings_of(replay.check(log, propensity="uniform"))["resource_absent"]
    assert "--schedule FILE" in advice
    assert "--schedule observed" in advice
    options = {"propensity": "uniform", "estimator": "ips"}
    ended = evaluate(log, "fixed:resource=a", schedule=[{"resource": "a", "end": last}], **options)
    assert ended.policies[0].clicks.value == pytest.approx(expected)
    assert not CHECKS & set(warnings_of(ended))
    silent = evaluate(log, "fixed:resource=a", schedule="observed", **options)
    assert silent.policies[0].clicks.value == pytest.approx(expected * len(log) / last, rel=0.05)
    assert "unlogged_offers" in warnings_of(silent)


def test_whole_hours_that_are_randomised_are_no_silence():
    rng = np.random.default_rng(0)
    shown = np.repeat(rng.permutation(40) % 2, 200)
    log = pl.DataFrame({"resource": np.array(["a", "b"])[shown], "click": rng.random(8_000) < 0.1})
    assert "unlogged_offers" not in warnings_of(evaluate(log, "fixed:resource=a", propensity=0.5))


def test_the_share_to_come_is_that_of_the_true_delays():
    rng = np.random.default_rng(0)
    delays, rooms = rng.exponential(1, 20_000), rng.uniform(0, 8, 20_000)
    seen, ages = delays < rooms, np.array([0.1, 1, 3])
    late = share_to_come(delays[seen], rooms[seen], ages, np.ones(seen.sum()))
    assert late == pytest.approx(np.exp(-ages), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("in_the_log", [False, True])
def test_rows_that_need_more_time_are_left_out_and_the_limits_shrink_with_them(in_the_log):
    trial = made(logs.slow_outcomes, 0.25)
    if in_the_log:
        clicks = (
            trial.options["clicks"]
            .rename({"time": "converted_at"})
            .cast({"impression_id": pl.UInt32})
        )
        log = trial.log.join(clicks, on="impression_id", how="left")
        trial = trial._replace(
            log=log.with_columns(click=pl.col("converted_at").is_not_null()), options={}
        )
    report = report_on(trial, budgets=budgets_of(card=10_000, loan=None))
    share = report.rows / 48_000
    assert 0.4 < share < 0.9
    assert holds(report, {name: share * total for name, total in trial.truth.items()})
    assert report.comparisons[0].verdict == "b"
    assert report.budgets[0].capacity == pytest.approx(10_000 * share, rel=1e-3)
    assert "were left out" in report.answer


def test_clicks_that_fade_slowly_are_not_late():
    rng, moment = np.random.default_rng(0), np.linspace(0, 1, 60_000)
    log = made(logs.undated_outcomes, 1.0).log
    log = log.with_columns(click=rng.random(60_000) < 0.3 * 0.1**moment)
    assert "censored_outcomes" not in warnings_of(replay.check(log))


@pytest.mark.slow
def test_until_says_that_outcomes_had_their_time():
    trial = made(logs.slow_outcomes, 1.0, collected=60, rows=20_000)
    assert is_close(report_on(trial), trial.truth)
    # Clicks stop with the campaign only if they are slow, or if the export was made then.
    cut = made(logs.slow_outcomes, 1.0, rows=20_000)
    assert "--until" in checked(cut)["censored_outcomes"]
    report = report_on(cut, until="2025-07-01")
    assert "censored_outcomes" not in warnings_of(report)
    loans = cut.log.tail(16_000).filter(resource="loan").cast({"impression_id": pl.Int64})
    seen = len(loans.join(cut.options["clicks"], on="impression_id"))
    assert report["loan"].clicks.value == pytest.approx(2 * seen, rel=0.03)
    assert "go on to 2025-05-11" in refusal(report_on, cut, until="2025-05-08")
    assert "such as 2024-01-31" in refusal(report_on, cut, until="soon")
    assert "needs the time" in refusal(evaluate, make_log(), "logged", until="2025-07-01")


def test_fatigue_is_sized_and_policies_that_repeat_alike_keep_their_verdict():
    trial = made(logs.fatigue, 1.0)
    policies = {"a": "fixed:resource=a", "b": "fixed:resource=b", "rotate": "uniform"}
    report = report_on(trial._replace(policies=policies))
    size = int(re.search(r"by (-\d+)%", warnings_of(report)["carryover"])[1])
    assert size == pytest.approx(-30, abs=10)
    assert [pair.verdict for pair in report.comparisons] == ["a", "undecided", "undecided"]


def test_users_who_differ_in_keenness_are_no_carryover():
    assert "carryover" not in checked(made(logs.fatigue, 0.0, keenness=1.0))


@pytest.mark.slow
def test_a_few_clicks_do_not_pass_for_fatigue():
    """Without an effect, estimates lie 2.5 errors below 0 about as seldom as a normal one does."""
    rng, scores = np.random.default_rng(0), []
    user, visit = np.divmod(np.arange(8_000), 8)
    for _ in range(60):
        rows = {"resource": rng.integers(8, size=8_000), "click": 1.0 * (rng.random(8_000) < 0.045)}
        rows = pl.DataFrame(
            rows | {"user": user, "visit": visit, "propensity": 1 / 8, "pattern": 0}
        )
        scores += [size / error for size, error in _of_showings(rows, None, False).values()]
    assert np.mean(np.array(scores) < -2.5) < 0.0125


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("shape", ["plain", "sticky", "weighted", "counted", "shuffled", "unnamed"])
def test_the_report_says_where_fatigue_could_not_be_tested_for(shape):
    log, options = made(logs.fatigue, 0.0, rows=4_000).log, {}
    if shape == "sticky":
        log = log.with_columns(pl.col("resource").first().over("user_id"))
    elif shape == "weighted":
        log = log.with_columns(sample_weight=2)
    elif shape == "counted":
        log, options = log.with_columns(shown=2), {"impressions": "shown"}
    elif shape == "shuffled":
        options = {"shuffle": True}
    elif shape == "unnamed":
        log = log.rename({"user_id": "device_id"})
    notes = " ".join(evaluate(log, "uniform", **options).notes)
    assert ("not tested for" in notes) == (shape != "plain")


@pytest.mark.slow
@pytest.mark.parametrize("maker", [logs.saved_by_arm, logs.made_at])
def test_shuffle_gives_the_right_number(maker):
    trial = made(maker, 1.0)
    assert "pass --shuffle" in checked(trial)["grouped_rows"]
    report = report_on(trial, shuffle=True)
    assert is_close(report, trial.truth)
    assert report.to_dict() == report_on(trial, shuffle=True).to_dict()
    assert "--shuffle" in report._plot_data.provenance.command


@pytest.mark.slow
def test_shuffle_follows_the_seed_and_keeps_tables_lined_up():
    log = make_log()
    best = {"mine": np.where(log["side"] == "left", "a", "c")}
    values = [
        evaluate(log, best, estimator="ips", **x)["mine"].clicks.value
        for x in ({}, {"shuffle": True})
    ]
    assert values[0] == pytest.approx(values[1])
    halves = [evaluate(log, "logged", history=0.5, shuffle=True, seed=seed) for seed in range(3)]
    assert len({each["logged"].clicks.value for each in halves}) > 1
    assert "no order" in refusal(evaluate, log, "logged", shuffle=True, schedule="observed")


def test_rows_sorted_by_their_outcome_are_not_in_time_order():
    assert "by outcome" in findings_of(replay.check(make_log().sort("click")))["grouped_rows"]


@pytest.mark.slow
@pytest.mark.parametrize("within", ["resource", "click"])
def test_rows_that_are_sorted_within_their_day_are_dealt_within_it(within):
    log = make_log(14_000, logging=np.full((2, 3), 1 / 3))
    log = log.with_columns(date=pl.date(2025, 1, 1 + pl.int_range(pl.len()) // 1_000))
    assert "grouped_rows" not in findings_of(replay.check(log))
    log = log.sort("date", within)
    assert "Pass --shuffle --time date," in findings_of(replay.check(log))["grouped_rows"]
    budgets = [{"resource": "a", "capacity": 500, "unit": "impressions", "period": "day"}]
    options = {"shuffle": True, "time": "date", "replicates": 20}
    report = evaluate(log, {"a": "fixed:resource=a"}, budgets=budgets, **options)
    assert is_close(report, {"a": 14 * 500 * 0.175})


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("days", ["dates", "compact", "numbers", "named"])
def test_counts_stay_within_their_day(days):
    trial, options = made(logs.counts_by_day, 1.0), {}
    if days == "named":
        trial = made(logs.counts_by_day, 1.0, day="Reporting starts")
        options["time"] = shlex.split(checked(trial)["ignored_time"].split("Pass ")[1].rstrip("."))[
            1
        ]
    elif days != "dates":
        day = (
            pl.col("Day").str.replace_all("-", "").cast(int)
            if days == "compact"
            else pl.col("Day").rank("dense")
        )
        trial = trial._replace(log=trial.log.with_columns(day))
    assert is_close(report_on(trial, **options), trial.truth)


@pytest.mark.slow
def test_counts_that_are_dealt_across_days_are_asked_about():
    trial = made(logs.counts_by_day, 1.0)
    for options in ({"time": "none"}, {"shuffle": True}):
        assert "Pass --time Day" in refusal(report_on, trial, **options)


@pytest.mark.slow
@pytest.mark.parametrize("maker", [logs.ramp, logs.day_parts])
def test_estimating_the_propensities_mends_a_split_that_moves_with_time(maker):
    trial = made(maker, 1.0, rows=30_000)
    assert "--propensity estimate" in checked(trial)["propensity_mismatch"]
    assert is_close(report_on(trial, propensity="estimate"), trial.truth)


@pytest.mark.slow
@pytest.mark.parametrize("propensity", ["estimate", "logged"])
def test_leaving_a_late_feature_out_gives_the_right_number(propensity):
    trial = made(logs.flag_of_the_treated, 2.0)
    log = trial.log.with_columns(region=np.tile(["north", "south"], 9_000))
    if propensity == "logged":
        chance = np.where(log["resource"] == "mail", 5 / 6, 1 / 6)
        trial = trial._replace(log=log.with_columns(propensity=chance), options={})
    else:
        trial = trial._replace(log=log)
    advice = checked(trial)["late_feature"]
    assert "'opened'" in advice
    assert is_close(
        report_on(trial, features=re.search(r"with --features (\w+)", advice)[1]), trial.truth
    )


def test_a_feature_that_the_offer_only_moves_is_named_before_estimating_is_advised():
    rng, rows = np.random.default_rng(0), 12_000
    mailed, keen = rng.random(rows) < 0.5, rng.random(rows)
    log = {"resource": np.where(mailed, "mail", "none"), "click": rng.random(rows) < 0.2 * keen}
    log = pl.DataFrame(log | {"visits": rng.poisson(1 + 4 * keen + 2 * mailed), "propensity": 0.5})
    advice = warnings_of(replay.check(log))["propensity_mismatch"]
    assert advice.index("--features none") < advice.index("--propensity estimate")
    report = evaluate(log, {"mail": "fixed:resource=mail"}, features="none", replicates=20)
    assert is_close(report, {"mail": 0.1 * rows})


@pytest.mark.slow
def test_a_rule_that_kept_a_resource_from_some_is_no_late_feature():
    log = make_log(logging=np.array([[0.5, 0.3, 0.2], [0.0, 0.4, 0.6]]))
    assert "late_feature" not in warnings_of(replay.check(log))
    policies, options = ["fixed:resource=b", "fixed:resource=c"], {"propensity": "estimate"}
    log = log.drop("propensity")
    assert evaluate(log, policies, **options).comparisons[0].withheld_by == "late_feature"
    named = evaluate(log, policies, features="side", estimator="ips", **options)
    assert named.comparisons[0].withheld_by is None
    assert named.policies[0].clicks.value == pytest.approx(300, rel=0.2)


@pytest.mark.slow
def test_false_alarms_are_rare_with_many_policies_and_with_little_exploration():
    makers = {logs.many_policies: 6_000, logs.little_exploration: 20_000}
    reports = (
        report_on(maker(np.random.default_rng(seed), rows=makers[maker]), outcome_model="types")
        for maker, seed in itertools.product(makers, range(5))
    )
    assert sum(bool(CHECKS & set(warnings_of(report))) for report in reports) <= 1
