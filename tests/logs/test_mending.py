"""An ordinary fault in a log gives the clean log's figures, a question or no verdict."""

import numpy as np
import polars as pl
import pytest

import replay
from benchmarks.ordinary_logs import PAIR, plain
from replay.logs.checks.delays import share_to_come
from tests.support import evaluate, refusal, warnings_of

LOG = plain(np.random.default_rng(0), 2_000)
WITH_IDS = LOG.with_row_index("impression_id")
SHOWN = WITH_IDS.drop("click")
CLICKED = WITH_IDS.filter(click=1).select("impression_id", "time")
PAID = CLICKED.with_columns(amount=pl.int_range(pl.len()) % 7 + 1)


def counts(log, **options):
    """Its rows and clicks, and the codes of its warnings."""
    found = replay.check(log, **options)
    assert found.errors == []
    return found.rows, found.clicks, [each.code for each in found.warnings]


def clean(*codes):
    return len(LOG), len(CLICKED), list(codes)


def withheld_by(log, **options):
    return evaluate(log, PAIR, **options).comparisons[0].withheld_by


@pytest.mark.parametrize("log", [LOG, WITH_IDS.drop("time")], ids=["a fine time", "an id"])
def test_proved_copies_count_once(log):
    assert counts(pl.concat([log, log])) == clean("repeated_impressions")
    assert counts(pl.concat([log, log.filter(click=1).head(3)])) == clean("repeated_impressions")


def test_copies_are_removed_before_clicks_are_joined():
    assert counts(pl.concat([SHOWN, SHOWN]), clicks=CLICKED) == clean("repeated_impressions")


@pytest.mark.parametrize("seconds", [4, 400, 4_000])
def test_rows_that_are_alike_by_chance_all_count(seconds):
    log = plain(np.random.default_rng(0), 2_000, days=seconds / 86_400)
    assert counts(log.with_columns(pl.col("time").dt.truncate("1s"))) == clean()


@pytest.mark.slow
def test_repeats_that_nothing_proves_leave_no_verdict():
    untimed = LOG.drop("time").with_columns(x=np.random.default_rng(1).normal(size=len(LOG)))
    assert withheld_by(pl.concat([untimed, untimed])) == "repeated_impressions"
    unlike = WITH_IDS.head(100).with_columns(click=1 - pl.col("click"))
    assert withheld_by(pl.concat([WITH_IDS, unlike])) == "repeated_impressions"


@pytest.mark.slow
def test_an_amount_that_was_sent_again_is_paid_once():
    def earned(clicks):
        return evaluate(SHOWN, "logged", clicks=clicks, reward="amount")["logged"].revenue.value

    with_ids = PAID.drop("time").with_row_index("order_id")
    for clicks in (PAID, with_ids):
        assert earned(pl.concat([clicks, clicks.head(50)])) == pytest.approx(PAID["amount"].sum())
    second_orders = with_ids.with_columns(pl.col("order_id") + 1_000)
    assert earned(pl.concat([with_ids, second_orders])) == pytest.approx(2 * PAID["amount"].sum())
    unproved = pl.concat([PAID, PAID.head(50)]).drop("time")
    assert withheld_by(SHOWN, clicks=unproved, reward="amount") == "repeated_clicks"


@pytest.mark.slow
def test_a_file_of_outcomes_is_read_by_its_labels():
    labels = WITH_IDS.select("impression_id", kauf=pl.col("click") == 1)
    assert counts(SHOWN, clicks=labels) == clean()
    some = labels.filter(pl.col("kauf") | (pl.col("impression_id") % 2 == 0))
    assert "--click kauf" in refusal(evaluate, SHOWN, PAIR, clicks=some)
    assert counts(SHOWN, clicks=some, click="kauf") == clean()
    assert counts(SHOWN, clicks=some, click="none")[1] == len(some)
    assert counts(SHOWN, clicks=CLICKED.with_columns(mobile=pl.col("impression_id") % 2)) == clean()


@pytest.mark.parametrize("step", ["1s", "1m", "1d"])
def test_times_are_compared_at_the_coarser_precision(step):
    def cut(frame):
        return frame.with_columns(pl.col("time").dt.truncate(step))

    assert counts(SHOWN, clicks=cut(CLICKED), until="2026-01-01") == clean()
    assert counts(cut(SHOWN), clicks=CLICKED, window="0.5s", until="2026-01-01") == clean()


def test_clicks_by_another_clock_leave_no_verdict():
    early = CLICKED.with_columns(pl.col("time") - pl.duration(seconds=pl.col("impression_id") % 2))
    assert withheld_by(SHOWN, clicks=early) == "unmatched_clicks"


@pytest.mark.slow
def test_orphans_are_asked_about_unless_their_time_or_the_user_explains_them():
    others = CLICKED.head(40).with_columns(pl.col("impression_id") + 10_000)
    assert "--drop-invalid" in refusal(evaluate, SHOWN, PAIR, clicks=pl.concat([CLICKED, others]))
    explained = clean("unmatched_clicks")
    assert counts(SHOWN, clicks=pl.concat([CLICKED, others]), drop_invalid=True) == explained
    earlier = others.with_columns(pl.col("time") - pl.duration(days=30))
    assert counts(SHOWN, clicks=pl.concat([CLICKED, earlier])) == explained


