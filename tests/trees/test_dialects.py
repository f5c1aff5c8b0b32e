"""A tree's SQL, run in each engine against the policy's own choices."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest

import replay
from replay.policies.rules import Condition, Leaf, RuleSet
from replay.policies.rules_sql import TableColumn, as_sql
from tests.support import evaluate, make_log

ROWS, CITY = 30_000, 'a "b" `c`'
OFFERS = ("it's \\ free; --", "${env:HOME}", "none")
CITIES = ["L'Aquila", "back\\slash", "Zürich", "zürich", "", None]
_rng = np.random.default_rng(0)
PEOPLE = pl.DataFrame(
    {
        "id": np.arange(ROWS),
        CITY: [CITIES[k] for k in _rng.integers(len(CITIES), size=ROWS)],
        "select": pl.Series(_rng.integers(100, size=ROWS) / 10)
        .scatter(range(0, ROWS, 7), None)
        .scatter(range(1, ROWS, 9), float("nan")),
        "member": pl.Series(_rng.random(ROWS) < 0.7).scatter(range(0, ROWS, 5), None),
        "store_id": _rng.integers(3, size=ROWS),
        "opted": _rng.choice(
            ["true", "TRUE", "false", "False", ""], ROWS, p=[0.1, 0.1, 0.4, 0.2, 0.2]
        ),
        "visits": _rng.choice(["9", "10", "2.5", "NA"], ROWS, p=[0.4, 0.1, 0.4, 0.1]),
        "ctx": [{"my age": int(age)} for age in _rng.integers(1, 120, ROWS)],
    }
)
# As a log holds them.
FEATURES = PEOPLE.with_columns(
    pl.col(CITY).replace("", None),
    pl.col("select").fill_nan(None),
    pl.col("member").cast(float),
    pl.col("store_id").cast(str),
    pl.col("opted").str.to_lowercase().replace_strict({"true": 1.0, "false": 0.0, "": None}),
    pl.col("visits").cast(float, strict=False),
    pl.col("ctx").struct.field("my age").cast(float).alias("ctx.my age"),
)
COLUMNS = {
    "member": TableColumn(["member"], pl.Boolean(), is_flag=True),
    "opted": TableColumn(["opted"], pl.String(), is_flag=True),
    "visits": TableColumn(["visits"], pl.String()),
    "ctx.my age": TableColumn(["ctx", "my age"], pl.Int64()),
}
_TESTS = [
    Condition(CITY, None, CITIES[:3], True),
    Condition("select", 3.5, [], True),
    Condition("member", 0.0, [], True),
    Condition("store_id", None, ["1"], None),
]
# Each of these sends some rows to a leaf of its own, before the others are tried.
_FIRST = [
    Condition("opted", 0.0, [], True),
    Condition("visits", 9.5, [], None),
    Condition("ctx.my age", 99.0, [], None),
]
_SHARES = [[0.1, 0.3, 0], [0, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]]
_PATHS = [[(x, True) for x in _TESTS]] + [
    [*((x, True) for x in _TESTS[:depth]), (_TESTS[depth], False)] for depth in (3, 2, 1, 0)
]
_PATHS = [[*((x, True) for x in _FIRST), *path] for path in _PATHS]
_PATHS += [[*((x, True) for x in _FIRST[:depth]), (_FIRST[depth], False)] for depth in (2, 1, 0)]
_SHARES += [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
RULES = RuleSet([Leaf(*each, 0.2) for each in zip(_PATHS, _SHARES, strict=True)], OFFERS, None)


def in_duckdb(sql):
    with duckdb.connect() as connection:
        connection.register("people", PEOPLE)
        return connection.execute(f"SELECT {sql} FROM people ORDER BY id").fetchall()


def filled(connection, mark):
    columns = 'id BIGINT, "a ""b"" `c`" TEXT, "select" FLOAT8, member BOOLEAN, store_id BIGINT'
    columns += f", opted TEXT, visits TEXT, ctx {'TEXT' if mark == '?' else 'JSONB'}"
    cursor, rows = connection.cursor(), PEOPLE.with_columns(pl.col("ctx").struct.json_encode())
    cursor.execute(f"CREATE TABLE people ({columns})")
    cursor.executemany(f"INSERT INTO people VALUES ({', '.join([mark] * 8)})", rows.rows())
    return cursor


def in_sqlite(sql):
    with closing(sqlite3.connect(":memory:")) as connection:
        return filled(connection, "?").execute(f"SELECT {sql} FROM people ORDER BY id").fetchall()


def in_postgres(sql):
    """On a server of its own, which listens only on a socket in its folder."""
    import psycopg

    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    if not any(found) and "CI" not in os.environ:
        pytest.skip("PostgreSQL is not installed")
    programs = Path(next(filter(None, found))).resolve().parent
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:

        def call(program, *words):
            line = [programs / program, "-D", f"{folder}/data", *words]
            subprocess.run(line, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        if user:
            shutil.chown(folder, user)
        call("initdb", "-U", "tester", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        call("pg_ctl", "-w", "-o", f"-k {folder} -c listen_addresses='' -c fsync=off", "start")
        try:
            with psycopg.connect(host=folder, user="tester", dbname="postgres") as connection:
                query = f"SELECT {sql} FROM people ORDER BY id"
                return filled(connection, "%s").execute(query).fetchall()
        finally:
            call("pg_ctl", "-m", "immediate", "stop")


def in_spark(sql):
    pyspark = pytest.importorskip(
        "pyspark.sql", reason="Spark is large, so it is installed by hand"
    )
    builder = pyspark.SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false")
    builder = builder.config("spark.driver.host", "127.0.0.1")
    with tempfile.TemporaryDirectory() as folder, builder.getOrCreate() as spark:
        PEOPLE.write_parquet(f"{folder}/people.parquet")
        spark.read.parquet(f"{folder}/people.parquet").createTempView("people")
        return spark.sql(f"SELECT {sql} FROM people ORDER BY id").collect()


ENGINES = {"duckdb": in_duckdb, "sqlite": in_sqlite, "postgres": in_postgres, "spark": in_spark}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("dialect", ENGINES)
def test_each_engine_makes_the_policys_own_offers(dialect):
    offered = np.array([row[0] for row in ENGINES[dialect](as_sql(RULES, dialect, COLUMNS))])
    leaves = RULES.assign(FEATURES, ROWS)
    for number, leaf in enumerate(RULES.leaves):
        own = offered[leaves == number]
        assert len(own) > 500
        assert set(own) <= {*OFFERS, None}
        shares = [np.mean(own == name) for name in OFFERS]
        assert shares == pytest.approx(leaf.shares, abs=0.06 if number == 0 else 0)


@pytest.mark.slow
def test_a_trees_sql_runs_on_the_table_that_it_was_learnt_from():
    log = make_log(8_000)
    left = pl.col("side") == "left"
    padded = pl.when(pl.int_range(pl.len()) % 2 == 0).then(pl.col("side") + " ").otherwise("side")
    for side in (padded, left.cast(str), (left.cast(pl.Float32) + 0.1)):
        table = log.with_columns(ctx=pl.struct(side.alias("side"))).drop("side")
        tree = evaluate(table, "tree", history=0.5)["tree"]
        offers = duckdb.from_arrow(table.to_arrow()).select(tree.sql).pl().to_series()
        assert offers.to_list() == np.where(log["side"] == "left", "a", "c").tolist()


def test_a_served_tree_reaches_the_same_leaves():
    rows, leaves = FEATURES.head(500).to_dicts(), RULES.assign(FEATURES.head(500), 500)
    for row, number in zip(rows, leaves, strict=True):
        assert all(each.holds_for(row) == met for each, met in RULES.leaves[number].path)


@pytest.mark.slow
def test_the_sql_is_labelled_wherever_it_is_shown(tmp_path):
    log = make_log(8_000)
    report = evaluate(log, "tree", history=0.5, dialect="spark", json=tmp_path / "report.json")
    tree = replay.Report.load(tmp_path / "report.json")["tree"]
    assert '"side"' in tree.sql
    assert tree.dialect_sql == tree.sql.replace('"', "`")
    assert "SQL for Spark: CASE WHEN `side`" in str(report)
    assert "SQL for Spark" in report.to_html()
    assert "SQL for DuckDB" in str(evaluate(log, "tree", history=0.5))
