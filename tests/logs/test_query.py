"""``--query``: its results against polars, its order, its errors, and the manual's recipes."""

import json
import re
import shlex
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import replay
from tests.logs.support import ROWS, assert_clean, csv_text, load, refusal, write
from tests.support import ROOT, evaluate

EVERY_COLUMN = "SELECT time, resource, click, propensity, city, income FROM log"


def numbered(rows=300_000):
    """Enough rows for several row groups, which DuckDB's operators may take in any order."""
    rng = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "n": np.arange(rows),
            "who": rng.integers(0, rows // 2, rows),
            "resource": rng.choice(["a", "b"], rows),
            "click": rng.integers(0, 2, rows),
        }
    )


def places(log, query):
    loaded = load(log, query=query, propensity=0.5, features=["n"], user="none")
    assert "query_order" not in loaded.warnings
    return loaded.batch.features["n"].cast(int).to_list()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("query", ["SELECT * FROM log", EVERY_COLUMN, "FROM log;"])
def test_a_query_that_changes_nothing_changes_nothing(query, tmp_path):
    assert_clean(load(write(tmp_path / "log.csv", csv_text()), query=query))


@pytest.mark.slow
def test_a_file_as_saved_in_germany_compares_as_numbers_and_times(tmp_path):
    spell = {
        "time": lambda time: f"{time:%d.%m.%Y %H:%M}",
        "income": lambda x: f"{x:,.2f} €".translate(str.maketrans(",.", ".,")),
        "propensity": lambda x: str(x).replace(".", ","),
        "city": lambda city: f" {city} ",
    }
    path = write(tmp_path / "log.csv", csv_text(spell=spell, delimiter=";"))
    assert_clean(load(path, query=EVERY_COLUMN))
    query = "FROM log WHERE income > 1000 AND time >= '2024-01-20' AND city = 'Zürich'"
    start = datetime(2024, 1, 20)
    kept = [r for r in ROWS if r["income"] > 1000 and r["time"] >= start and r["city"] == "Zürich"]
    assert load(path, query=query).shown == [row["resource"] for row in kept]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("cells", "test", "asked", "options"),
    [
        (("01/02/2024", "03/02/2024"), ">= '2024-02-02'", "--date-order", {"date_order": "dmy"}),
        (("900", "1.250"), "BETWEEN '1000' AND '2000'", "--decimal", {"decimal": ","}),
    ],
)
def test_values_in_doubt_are_not_compared_as_text(cells, test, asked, options, tmp_path):
    path = write(tmp_path / "log.csv", "ad;click;x\na;0;{}\nb;1;{}\n".format(*cells))
    query = f"SELECT ad, click FROM log WHERE x {test}"
    assert asked in refusal(path, query=query, propensity=0.5)
    assert load(path, query=query, propensity=0.5, **options).shown == ["b"]


@pytest.mark.slow
def test_one_stray_cell_does_not_make_dates_sort_as_text(tmp_path):
    path = write(tmp_path / "log.csv", "ad,click,x\na,0,01/02/2024\nb,1,31/01/2024\nc,0,soon\n")
    query = "SELECT ad, click FROM log ORDER BY {}"
    assert "row 3 (line 4): it is 'soon'" in refusal(path, query=query.format("x"), propensity=0.5)
    parsed = query.format("try_strptime(x, '%d/%m/%Y')")
    assert load(path, query=parsed, propensity=0.5).shown == ["b", "a", "c"]
    replaced = "SELECT * REPLACE (try_strptime(x, '%d/%m/%Y') AS x) FROM log"
    assert load(path, query=f"{replaced} ORDER BY x", propensity=0.5).shown == ["b", "a", "c"]
    assert "as text" in refusal(path, query=f"{replaced} WHERE x > '2024-01-01'", propensity=0.5)


def test_a_new_column_does_not_hide_behind_an_old_one():
    log = numbered(50)
    message = refusal(log, query="SELECT *, 1 - click AS Click FROM log", propensity=0.5)
    assert 'SELECT * REPLACE (... AS "Click")' in message
    loaded = load(log, query='SELECT * REPLACE (1 - click AS "Click") FROM log', propensity=0.5)
    assert loaded.batch.click.tolist() == (1 - log["click"]).to_list()


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("query", "warns"),
    [
        ("FROM log WHERE click = 1 OR n < 20", True),
        ("FROM log WHERE who IN (SELECT who FROM log WHERE click = 1)", True),
        ("FROM log WHERE click IS NOT NULL", False),
        ("SELECT *, (SELECT count(*) FROM log WHERE click = 1) AS k FROM log WHERE n < 50", False),
    ],
)
def test_a_filter_on_the_outcome_is_said(query, warns):
    loaded = load(numbered(100), query=query, propensity=0.5)
    assert ("dropped_by_outcome" in loaded.warnings) == warns


