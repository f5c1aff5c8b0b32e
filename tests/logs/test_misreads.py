"""Exports that look like something else: dates in digits, rows of totals, counts by outcome."""

import re
import shlex
from datetime import datetime, timedelta

import polars as pl
import pytest

import replay
from tests.logs.support import load, microseconds, refusal, write
from tests.support import evaluate, warnings_of

HOURS = [datetime(2024, 2, 26) + timedelta(hours=hour) for hour in range(240)]
DAYS = [time.replace(hour=0) for time in HOURS]


def serial(time):
    return f"{(time - datetime(1899, 12, 30)) / timedelta(days=1):.7f}"


def log_at(times, name, tmp_path, each=2):
    """`a` is clicked once in five."""
    rows = [(time, "ab"[k % 2]) for time in times for k in range(each)]
    lines = [f"{time},{ad},{int(row % 10 < 2)}\n" for row, (time, ad) in enumerate(rows)]
    return write(tmp_path / "log.csv", f"{name},ad,click\n" + "".join(lines))


def times_read(path, **options):
    return load(path, propensity=0.5, **options).times[::2]


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("format", "name", "times"),
    [
        ("%Y%m%d", "time", DAYS),
        ("%Y%m%d.0", "Day", DAYS),
        ("%Y%m%d%H", "time", HOURS),
        ("%Y%m%d%H", "hour", HOURS),
        ("%Y%m%d%H%M", "time", HOURS),
        ("%Y%m%d%H%M%S", "time", HOURS),
        ("%Y%m%d%H%M%S000", "time", HOURS),
        ("%d %b %Y", "Day", DAYS),
    ],
)
def test_compact_dates_are_dates(format, name, times, tmp_path):
    path = log_at([time.strftime(format) for time in times], name, tmp_path)
    assert times_read(path) == list(map(microseconds, times))


def test_a_daily_limit_is_renewed_ten_times_in_ten_days_of_hour_stamps(tmp_path):
    path = log_at([f"{time:%Y%m%d%H}" for time in HOURS], "time", tmp_path, each=20)
    daily = [{"resource": "a", "capacity": 100, "unit": "impressions", "period": "day"}]
    report = evaluate(path, "fixed:resource=a", propensity="uniform", budgets=daily)
    assert report.policies[0].clicks.value == pytest.approx(10 * 100 * 0.2, rel=0.02)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("format", "times", "asked"),
    [
        ("%y%m%d%H%M", HOURS, "--time-format %y%m%d%H%M, %d%m%y%H%M or unix"),
        ("%y%m%d%H%M", DAYS, "--time-format %y%m%d%H%M"),
        ("%d%m%Y%H", HOURS[:96], "--time-format %d%m%Y%H, %m%d%Y%H or number"),
        ("%m%d%Y%H%M%S", HOURS, "%m%d%Y%H%M%S or number"),
        ("%d%m%Y", DAYS, "--time-format %d%m%Y, %m%d%Y or number"),
        ("%y%m%d%H", HOURS, "say with --time-format"),
        ("%Y-%m-%d_%Hh", HOURS, "--time-format"),
    ],
)
def test_other_spellings_ask_for_their_format(format, times, asked, tmp_path):
    path = log_at([time.strftime(format).lstrip("0") for time in times], "time", tmp_path)
    daily = [{"resource": "a", "capacity": 1, "period": "day"}]
    with pytest.raises(replay.InputError, match=re.escape(asked)):
        evaluate(path, "logged", propensity=0.5, budgets=daily)
    assert times_read(path, time_format=format) == list(map(microseconds, times))


def test_hour_stamps_are_not_unix_time_however_they_are_written(tmp_path):
    grouped = [f'"{int(f"{time:%Y%m%d%H}"):,}"' for time in HOURS]
    assert times_read(log_at(grouped, "time", tmp_path)) == list(map(microseconds, HOURS))
    up_to_24 = [f"{time:%Y%m%d}{time.hour + 1:02}" for time in HOURS[5::6]]
    assert "time is '2024022624'" in refusal(log_at(up_to_24, "time", tmp_path), propensity=0.5)


def test_a_format_without_a_year_asks_for_it(tmp_path):
    path = log_at([f"{time:%m-%d %H}" for time in HOURS], "time", tmp_path)
    message = refusal(path, propensity=0.5, time_format="%m-%d %H")
    query = re.search(r"SELECT .* FROM log", message)[0]
    expected = list(map(microseconds, HOURS))
    assert times_read(path, query=query, time_format="%Y %m-%d %H") == expected