def test_misspelt_ids_cannot_be_dropped():
    ids = pl.format("x{}", "impression_id").alias("impression_id")
    clicks = CLICKED.with_columns(ids)
    upper = clicks.head(40).with_columns(pl.col("impression_id").str.to_uppercase())
    clicks = pl.concat([upper, clicks.slice(40)])
    message = refusal(evaluate, SHOWN.with_columns(ids), PAIR, clicks=clicks, drop_invalid=True)
    assert "40 clicks" in message
    assert "letter case" in message


def test_late_outcomes_count_by_their_worth():
    delays, worth = np.repeat([1.0, 5.0], [90, 10]), np.repeat([1.0, 9.0], [90, 10])
    rooms, ages = np.full(100, 10.0), np.array([0.5, 2.0, 6.0])
    assert share_to_come(delays, rooms, ages, np.ones(100)) == pytest.approx([1, 0.1, 0])
    assert share_to_come(delays, rooms, ages, worth) == pytest.approx([1, 0.5, 0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["revenue", "Umsatz"])
def test_amounts_beside_the_click_are_asked_about(name):
    log = LOG.with_columns((pl.col("click") * (1 + pl.int_range(pl.len()) % 9)).alias(name))
    assert f"--reward {name}" in refusal(evaluate, log, PAIR)
    assert evaluate(log, "logged", reward=name)["logged"].revenue.value == pytest.approx(
        log[name].sum()
    )
    assert replay.check(log, reward="none").ok
    assert replay.check(log, click="click").ok
    assert replay.check(log.rename({name: "dwell_time"})).ok


def test_amounts_in_a_log_of_clicks_are_asked_about():
    assert "--reward amount" in refusal(evaluate, SHOWN, PAIR, clicks=PAID)


def test_a_stray_name_is_left_out_and_a_rare_resource_is_not():
    stray = LOG.tail(1).with_columns(resource=pl.lit("zz"), click=0 * pl.col("click"))
    assert counts(pl.concat([LOG, stray])) == clean("stray_resource")
    rare = stray.with_columns(propensity=1 / len(LOG))
    assert counts(pl.concat([LOG, rare]))[0] == len(LOG) + 1


def test_one_resource_in_two_spellings_is_asked_about():
    upper = pl.when(pl.int_range(pl.len()) % 5 == 0).then(pl.col("resource").str.to_uppercase())
    log = LOG.with_columns(upper.otherwise("resource"))
    assert "are one resource" in refusal(evaluate, log, PAIR)


@pytest.mark.parametrize("nobody", ["(not set)", "0", "logged_out"])
def test_a_placeholder_is_not_one_user(nobody):
    row = np.arange(len(LOG))
    log = LOG.with_columns(user_id=np.where(row % 2, nobody, (1 + row % 800).astype(str)))
    found = replay.check(log)
    assert found.mapping["user"] == "user_id (1,400 users)"
    assert "logged_out" not in str(found)


def test_user_0_is_a_user_like_any_other():
    found = replay.check(LOG.with_columns(user_id=np.arange(len(LOG)) % 50))
    assert found.mapping["user"] == "user_id (50 users)"


@pytest.mark.slow
def test_a_glob_reads_what_it_matches_and_a_folder_its_rotated_files(tmp_path):
    for part, end in zip(LOG.iter_slices(700), ["", ".1", "-20250506"], strict=True):
        part.write_csv(tmp_path / f"log.csv{end}")
    assert counts(tmp_path) == counts(tmp_path / "log.csv*") == clean()
    (tmp_path / "log.csv.1").rename(tmp_path / "log.csv.old")
    assert counts(tmp_path / "log*") == clean()
    assert "'log.csv.old'" in refusal(evaluate, tmp_path, PAIR)


@pytest.mark.slow
@pytest.mark.parametrize("start", ["", "2 "], ids=["plain", "for --eval"])
def test_vowpal_wabbit_costs_of_1_are_misses(tmp_path, start):
    rows = zip(np.where(LOG["resource"] == "a", 1, 2), 1 - LOG["click"], strict=True)
    (path := tmp_path / "log.vw").write_text("".join(f"{start}{a}:{c}:0.5 | x\n" for a, c in rows))
    assert counts(path) == clean()
    rate = LOG.filter(resource="a")["click"].mean()
    report = evaluate(path, "fixed:resource=1", estimator="snips")
    assert report.policies[0].profit.value == pytest.approx(len(LOG) * (rate - 1))


def test_estimated_propensities_follow_what_else_was_eligible():
    rng = np.random.default_rng(0)
    wide = rng.random(6_000) < 0.4
    shown = np.where(rng.random(6_000) < np.where(wide, 0.1, 0.7), "b", np.where(wide, "c", "a"))
    shown = np.where(wide & (shown == "c") & (rng.random(6_000) < 0.5), "a", shown)
    log = pl.DataFrame({"resource": shown, "eligible": np.where(wide, "*", "a|b"), "click": wide})
    report = evaluate(log, "fixed:resource=b", propensity="estimate", estimator="ips")
    assert report.policies[0].clicks.value == pytest.approx(wide.sum(), rel=0.1)
    assert "no_support" not in warnings_of(report)