def test_ids_that_look_like_numbers_stay_apart(tmp_path):
    path = write(tmp_path / "log.csv", "ad,zip,click\n1.1,007,0\n1.10,7,1\n")
    loaded = load(path, query="SELECT ad, zip, click FROM log", propensity=0.5, features=["zip"])
    assert loaded.shown == ["1.1", "1.10"]
    assert loaded.batch.features["zip"].to_list() == ["007", "7"]


@pytest.mark.slow
def test_times_keep_their_own_calendar(tmp_path):
    times = [datetime(2024, 3, 1) + timedelta(hours=hour) for hour in range(48)]
    lines = [f"{time.isoformat()}+09:00,{'ab'[time.hour % 2]},1\n" for time in times]
    path = write(tmp_path / "log.csv", "time,ad,click\n" + "".join(lines))
    daily = [{"resource": "a", "capacity": 2, "unit": "impressions", "period": "day"}]
    query = "SELECT *, hour(time) AS local FROM log"
    report = evaluate(path, "fixed:resource=a", propensity=0.5, budgets=daily, query=query)
    assert report.policies[0].clicks.value == pytest.approx(4, abs=0.1)
    hours = load(path, query=query, propensity=0.5, features=["local"]).batch.features["local"]
    assert hours.to_list() == [time.hour for time in times]


FIRST = "row_number() OVER (PARTITION BY who ORDER BY rowid) = 1"


@pytest.mark.slow
@pytest.mark.parametrize(
    "query",
    [
        f"SELECT * FROM log QUALIFY {FIRST}",
        "SELECT DISTINCT ON (who) * FROM log",
        "SELECT who, min(n) AS n, min(resource) AS resource, max(click) AS click FROM log GROUP BY "
        "1",
        "SELECT who, min(n) AS n, 'a' AS resource, 1 AS click FROM log GROUP BY ALL",
        "FROM log l JOIN (SELECT min(n) AS n FROM log GROUP BY who) USING (n)",
        "FROM log WHERE n IN (SELECT min(n) FROM log GROUP BY who)",
        f"WITH marked AS (SELECT *, {FIRST} AS kept FROM log) SELECT m.* FROM marked m WHERE kept",
        "SELECT DISTINCT * FROM (SELECT min(n) OVER (PARTITION BY who) AS n, 'a' AS ad, 0 AS click "
        "FROM log)",
    ],
)
def test_the_rows_keep_their_order(query):
    log = numbered()
    assert places(log, query) == log.unique("who", keep="first", maintain_order=True)["n"].to_list()


def test_a_union_follows_the_logs_rows_and_a_limit_takes_the_first():
    log = numbered(1_000)
    union = "FROM log WHERE click = 1 UNION ALL FROM log WHERE click = 0"
    assert places(log, union) == list(range(1_000))
    firsts = log.unique("who", keep="first", maintain_order=True)["n"].to_list()
    assert places(log, f"FROM log QUALIFY {FIRST} LIMIT 50") == firsts[:50]


@pytest.mark.slow
@pytest.mark.parametrize(
    "query", ["FROM log ORDER BY who DESC", "FROM (FROM log ORDER BY who DESC, n) WHERE true"]
)
def test_a_query_that_sorts_sets_the_order(query):
    log = numbered()
    assert (
        places(log, query) == log.sort("who", descending=True, maintain_order=True)["n"].to_list()
    )


def test_an_order_that_cannot_be_kept_is_asked_for():
    query = "FROM log UNION FROM log"
    assert "ORDER BY" in refusal(numbered(100), query=query, propensity=0.5)
    assert load(numbered(100), query=f"{query} ORDER BY n", propensity=0.5).log.rows == 100


@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
def test_lists_of_objects_unnest_in_their_order(suffix, tmp_path):
    pages = [[{"ad": ad, "click": int(ad == "b")} for ad in order] for order in ("cab", "bca") * 50]
    path, log = tmp_path / f"log.{suffix}", pl.DataFrame({"items": pages, "n": range(100)})
    (log.write_parquet if suffix == "parquet" else log.write_ndjson)(path)
    loaded = load(path, query="SELECT unnest(items, recursive := true) FROM log", propensity=1 / 3)
    assert "".join(loaded.shown) == "cabbca" * 50
    assert loaded.batch.click.sum() == 100


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("SELEC * FROM log", "--query is not valid SQL"),
        ("SELECT cty FROM log", "LINE 1: SELECT cty FROM log\n               ^"),
        ("SELECT * FROM logs", "Its one table is log, with the columns 'time', 'resource'"),
        ("FROM log WHERE city > 3", "Use try_cast"),
        ("SELECT city::INTEGER FROM log", "--query failed on the rows"),
        ("FROM log WHERE false", "keeps none of the 30 rows"),
        ("SELECT city FROM log", "the result of --query has no action column"),
        ("FROM log; FROM log", "single SELECT"),
        ("DELETE FROM log", "single SELECT"),
        ("COPY log TO '{folder}/out.csv'", "single SELECT"),
        ("FROM read_csv('{folder}/log.csv')", "only the table log"),
        ("missing.sql", "there is no file missing.sql"),
    ],
)
def test_errors_point_at_the_query_and_nothing_is_written(query, words, tmp_path):
    path = write(tmp_path / "log.csv", csv_text())
    assert words in refusal(path, query=query.format(folder=tmp_path))
    assert list(tmp_path.iterdir()) == [path]