def test_a_spreadsheets_serial_dates(tmp_path):
    expected = list(map(microseconds, HOURS))
    assert times_read(log_at(map(serial, HOURS), "Date", tmp_path)) == expected
    path = log_at(map(serial, HOURS), "time", tmp_path)
    assert not load(path, propensity=0.5).log.dated
    assert times_read(path, time_format="excel") == expected


def test_a_day_column_in_doubt_asks_for_its_order(tmp_path):
    path = log_at([f"0{day}/03/2024" for day in range(1, 8)], "Day", tmp_path)
    assert "--date-order" in refusal(path, propensity=0.5)


def test_a_day_column_with_a_gap_is_no_feature_and_is_asked_about(tmp_path):
    loaded = load(log_at([20240301, "", 20240303], "Day", tmp_path, each=20), propensity=0.5)
    assert not loaded.log.features
    assert "'Day'" in loaded.warnings["no_time_column"]


def test_a_format_with_a_zone_and_one_that_does_not_fit(tmp_path):
    path = log_at([f"{time:%d/%b/%Y:%H} +0200" for time in HOURS], "time", tmp_path)
    expected = [microseconds(time - timedelta(hours=2)) for time in HOURS]
    assert times_read(path, time_format="%d/%b/%Y:%H %z") == expected
    assert "does not fit 'time'" in refusal(path, propensity=0.5, time_format="%Y%m%d")
    assert "strptime" in refusal(path, propensity=0.5, time_format="YYYYMMDD")
    assert "strptime" in refusal(path, propensity=0.5, time_format="%Q")


def test_unix_time_and_plain_numbers_stay_reachable(tmp_path):
    path = log_at([2024030100, 2024030101], "time", tmp_path)
    assert times_read(path, time_format="unix") == [2024030100e6, 2024030101e6]
    assert times_read(path, time_format="number") == [2024030100, 2024030101]
    seconds = range(1_710_101_010, 1_710_101_910, 7)
    assert times_read(log_at(seconds, "time", tmp_path)) == [each * 1e6 for each in seconds]


COUNTS = {"impressions": "n", "propensity": "estimate"}
ADS = "Spring A,5000,100\nSpring B,5000,150\n"


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "text",
    [
        f"ad,n,clicks\n{ADS}Total: Account,10000,250\n",
        f"ad,n,clicks\n{ADS}Total: Search,10000,250\nTotal: Account,12000,300\n",
        f"ad,n,clicks\nTotal (all ads),10000,250\n{ADS}",
        "status,ad,n,clicks\nOn,Spring A,5000,100\nOn,Spring B,5000,150\nTotal: "
        "Account,--,10000,250\n",
        "status,ad,n,clicks\nTotal: Account,--,12000,290\nTotal: Ads,--,10000,250\n"
        "On,Spring A,5000,100\nOn,Spring B,5000,150\n",
        f"ad,n,clicks\n{ADS}Gesamt: Anzeigen,10000,250\nGesamt: Konto,10000,250\n",
        "ad,n,clicks\nSpring A,5000,100\nSpring A Total,5000,100\nSpring B,5000,150\n"
        "Spring B Total,5000,150\nGrand Total,10000,250\n",
        "ad,device,n,clicks\nSpring A,phone,5000,100\nSpring A,Total,5000,100\n"
        "Spring B,phone,5000,150\nSpring B,Total,5000,150\n",
    ],
)
@pytest.mark.parametrize("typed", [False, True])
def test_a_row_of_totals_is_no_ad(text, typed, tmp_path):
    log = pl.read_csv(text.encode()) if typed else write(tmp_path / "log.csv", text)
    assert "a row of totals" in refusal(log, **COUNTS)
    loaded = load(log, drop_invalid=True, **COUNTS)
    assert loaded.log.resources == ("Spring A", "Spring B")
    assert (loaded.log.rows, loaded.batch.click.sum()) == (10_000, 250)


def test_a_total_in_the_column_of_days_does_not_hide_them(tmp_path):
    days = "".join(f"2024-03-0{day},{ad},50,{day}\n" for day in (1, 2) for ad in "ab")
    path = write(tmp_path / "log.csv", f"Day,ad,n,clicks\nTotal,--,200,6\n{days}")
    loaded = load(path, drop_invalid=True, **COUNTS)
    assert (loaded.log.rows, loaded.log.mapping["time"]) == (200, "Day")


def test_a_plan_called_total_is_no_total(tmp_path):
    text = "ad,plan,n,clicks\na,Total,50,1\nb,Total,50,2\na,Basic,50,3\nb,Basic,50,4\n"
    assert load(write(tmp_path / "log.csv", text), **COUNTS).log.rows == 200


@pytest.mark.slow
def test_totals_under_another_name_show_by_their_sums(tmp_path):
    path = write(tmp_path / "log.csv", f"ad,n,clicks\n{ADS}All ads,10000,250\n")
    assert "seems to add up the others" in evaluate(path, "logged", **COUNTS).answer
    assert "row 3 (line 4): 'All ads'" in load(path, **COUNTS).warnings["total_row"]
    path = write(tmp_path / "log.csv", f"ad,n,clicks\n{ADS}Total Recall,10000,251\n")
    assert "total_row" not in load(path, **COUNTS).warnings


def mail_clicks(text, tmp_path, **options):
    path = write(tmp_path / "log.csv", text)
    report = evaluate(path, "fixed:resource=mail", impressions="n", propensity="uniform", **options)
    return report.policies[0].clicks.value, warnings_of(report)


@pytest.mark.parametrize(("name", "no", "yes"), [("clicked", 0, 1), ("click", "No", "Yes")])
def test_counts_by_resource_and_outcome(name, no, yes, tmp_path):
    text = f"action,{name},n\nmail,{no},9400\nmail,{yes},600\nnone,{no},9700\nnone,{yes},300\n"
    assert mail_clicks(text, tmp_path)[0] == pytest.approx(1_200, rel=1e-3)


@pytest.mark.slow
def test_counts_that_could_be_by_outcome_say_so_and_their_advice_works(tmp_path):
    text = "action,clicks,n\nmail,0,9400\nmail,1,600\nnone,0,9700\nnone,1,300\n"
    with pytest.raises(replay.InputError, match="call the column click_count") as asked:
        mail_clicks(text, tmp_path)
    clicks, _ = mail_clicks(text.replace("clicks", "click_count"), tmp_path)
    assert clicks == pytest.approx(2, rel=0.01)
    (query,) = shlex.split(str(asked.value).partition("--query ")[2].partition(". If")[0])
    assert mail_clicks(text, tmp_path, query=query)[0] == pytest.approx(1_200, rel=1e-3)


def test_counts_by_outcome_are_not_taken_for_single_impressions(tmp_path):
    text = "action,clicked,count\nmail,0,9400\nmail,1,600\nnone,0,9700\nnone,1,300\n"
    path = write(tmp_path / "log.csv", text)
    with pytest.raises(replay.InputError, match="--impressions count"):
        load(path, propensity=0.5)
    assert load(path, propensity=0.5, impressions="count").batch.click.sum() == 900
    single = write(tmp_path / "log.csv", text + "mail,0,3\n")
    assert "outcome_counts" not in load(single, propensity=0.5).warnings


def test_sparse_counts_are_still_counts(tmp_path):
    days = [f"2024-03-0{day},{ad},{day % 2},50\n" for day in range(1, 9) for ad in ("mail", "none")]
    clicks, warnings = mail_clicks("day,action,click,n\n" + "".join(days), tmp_path)
    assert clicks == pytest.approx(8, rel=0.05)
    assert "outcome_counts" not in warnings


def test_money_is_no_capacity_in_clicks(tmp_path):
    path = log_at(range(100), "time", tmp_path)
    budgets = [{"resource": "a", "offer_cost": "$1", "capacity": "$20"}, {"resource": "b"}]
    with pytest.raises(replay.InputError, match=r"capacity is \$20, which is money"):
        evaluate(path, "fixed:resource=a", propensity=0.5, budgets=budgets)
    budgets[0]["unit"] = "cost"
    report = evaluate(path, "fixed:resource=a", propensity=0.5, budgets=budgets)
    assert report.policies[0].cost.value == pytest.approx(20)


@pytest.mark.parametrize("option", ["delay", "update_every"])
def test_a_capital_m_is_not_taken_for_minutes(option, tmp_path):
    with pytest.raises(replay.InputError, match="1M could be minutes, months or millions"):
        evaluate(log_at(HOURS, "time", tmp_path), "ucb", propensity=0.5, **{option: "1M"})