def test_a_malformed_row_is_not_hidden_by_the_query(tmp_path):
    path = write(tmp_path / "log.csv", csv_text() + "2024-03-01,007\n")
    assert "row 31 (line 32): it has only 2" in refusal(path, query="FROM log")
    assert (
        "1 invalid row" in load(path, query="FROM log", drop_invalid=True).warnings["dropped_rows"]
    )


def test_random_rows_follow_the_seed():
    log, query = numbered(2_000), "FROM log WHERE random() < 0.5"
    assert places(log, query) == places(log, query)


def test_repeat_this_run_carries_the_sql_of_a_file(tmp_path):
    query = "-- Only one city\nSELECT * FROM log WHERE city = 'Zürich'"
    path = write(tmp_path / "log.csv", csv_text())
    file = write(tmp_path / "city.sql", (query + ";\n").replace("\n", "\r\n").encode("utf-16"))
    report = evaluate(path, "logged", query=file)
    assert report.rows == sum(row["city"] == "Zürich" for row in ROWS)
    words = shlex.split(report._plot_data.provenance.command)
    assert words[words.index("--query") + 1] == query


def test_a_table_of_choices_lines_up_with_the_result_unless_that_is_sorted():
    log = numbered(1_000).drop("who", "n")
    clicked = log.filter(click=1)["resource"].to_list()
    options = {"propensity": 0.5, "estimator": "ips"}
    choices = {"mine": pl.DataFrame({"choice": clicked})}
    report = evaluate(log, choices, query="FROM log WHERE click = 1", **options)
    assert report.policies[0].clicks.value == pytest.approx(2 * len(clicked))
    with pytest.raises(replay.InputError, match="which row goes with which"):
        evaluate(log, choices, query="FROM log WHERE click = 1 ORDER BY hash(rowid)", **options)


# The recipes of docs/formats.md, in its order.
RECIPES = re.findall(r"(?s)```sql\n(.*?)```", (ROOT / "docs" / "formats.md").read_text("utf-8"))


def recipe(index, text, tmp_path, **options):
    path = write(tmp_path / "log.csv", text)
    return load(path, query=RECIPES[index], propensity="uniform", **options)


def test_the_recipe_for_some_of_the_traffic(tmp_path):
    text = "time,country,is_bot,ad,click\n"
    text += "2024-02-28,FR,false,a,0\n2024-03-01,FR,false,b,1\n2024-03-02,DE,false,c,0\n"
    text += "2024-03-03,FR,true,d,0\n2024-03-04,FR,false,e,0\n"
    assert recipe(0, text, tmp_path).shown == ["b", "e"]


def test_the_recipe_for_a_first_exposure(tmp_path):
    text = "time,user_id,ad,click\n"
    text += (
        "10/13/2024 9:00,u,a,0\n9/13/2024 9:00,u,b,0\n9/14/2024 9:00,v,c,0\n9/14/2024 9:00,v,d,1\n"
    )
    assert recipe(1, text, tmp_path).shown == ["b", "c"]


def test_the_recipe_for_a_page_in_one_cell(tmp_path):
    rng = np.random.default_rng(0)
    items = np.array([rng.permutation(20)[:4] for _ in range(300)])
    clicks = (rng.random(items.shape) < 0.15).astype(int)
    cells = [" ".join(map("N{}-{}".format, *page)) for page in zip(items, clicks, strict=True)]
    text = "page_id,shown\n" + "".join(f"{page},{cell}\n" for page, cell in enumerate(cells))
    loaded = recipe(2, text, tmp_path, page="page_id")
    assert loaded.shown == [f"N{item}" for item in items.ravel()]
    assert loaded.batch.click.tolist() == clicks.ravel().tolist()
    assert "300 pages, slots by position" in loaded.log.mapping["page"]


def test_the_recipe_for_events_in_one_table(tmp_path):
    text = "time,impression_id,event,ad\n"
    text += "1,x,view,a\n2,y,view,b\n3,x,click,\n4,z,view,a\n5,x,click,\n6,z,click,\n"
    loaded = recipe(3, text, tmp_path)
    assert (loaded.shown, loaded.batch.click.tolist()) == (["a", "b", "a"], [1, 0, 1])


def test_the_recipe_for_derived_columns(tmp_path):
    context = json.dumps({"device": "phone"}).replace('"', '""')
    text = "time,context,ad,click,price_cents\n"
    text += f'2024-03-01 07:30,"{context}",a,1,250\n2024-03-01 21:00,{{}},b,0,0\n'
    loaded = recipe(4, text, tmp_path, features=["hour_of_day", "device"])
    assert loaded.batch.features.rows() == [(7, "phone"), (21, None)]
    assert loaded.batch.reward.tolist() == [2.5, 0]
